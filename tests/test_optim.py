import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from torch import nn

from iigatorch import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune import LM, Bayesian
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.optim import BayesianRegularization, LevenbergMarquardt


def module_of(network, seed=0):
    return network.to_module(network.initial(RandomSource(seed, torch.device("cpu")), 1, 1)[0, 0])


def run(optimizer, closure, epochs):
    for _ in range(epochs):
        loss = optimizer.step(closure)
    return loss


@pytest.mark.parametrize(("kind", "tuner"), [(LevenbergMarquardt, LM), (BayesianRegularization, Bayesian)])
@pytest.mark.parametrize("count", [5, 40])
def test_it_takes_the_batched_solvers_steps_with_several_outputs(uniform, kind, tuner, count):
    network, X, Y = MLP(2, (3,), outputs=2), uniform(count, 2), uniform(count, 2)
    start = uniform(1, network.size)
    module = network.to_module(start[0])
    loss = run(kind(module.parameters()), lambda: module(X) - Y, 6)
    state, _ = Tuning(tuner(epochs=6), NetworkProblem(network, Rows(X[None], Y[None], X.new_ones(1, count)))).run(
        start, Monitor()
    )
    torch.testing.assert_close(module(X), network.predict(state["weights"], X[None])[0])
    torch.testing.assert_close(loss, (module(X) - Y).square().mean())


def test_a_curve_fit_matches_scipy(uniform):
    t = torch.linspace(0, 4, 30).double()
    y, p = 2.5 * (-1.3 * t).exp() + 0.02 * uniform(30), nn.Parameter(torch.ones(2).double())
    optimizer = LevenbergMarquardt([p])
    run(optimizer, lambda: p[0] * (-p[1] * t).exp() - y, 30)
    np.testing.assert_allclose(
        p.detach(), curve_fit(lambda t, a, b: a * np.exp(-b * t), t.numpy(), y.numpy())[0], rtol=1e-5
    )
    assert optimizer.stop_reason == "gradient"


@pytest.mark.parametrize("seed", range(3))
def test_bayesian_stays_near_a_noisy_sine_where_lm_overfits(seed):
    x, dense = torch.linspace(-1, 1, 50)[:, None], torch.linspace(-1, 1, 400)[:, None]
    y = (3 * x).sin() + 0.2 * torch.randn(50, 1, generator=torch.Generator().manual_seed(seed))
    misses = {}
    for kind in (LevenbergMarquardt, BayesianRegularization):
        module = module_of(MLP(1, (30,)), seed)
        optimizer = kind(module)
        run(optimizer, lambda module=module: module(x) - y, 150)
        misses[kind] = (module(dense) - (3 * dense).sin()).square().mean().sqrt()
    assert misses[BayesianRegularization] < 0.1 < 0.18 < misses[LevenbergMarquardt]
    assert optimizer.noise == pytest.approx(0.2, rel=0.25)
    assert optimizer.gamma < 12


@pytest.mark.parametrize("kind", [LevenbergMarquardt, BayesianRegularization])
def test_state_dict_resumes_exactly_and_frozen_or_unused_parameters_stay_out(uniform, kind):
    module, X, y = module_of(MLP(2, (4,))), uniform(30, 2).float(), uniform(30, 1).float()
    module.unused = nn.Parameter(torch.zeros(2))
    frozen = module[0].weight.requires_grad_(False).clone()
    optimizer = kind(module.parameters())
    run(optimizer, lambda: module(X) - y, 5)
    torch.save(optimizer.state_dict(), "state.pt")
    twin = copy.deepcopy(module)
    resumed = kind(twin.parameters(), mu=5.0)
    resumed.load_state_dict(torch.load("state.pt", weights_only=True))
    assert run(optimizer, lambda: module(X) - y, 3) == run(resumed, lambda: twin(X) - y, 3)
    assert optimizer.mu == resumed.mu
    assert torch.equal(module[0].weight, frozen)
    assert not module.unused.any()


def test_an_operation_without_a_second_derivative_still_trains(uniform):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, gradient):
            return 3 * context.saved_tensors[0] ** 2 * gradient

    x, p = uniform(20), nn.Parameter(torch.ones(2).double())
    run(LevenbergMarquardt([p]), lambda: Cube.apply(p[0] * x) + p[1] - 8 * x**3, 20)
    assert p.tolist() == pytest.approx([2, 0], abs=1e-5)


def test_mistakes_are_named():
    p = nn.Parameter(torch.ones(2))
    for closure, message in (
        (None, "needs a closure"),
        (p.sum, "not a single loss"),
        (lambda: p * torch.nan, "NaN"),
        (p.detach, "do not depend"),
    ):
        with pytest.raises(InputError, match=message):
            LevenbergMarquardt([p]).step(closure)
    with pytest.raises(InputError, match="lr is not a setting"):
        LevenbergMarquardt([p], lr=0.1)


@pytest.mark.parametrize("kind", [LevenbergMarquardt, BayesianRegularization])
@settings(max_examples=6)
@given(st.floats(-8, 8))
def test_the_units_of_the_residuals_change_nothing(kind, exponent):
    t = torch.linspace(0, 4, 30).double()
    y = 2.5 * (-1.3 * t).exp() + 0.02 * (37 * t).sin()

    def fitted(gain):
        p = nn.Parameter(torch.ones(2).double())
        optimizer, path = kind([p]), []
        while not optimizer.stop_reason and len(path) < 100:
            optimizer.step(lambda: gain * (p[0] * (-p[1] * t).exp() - y))
            path.append(p.detach().clone())
        assert optimizer.stop_reason in ("gradient", "converged")
        return torch.stack([*path[:4], path[-1]])

    torch.testing.assert_close(fitted(10**exponent), fitted(1.0), rtol=1e-6, atol=0)


def test_parameters_of_very_unlike_sizes_are_all_found():
    t, truth = torch.linspace(0, 800, 20).double(), torch.tensor([2.4e8, 5.5e-4], dtype=torch.float64)
    p = nn.Parameter(torch.tensor([5e8, 1e-4], dtype=torch.float64))
    optimizer = LevenbergMarquardt([p])
    for _ in range(300):
        optimizer.step(lambda: truth[0] * (-truth[1] * t).expm1() - p[0] * (-p[1] * t).expm1())
        if optimizer.stop_reason:
            break
    torch.testing.assert_close(p.detach(), truth, rtol=1e-7, atol=0)


def test_what_would_give_a_quiet_wrong_answer_is_named(said):
    p = nn.Parameter(torch.zeros(3))
    with pytest.raises(InputError, match="derivatives"):
        LevenbergMarquardt([p]).step(lambda: p.sqrt() - 1)
    z = nn.Parameter(torch.ones(2, dtype=torch.complex64))
    with pytest.raises(InputError, match="Complex"):
        LevenbergMarquardt([z]).step(z.abs)
    for name in ("lr", "weight_decay"):
        with pytest.raises(InputError, match=name):
            LevenbergMarquardt([{"params": [p], name: 0.1}])
    LevenbergMarquardt([p]).step(lambda: p[:, None] * p - torch.eye(3) + p[0])
    assert not said()
    LevenbergMarquardt([p]).step(lambda: p[:, None] - torch.arange(3.0))
    assert "same shape" in said()


@pytest.mark.parametrize("kind", [LevenbergMarquardt, BayesianRegularization])
@pytest.mark.parametrize("cause", [None, "dropout", "other rows"])
def test_a_closure_that_does_not_repeat_itself_is_named_once(kind, cause, uniform, said):
    module, X, y = nn.Sequential(module_of(MLP(2, (3,))), nn.BatchNorm1d(1)).double(), uniform(30, 2), uniform(30, 1)

    def closure():
        rows = uniform(30).argsort()[:20] if cause == "other rows" else slice(None)
        kept = uniform(30, 2) > -0.8 if cause == "dropout" else torch.ones(30, 2)
        return module((X * kept)[rows]) - y[rows]

    run(kind(module), closure, 3)
    assert said().count("other residuals for the same parameters") == (cause is not None)


def test_a_mu_set_in_the_group_takes_effect():
    p = nn.Parameter(torch.zeros(1).double())
    optimizer = LevenbergMarquardt([{"params": [p], "mu": 3.0}])
    optimizer.step(lambda: p - 1)
    assert p.item() == pytest.approx(1 / (1 + 3))
    optimizer.param_groups[0]["mu"] = 9.0
    optimizer.step(lambda: p - 1)
    assert p.item() == pytest.approx(0.25 + 0.75 / (1 + 9))
