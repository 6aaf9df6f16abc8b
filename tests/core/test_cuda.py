"""Whole commands and fits on a pretend GPU. This finds misplaced tensors; it says nothing of a real one's numbers."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from fake_cuda import CUDA, H100, FakeCuda
from host_card import HostCard, needs_compiler
from support import CASES, QUICK, cli
from torch.utils._python_dispatch import TorchDispatchMode

from iigatorch import InputError, Regressor, load, minimize, train
from iigatorch.commands.train.checkpoints import Checkpoints
from iigatorch.core import devices, gpus, kernels, memory
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune import LM, Bayesian
from iigatorch.finetune.loop import STEPS_PER_CHECK, Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import ALGORITHMS, IIGA
from iigatorch.training.recipe import Recipe

ALL_KERNELS = dict(kernels.KERNELS)


@pytest.fixture
def gpu(monkeypatch):
    """It has no kernels, so it takes the torch routes."""
    generator = torch.Generator
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: H100)
    monkeypatch.setattr(gpus, "why_unusable", lambda index: None)
    monkeypatch.setattr(memory, "free_bytes", lambda device: 8 * 2**30)
    monkeypatch.setattr(kernels, "KERNELS", {key: name for key, name in kernels.KERNELS.items() if "cpu" in key})
    monkeypatch.setattr("iigatorch.core.randomness.torch.Generator", type("Generator", (generator,), {
        "__new__": lambda cls, device=None: generator()
    }))  # fmt: skip
    with FakeCuda() as mode:
        yield mode


def test_the_pretend_gpu_enforces_cudas_rules(gpu):
    here, there = torch.ones(2), (torch.ones(2, device="cuda") + torch.tensor(1)).sum(0, keepdim=True)
    assert (there.is_cuda, there.cpu().is_cuda, here.to(there.device).is_cuda, here.is_cuda) == (1, 0, 1, 0)
    for mistake in (
        lambda: here + there,
        there.numpy,
        lambda: here[there.long() - 4],
        lambda: torch.cat([here, there]),
    ):
        with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
            mistake()
    there.cumsum(0)
    assert gpu.unordered == {"cumsum"}


@pytest.mark.parametrize(
    "words",
    [
        ["train", "finetune.grouped=true", "pruning=true", "checkpoint_seconds=0", "figures=true"],
        ["train", "finetune=lm", "data.validation=0.2", "restarts=true", "model.hidden=auto"],
        ["train", "model=grey", "finetune=gd", "optimizer=ga_pso"],
        ["train", "model=lstm", "data.lags=3", "data.test=0.2", "loss=huber", "search_batch=8", "data.validation=0.2"],
        ["train", "model=elm"],
        ["train", "features=evolve", "data=grunfeld", "bounds=2"],
        ["compare", f"methods=[{','.join(ALGORITHMS)}]", "budget=scored"],
    ],
)
def test_training_stays_on_the_gpu_and_sums_in_a_fixed_order(gpu, words):
    assert cli(words[0], *QUICK, *words[1:], "device=cuda").status == 0
    assert gpu.calls > 1000
    assert not gpu.unordered


def test_a_search_that_may_stop_seldom_waits_for_the_gpu(gpu):
    with mock.patch("iigatorch.search.stopping.bool", create=True, side_effect=bool) as looks:
        found = minimize(
            lambda x: x.square().sum(-1), 2, population=6, generations=60, target=-1, patience=99, device="cuda"
        )
    assert (found.stop_reasons, looks.call_count) == (["budget"], 6)


def test_a_sweep_runs_on_the_gpu(gpu):
    assert cli("train", "-m", *QUICK, "seed=1,2", "device=cuda").status == 0
    assert gpu.calls > 1000


@pytest.mark.parametrize("case", ["promo_yes_no", "panel_new", "closed_sundays", "outlier"])
def test_a_forecast_on_the_gpu_opens_on_the_cpu(gpu, case):
    result = cli("forecast", CASES / f"{case}.csv", "backtests=1", "members=4", "kernel_search=none", "device=cuda")
    assert result.status == 0, result.err
    calls, path = gpu.calls, result.folder / "model.safetensors"
    on_cpu = load(path, device="cpu").predict()["forecast"]
    assert gpu.calls == calls > 1000
    np.testing.assert_allclose(on_cpu, result.csv("forecast")["forecast"], rtol=1e-5)
    np.testing.assert_allclose(on_cpu, load(path, device="cuda").predict()["forecast"], rtol=1e-5)
    assert gpu.calls > calls


@pytest.mark.usefixtures("small_catalogues")
def test_a_shared_search_and_the_pooled_network_run_on_the_gpu(gpu):
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=40)
    table = pd.DataFrame({"shop": np.repeat(list("abcd"), 40), "t": np.tile(days, 4), "x": random.normal(size=160)})
    table.assign(y=random.poisson(20, 160)).to_csv("sales.csv", index=False)
    result = cli(
        "forecast", "sales.csv", "data.target=y", "data.series=shop", "backtests=1", "kernel_search=none", "device=cuda"
    )
    calls, on_cpu = gpu.calls, load(result.folder / "model.safetensors", device="cpu")
    np.testing.assert_allclose(on_cpu.predict()["forecast"], result.csv("forecast")["forecast"], rtol=1e-5)
    assert on_cpu.state_.network is not None
    assert gpu.calls == calls > 1000


@pytest.mark.parametrize("finetune", ["bayesian", LM(epochs=5)])
def test_a_regressor_fits_on_the_gpu(gpu, finetune):
    X = np.random.default_rng(0).normal(size=(40, 3))
    assert Regressor(runs=1, finetune=finetune, device="cuda").fit(X, X[:, 0]).score(X, X[:, 0]) > 0.9
    assert gpu.calls > 1000
    assert not gpu.unordered


def test_a_prediction_comes_back_on_its_inputs_device(gpu):
    X = torch.linspace(-1, 1, 9)[:, None]
    for device in ("cpu", "cuda"):
        fit = train(X, X[:, 0], generations=1, finetune="none", runs=2, device=device)
        assert [fit.predict(given).is_cuda for given in (X, X.numpy(), X.cuda())] == [False, False, True]


@pytest.mark.parametrize("loss", [lambda x: torch.tensor(x.numpy().sum(-1)), lambda x: (x - torch.ones(2)).sum(-1)])
def test_a_loss_for_the_cpu_is_told_what_to_pass(gpu, loss):
    with pytest.raises(InputError, match='device="cpu"'):
        minimize(loss, 2, generations=1)
    assert minimize(loss, 2, generations=1, device="cpu").loss < 0
    assert minimize(lambda x: loss(x.cpu()), 2, generations=1, start=[0, 0]).loss.is_cuda


def test_auto_leaves_small_jobs_and_forecasts_on_the_cpu(gpu):
    result = cli("train", *QUICK)
    assert result.metrics["devices"] == {"search": "cpu", "finetune": "cpu"}
    assert cli("forecast", CASES / "closed_sundays.csv", "backtests=1", "kernel_search=none").status == 0
    assert gpu.calls == 0


@pytest.mark.parametrize(
    ("rows", "optimizer", "expected"),
    [(18, "iiga", "cpu cpu"), (1000, "iiga", "cpu cpu"), (100_000, "none", "cpu cuda"), (100_000, "iiga", "cuda cuda")],
)
def test_auto_chooses_each_stages_device_by_its_size(gpu, rows, optimizer, expected):
    problem = NetworkProblem(
        MLP(8, (10,)), Rows(torch.empty(1, rows, 8), torch.empty(1, rows, 1), torch.empty(1, rows))
    )
    with devices.limited_threads(1):
        found = Recipe(ALGORITHMS[optimizer](), LM(), chooses_devices=True).devices(problem, 20, devices.CPU)
    assert " ".join(map(str, found.values())) == expected


@pytest.mark.parametrize("stage", ["search", "finetune"])
def test_a_stage_on_the_gpu_comes_home_and_can_be_resumed(gpu, monkeypatch, stage):
    chosen = {False: "search", True: "finetune"}
    monkeypatch.setattr(
        "iigatorch.training.recipe.quickest",
        lambda work: torch.device("cuda" if chosen[work.is_double] == stage else "cpu"),
    )
    words = ["train", *QUICK, "data.validation=0.2", "checkpoint_seconds=0"]
    whole = cli(*words)
    assert whole.metrics["devices"] == {"search": "cpu", "finetune": "cpu"} | {stage: "cuda"}
    assert "on cuda" in (whole.folder / "report.html").read_text(encoding="utf-8")
    assert gpu.calls > 100
    with mock.patch("iigatorch.commands.train.job.regression_outcome", side_effect=KeyboardInterrupt):
        assert cli(*words, "output_dir=out").status == 130
    pd.testing.assert_frame_equal(cli(*words, "output_dir=out", "resume=true").csv(), whole.csv())


@pytest.mark.parametrize("first", ["cpu", "cuda"])
def test_a_search_that_auto_began_on_one_device_goes_on_on_the_other(gpu, monkeypatch, first):
    def auto_takes(device):
        monkeypatch.setattr("iigatorch.training.recipe.quickest", lambda work: torch.device(device))

    words, advance = ["train", *QUICK, "output_dir=out"], Checkpoints.advance

    def interrupting(self, done, snapshot):
        self._interrupted = True
        advance(self, done, snapshot)

    auto_takes(first)
    with mock.patch.object(Checkpoints, "advance", interrupting):
        assert cli(*words).status == 130
    auto_takes(second := "cuda" if first == "cpu" else "cpu")
    resumed = cli(*words, "resume=true")
    assert resumed.metrics["devices"]["search"] == second
    assert "another kind of device" in resumed.text


@needs_compiler
@pytest.mark.parametrize(("fault", "route"), [("", "fused"), ("return 1 - 2 *", "plain torch")])
def test_the_report_says_which_route_ran(gpu, monkeypatch, fault, route):
    monkeypatch.setattr(kernels, "KERNELS", dict(ALL_KERNELS))
    HostCard(device=CUDA, change=(fault, fault.replace("1", "2"))).take_over(monkeypatch)
    with warnings.catch_warnings(action="always"):
        result = cli("train", *QUICK, "device=cuda")
    assert f"by the {route} kernel on cuda" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert result.text.count("kernels cannot be used on cuda") == bool(fault)


class Launches(TorchDispatchMode):
    """Counts the operators that compute: all but views and bare allocations."""

    count = 0

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        self.count += not (operator.is_view or "view" in operator.__name__ or "empty" in operator.__name__)
        return operator(*arguments, **(options or {}))


@pytest.mark.parametrize("count", [18, 200])
def test_a_generation_and_an_epoch_launch_few_operators(count):
    """On the meta device, which takes a GPU's paths."""
    meta = torch.device("meta")
    rows = Rows(*(torch.empty(1, count, *width, device=meta, dtype=torch.float64) for width in ([8], [1], [])))
    problem, launches = NetworkProblem(MLP(8, (10,)), rows), {}
    for generations in (1, 2, 3):
        with Launches() as launches[generations]:
            Recipe(IIGA(generations=generations), Bayesian()).search(problem, 4, RandomSource(0, meta), Monitor())
    assert 50 < launches[3].count - launches[2].count <= 130

    tuning, runs = Tuning(Bayesian(), problem), torch.arange(4, device=meta)
    state, curves = tuning.start(torch.empty(4, 101, device=meta, dtype=torch.float64))
    with Launches() as steps:
        tuning.advance(state, curves, runs)
    assert 50 < steps.count / STEPS_PER_CHECK <= 200
