"""The compiled epochs against the torch forms that define them."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import train
from iigatorch.core.devices import limited_threads
from iigatorch.core.monitor import Monitor
from iigatorch.finetune import LM, Bayesian
from iigatorch.finetune.correlated import CorrelatedProblem
from iigatorch.finetune.fused import tuning as fused_tuning
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

TUNERS = [
    # More epochs would bring a linear model to where rounding decides.
    LM(epochs=2),
    LM(epochs=4, mu=0.01, mu_max=1.0, min_gradient=0.05, goal=0.05),
    Bayesian(epochs=6, warmup=1),
    Bayesian(epochs=6, warmup=0, grouped=True, pooling=1.0, mu=0.005, initial_decay=0.1, min_gradient=1e-7),
    Bayesian(epochs=12, warmup=1, grouped=True, pooling=0.5, tolerance=0.05, max_failures=2),
]
NETWORKS = st.builds(
    MLP,
    st.integers(1, 9),
    st.lists(st.integers(1, 7), max_size=2).map(tuple),
    st.integers(1, 3),
    st.sampled_from(["tanh", "sigmoid", "softplus", "relu"]),
    st.sampled_from([1.0, 1.5]),
    st.booleans(),
)


def assert_both_agree(tuner, problem, weights, validation=None, alive=None):
    expected = Tuning(tuner, problem, validation).run(weights, Monitor(), alive)
    fused = replace(problem, fused=True)
    with mock.patch.object(MLP, "jacobian", None):
        found = Tuning(tuner, fused, validation).run(weights, Monitor(), alive)
        system = fused.weight_system(weights)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7, equal_nan=True)
    is_whole = weights.isfinite().all(dim=1)
    for name, values in vars(problem.weight_system(weights)).items():
        torch.testing.assert_close(getattr(system, name)[is_whole], values[is_whole])
    return found[0]


@settings(max_examples=60)
@given(NETWORKS, st.sampled_from(TUNERS), st.sampled_from([13, 16, 37, 301]), st.sampled_from([1, 3]), st.booleans())
def test_any_network_takes_torchs_steps(uniform, network, tuner, count, lead, is_validated):
    inputs, targets = uniform(lead, count, network.inputs), uniform(lead, count, network.outputs)
    weight = (uniform(4 - lead, count) + 0.8).clamp(min=0)
    trainable = (uniform(3, network.size) > -0.8).double().index_fill(1, torch.tensor(0), 1)
    held_out = Rows(uniform(1, 9, network.inputs), uniform(1, 9, network.outputs), uniform(3, 9).abs())
    problem = NetworkProblem(network, Rows(inputs, targets, weight), trainable)
    validation = NetworkProblem(network, held_out) if is_validated else None
    assert_both_agree(tuner, problem, uniform(3, network.size) * trainable, validation)


@pytest.mark.parametrize("tuner", TUNERS)
@pytest.mark.parametrize("count", [11, 150])
def test_correlated_errors_are_whitened(uniform, tuner, count):
    rows = Rows(uniform(2, count, 3), uniform(2, count, 1), (uniform(2, count) > -0.7).double())
    whitening = (torch.eye(count) + uniform(2, count, count).triu() / count**0.5) * rows.weight[:, None]
    assert_both_agree(tuner, CorrelatedProblem(MLP(3, (4,), linear=True), rows, whitening=whitening), uniform(2, 24))


def test_units_that_are_switched_off_stay_so(uniform):
    problem = NetworkProblem(MLP(2, (3,)), Rows(uniform(1, 30, 2), uniform(1, 30, 1), uniform(1, 30).abs()))
    weights, alive = uniform(2, 13), torch.tensor([[True, True, True], [True, True, False]])
    weights[1, [4, 5, 8, 11]] = 0
    assert assert_both_agree(LM(epochs=3), problem, weights, problem, alive)["weights"][1].count_nonzero() == 9


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "softplus", "relu"])
def test_saturated_units_and_broken_runs_are_as_in_torch(uniform, activation):
    problem = NetworkProblem(
        MLP(2, (3,), 1, activation), Rows(uniform(1, 30, 2), uniform(1, 30, 1), uniform(1, 30).abs())
    )
    weights = uniform(3, 13)
    weights[0, 0], weights[1, 9:11] = torch.nan, torch.tensor([-1e4, 40])
    assert assert_both_agree(LM(epochs=1), problem, weights)["epoch"].tolist() == [0, 1, 1]


@pytest.mark.parametrize("name", ["lm", "bayesian"])
def test_no_result_depends_on_threads_or_pauses(uniform, monkeypatch, name):
    problem = NetworkProblem(MLP(3, (5,)), Rows(uniform(1, 200, 3), uniform(1, 200, 1), uniform(1, 200).abs()))
    tuning, weights = (
        Tuning({"lm": LM, "bayesian": Bayesian}[name](epochs=30), replace(problem, fused=True)),
        uniform(5, 26),
    )
    with limited_threads(3):
        together = tuning.run(weights, Monitor())[0]["weights"]
    monkeypatch.setattr(fused_tuning, "_MOST_STEPS", 1)
    with limited_threads(1):
        assert torch.equal(tuning.run(weights, Monitor())[0]["weights"], together)


def test_a_subclass_takes_its_own_steps(uniform):
    class Idle(LM):
        def step(self, problem, state):
            return state | {"epoch": state["epoch"] + 1}

    fit = train(uniform(20, 2), uniform(20), 3, "none", Idle(epochs=3), runs=2)
    assert torch.equal(fit.loss, fit.curves["loss"][:, 0])
