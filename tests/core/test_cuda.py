"""Whole commands and fits on a pretend GPU. This finds misplaced tensors; it says nothing of a real one's numbers."""

import numpy as np
import pandas as pd
import pytest
import torch
from fake_cuda import FakeCuda
from support import CASES, QUICK, cli

from iigatorch import InputError, Regressor, load, minimize, train
from iigatorch.finetune import LM
from iigatorch.search import ALGORITHMS


@pytest.fixture
def gpu(monkeypatch):
    generator = torch.Generator
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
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
        ["train", "features=evolve", "data=grunfeld", "bounds=2"],
        ["compare", f"methods=[{','.join(ALGORITHMS)}]", "budget=scored"],
    ],
)
def test_training_stays_on_the_gpu_and_sums_in_a_fixed_order(gpu, words):
    assert cli(words[0], *QUICK, *words[1:]).status == 0
    assert gpu.calls > 1000
    assert not gpu.unordered


def test_a_sweep_runs_on_the_gpu(gpu):
    assert cli("train", "-m", *QUICK, "seed=1,2").status == 0
    assert gpu.calls > 1000


@pytest.mark.parametrize("case", ["promo_yes_no", "panel_new", "closed_sundays", "outlier"])
def test_a_forecast_on_the_gpu_opens_on_the_cpu(gpu, case):
    result = cli("forecast", CASES / f"{case}.csv", "backtests=1", "members=4", "kernel_search=none")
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
    result = cli("forecast", "sales.csv", "data.target=y", "data.series=shop", "backtests=1", "kernel_search=none")
    calls, on_cpu = gpu.calls, load(result.folder / "model.safetensors", device="cpu")
    np.testing.assert_allclose(on_cpu.predict()["forecast"], result.csv("forecast")["forecast"], rtol=1e-5)
    assert on_cpu.state_.blend is not None
    assert gpu.calls == calls > 1000


@pytest.mark.parametrize("finetune", ["bayesian", LM(epochs=5)])
def test_a_regressor_fits_on_the_gpu(gpu, finetune):
    X = np.random.default_rng(0).normal(size=(40, 3))
    assert Regressor(runs=1, finetune=finetune).fit(X, X[:, 0]).score(X, X[:, 0]) > 0.9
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
