"""Whole commands and fits on a real GPU. A fall-back to torch is an error in every test."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import mannwhitneyu
from support import CASES, QUICK, cli

from iigatorch import InputError, Regressor, load, pareto, train
from iigatorch.commands.train.checkpoints import Checkpoints
from iigatorch.search import ALGORITHMS
from iigatorch.search.cuda import block

pytestmark = pytest.mark.gpu


def test_the_default_run_is_fused_and_its_report_says_so():
    result = cli("train", "optimizer=iiga", "device=cuda", "figures=false")
    assert (result.metrics["kernel"], result.metrics["devices"]["search"]) == ("fused", "cuda")
    assert result.metrics["scored"] < result.metrics["evaluations"] / 2
    assert "fused kernel on cuda" in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "words",
    [
        ["train", "finetune.grouped=true", "pruning=true"],
        ["train", "model.hidden=[4,3]", "model.activation=softplus", "model.linear=true"],
        ["train", "finetune=lm", "data.validation=0.2", "restarts=true", "model.hidden=auto"],
        ["train", "model=grey", "finetune=gd", "optimizer=ga_pso"],
        ["train", "features=evolve", "data=grunfeld", "bounds=2"],
        ["train", "-m", "seed=1,2"],
        ["compare", f"methods=[{','.join(ALGORITHMS)}]", "budget=scored"],
    ],
    ids=" ".join,
)
def test_commands_run(words):
    result = cli(*words, *QUICK, "device=cuda")
    assert result.status == 0, result.err
    assert "Plain torch" not in result.text


@pytest.mark.parametrize("rows", [18, 1000])
@pytest.mark.parametrize("optimizer", ["ga", "iga", "iiga", "pso"])
def test_whole_searches_repeat_and_end_as_the_cpus_do(uniform, optimizer, rows):
    """Their draws differ, so only their distributions can agree."""
    X = uniform(rows, 8)
    first, again, on_cpu = (
        train(X, X[:, 0] * X[:, 1], optimizer=optimizer, finetune="none", runs=200, device=device)
        for device in ("cuda", "cuda", "cpu")
    )
    assert torch.equal(first.weights, again.weights)
    torch.testing.assert_close(2 * first.search.loss.double(), first.loss, rtol=1e-4, atol=0)
    assert mannwhitneyu(first.search.loss.cpu(), on_cpu.search.loss).pvalue > 1e-3
    assert mannwhitneyu(first.scored.cpu(), on_cpu.scored).pvalue > 1e-3


def test_kernels_follow_torchs_stream_in_any_thread(uniform):
    X = uniform(300, 8)

    def weights(stream):
        with torch.cuda.stream(stream):
            return train(X, X[:, 0], finetune="none", device="cuda").weights.cpu()

    expected = weights(None)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(weights, [None, torch.cuda.Stream(), torch.cuda.Stream()]))
    assert all(torch.equal(own, expected) for own in found)


@pytest.mark.parametrize("stage", ["generation", "state.epoch"])
def test_an_interrupted_run_resumes_to_the_same_result(monkeypatch, stage):
    monkeypatch.setattr(block, "_MOST_DRAWS", 1)
    words, advance = ["train", *QUICK, "device=cuda", "checkpoint_seconds=0"], Checkpoints.advance

    def interrupting(self, done, snapshot):
        self._interrupted = done >= 2 and stage in snapshot()
        advance(self, done, snapshot)

    with mock.patch.object(Checkpoints, "advance", interrupting):
        assert cli(*words, "output_dir=out").status == 130
    pd.testing.assert_frame_equal(cli(*words, "output_dir=out", "resume=true").csv(), cli(*words).csv())


def test_a_job_that_is_too_large_is_told_what_would_fit(uniform):
    with pytest.raises(InputError, match=r"cuda:0 has room for .* at most [\d,]+ runs"):
        train(uniform(18, 8), uniform(18), runs=10**7, device="cuda")


@pytest.mark.parametrize("case", ["promo_yes_no", "panel_new", "closed_sundays"])
def test_a_forecast_opens_on_the_cpu(case):
    result = cli("forecast", CASES / f"{case}.csv", "backtests=1", "members=4", "device=cuda")
    on_cpu = load(result.folder / "model.safetensors", device="cpu").predict()["forecast"]
    np.testing.assert_allclose(on_cpu, result.csv("forecast")["forecast"], rtol=1e-5)
    assert "Plain torch" not in result.text


def test_a_regressor_and_a_front():
    X = np.random.default_rng(0).normal(size=(40, 3))
    assert Regressor(runs=1, device="cuda").fit(X, X[:, 0]).score(X, X[:, 0]) > 0.9
    front = pareto(lambda x: (x.square().sum(-1), (x - 1).square().sum(-1)), 2, evaluations=2000, device="cuda")
    assert (front.losses[0].sqrt().sum(dim=1) < 1.1 * 2**0.5).all()


def test_the_devices_command_checks_and_times():
    result = cli("devices")
    assert all(phrase in result.out for phrase in (torch.cuda.get_device_name(0), "agree with torch", "10,000 rows"))
