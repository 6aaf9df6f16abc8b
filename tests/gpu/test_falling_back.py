"""A kernel that cannot be compiled, loaded or trusted gives one warning, and torch's results."""

import pytest
import torch
from host_card import HostCard, needs_compiler
from twins import kalman_problem

from iigatorch import train
from iigatorch.core.cuda.card import Card
from iigatorch.core.errors import KernelError, KernelWarning
from iigatorch.forecasting.models.dynamic.kalman import kalman_filter, reference_filter

SMALL = {"hidden": 3, "finetune": "none", "population": 20, "generations": 3, "runs": 2}


def assert_falls_back(uniform, optimizer, cause):
    X = uniform(18, 2)
    with pytest.warns(KernelWarning, match=cause) as caught:
        fits = [train(X, X[:, 0], optimizer=optimizer, **SMALL) for _ in range(2)]
    expected = train(X, X[:, 0], optimizer=optimizer, kernel="torch", **SMALL)
    assert len(caught) == 1
    assert all(fit.kernel == "torch" and torch.equal(fit.weights, expected.weights) for fit in fits)


@needs_compiler
@pytest.mark.parametrize(
    ("optimizer", "right", "wrong", "cause"),
    [
        ("de", "return 1 - 2 *", "return 1 - 2.01f *", "the loss of a test case differs"),
        ("iiga", "below += edge < pointer", "below += edge < 0.9f * pointer", "IIGA on a test case differs"),
        ("ga", "rules.alpha * term", "-rules.alpha * term", "IIGA on a test case differs"),
        ("pso", "inertia * velocities[at]", "velocities[at]", "PSO on a test case differs"),
    ],
)
def test_a_kernel_that_disagrees_is_not_used(uniform, monkeypatch, optimizer, right, wrong, cause):
    HostCard(change=(right, wrong)).take_over(monkeypatch)
    assert_falls_back(uniform, optimizer, cause)


@needs_compiler
def test_nor_is_a_kalman_filter_that_disagrees(monkeypatch):
    HostCard(change=("j == LEVEL ?", "j == SLOPE ?")).take_over(monkeypatch)
    arguments = kalman_problem(0, 2, 2, 9, 4, 6.0)
    with pytest.warns(KernelWarning, match="Kalman filter of a test case differs"):
        torch.testing.assert_close(kalman_filter(*arguments), reference_filter(*arguments), rtol=0, atol=0)


@pytest.mark.parametrize("error", [KernelError("CUDA_ERROR_INVALID_IMAGE"), ImportError("no NVRTC"), OSError("no DLL")])
def test_nor_is_one_that_cannot_be_built_or_loaded(uniform, monkeypatch, error):
    def fail(*arguments):
        raise error

    HostCard().take_over(monkeypatch)
    monkeypatch.setattr(HostCard, "kernel", fail)
    assert_falls_back(uniform, "iiga", str(error))


def test_a_full_card_is_no_reason_to_give_up_the_kernels(uniform, monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory")

    HostCard().take_over(monkeypatch)
    monkeypatch.setattr(HostCard, "kernel", fail)
    with pytest.raises(torch.OutOfMemoryError):
        train(uniform(18, 2), uniform(18), **SMALL)


@pytest.mark.parametrize(("version", "advice"), [(None, "not built for NVIDIA"), ("99.1", r'"cuda-bindings==99\.\*"')])
def test_bindings_that_do_not_suit_torch_are_named(monkeypatch, version, advice):
    pytest.importorskip("cuda.bindings")
    monkeypatch.setattr(torch.version, "cuda", version)
    with pytest.raises(KernelError, match=advice):
        Card(torch.device("cuda", 0))
