import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from sklearn.linear_model import BayesianRidge

from iigatorch import train
from iigatorch.core import blocks
from iigatorch.core.monitor import Monitor
from iigatorch.finetune import FINE_TUNERS, LM, Bayesian, GradientDescent, Pruning
from iigatorch.finetune.lm import Penalised
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.finetune.systems import RowSystem, WeightSystem, system_from
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows


def problem_of(network, inputs, targets):
    return NetworkProblem(network, Rows(inputs[None], targets[None, :, None], inputs.new_ones(1, len(inputs))))


def tune(tuner, problem, weights):
    return Tuning(tuner, problem).run(weights, Monitor())


@given(st.integers(1, 12), st.integers(1, 12))
def test_both_systems_match_a_dense_solve(uniform, size, residuals):
    jacobian, errors = uniform(2, size, residuals), uniform(2, residuals)
    diagonal, pull = uniform(2, size) + 1.1, uniform(2, size)
    system = system_from(jacobian, errors)
    assert isinstance(system, RowSystem if residuals < size else WeightSystem)
    inverse = (jacobian @ jacobian.mT + diagonal.diag_embed()).inverse()
    torch.testing.assert_close(
        system.step(diagonal, pull), -(inverse @ (jacobian @ errors[..., None] + pull[..., None]))[..., 0]
    )
    torch.testing.assert_close(system.determined(diagonal), 1 - diagonal * inverse.diagonal(dim1=1, dim2=2))


def test_a_failed_factorisation_poisons_its_own_run_only(uniform):
    system = WeightSystem(uniform(2, 3), torch.stack([-torch.eye(3), torch.eye(3)]).double())
    step = system.step(torch.full((2, 3), 0.5).double(), uniform(2, 3))
    assert step.isfinite().all(dim=1).tolist() == [False, True]


def test_blocks_of_rows_give_the_same_system(uniform, monkeypatch):
    problem, weights = problem_of(MLP(2, (3,)), uniform(500, 2), uniform(500)), uniform(2, 13)
    whole = problem.linearise(weights)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 1)
    torch.testing.assert_close(vars(problem.linearise(weights)), vars(whole))
    torch.testing.assert_close(problem.gradient(weights), 2 * whole.gradient)


def test_lm_reaches_scipys_minimum(uniform):
    network, inputs, truth = MLP(2, (2,)), uniform(80, 2) * 2, uniform(1, 9) * 2
    targets = network.predict(truth, inputs[None])[0, :, 0] + 0.02 * uniform(80)
    start = truth + 0.1 * uniform(1, 9)
    reference = least_squares(
        lambda w: (network.predict(torch.tensor(w)[None], inputs[None])[0, :, 0] - targets).numpy(),
        start[0].numpy(), method="lm", xtol=1e-14, ftol=1e-14,
    )  # fmt: skip
    state, _ = tune(LM(min_gradient=1e-12), problem_of(network, inputs, targets), start)
    assert state["sse"].item() == pytest.approx(2 * reference.cost, rel=1e-8)
    np.testing.assert_allclose(state["weights"][0], reference.x, atol=1e-3)


@pytest.mark.parametrize("count", [6, 40])
def test_each_run_takes_the_steps_of_a_plain_trainlm_loop(uniform, count):
    network, inputs, targets, starts = MLP(2, (3,)), uniform(count, 2), uniform(count), uniform(4, 13) * 3
    _, curves = tune(LM(epochs=5, mu=0.001), problem_of(network, inputs, targets), starts)

    def errors(w):
        return network.predict(w[None], inputs[None])[0, :, 0] - targets

    for run, weights in enumerate(starts):
        mu = 0.001
        for epoch in range(1, 6):
            jacobian, e = torch.autograd.functional.jacobian(errors, weights), errors(weights)
            while (
                errors(
                    moved := weights - (jacobian.T @ jacobian + mu * torch.eye(13).double()).inverse() @ jacobian.T @ e
                ).norm()
                >= e.norm()
            ):
                mu *= 10
            weights, mu = moved, mu * 0.1
            assert curves["mu"][run, epoch] == pytest.approx(mu)
            assert curves["loss"][run, epoch] == pytest.approx(errors(weights).square().mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("tuner", "reason"),
    [
        (LM(goal=0.2), "goal"),
        (LM(epochs=2), "epochs"),
        (LM(min_gradient=0.05), "gradient"),
        (LM(min_gradient=0, mu=1e-12, mu_max=1e-11), "damping"),
        (GradientDescent(rate=50), "diverged"),
    ],
)
def test_runs_say_why_they_stopped(uniform, tuner, reason):
    column = uniform(30, 1)
    fit = train(column.repeat(1, 2), (3 * column[:, 0]).sin() + 0.3 * uniform(30), 3, "none", tuner, runs=3)
    assert fit.stop_reasons == [reason] * 3
    assert (fit.loss <= fit.curves["loss"][:, 0]).all()


@pytest.mark.parametrize("name", ["lm", "bayesian", "gd"])
def test_a_broken_run_touches_no_other(uniform, name):
    problem, weights = problem_of(MLP(2, (3,)), uniform(20, 2), uniform(20)), uniform(2, 13)
    weights[0, 0] = torch.nan
    tuner = FINE_TUNERS[name](epochs=8)
    torch.testing.assert_close(
        tune(tuner, problem, weights)[0]["weights"][1], tune(tuner, problem, weights[1:])[0]["weights"][0]
    )


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_bayesian_recovers_a_known_noise_level(uniform, noise):
    x = uniform(400, 1)
    errors = noise * torch.randn(400, generator=torch.Generator().manual_seed(0))
    fit = train(x, (3 * x[:, 0]).sin() + errors, 12, "none", Bayesian(epochs=150), runs=3)
    assert fit.noise.tolist() == pytest.approx([errors.std().item()] * 3, rel=0.04)
    assert ((fit.gamma > 3) & (fit.gamma < 15)).all()


def test_bayesian_on_a_linear_model_is_bayesian_ridge(uniform):
    inputs = uniform(40, 5)
    targets = inputs @ uniform(5) + 0.3 * uniform(40)
    reference = BayesianRidge(fit_intercept=False, tol=1e-12).fit(np.c_[inputs, np.ones(40)], targets)
    state, _ = tune(Bayesian(tolerance=1e-10), problem_of(MLP(5, ()), inputs, targets), uniform(1, 6))
    np.testing.assert_allclose(state["weights"][0], reference.coef_, atol=1e-5)
    assert 2 * state["beta"].item() == pytest.approx(reference.alpha_, rel=1e-4)


@pytest.mark.parametrize("spread", [1, 20])
def test_bayesian_neither_interpolates_nor_collapses_with_few_rows(uniform, spread):
    inputs = uniform(18, 8)
    targets = (inputs[:, :2].sum(dim=1)).sin()
    state, _ = tune(Bayesian(epochs=200), problem_of(MLP(8, (10,)), inputs, targets), uniform(8, 101) * spread)
    assert (state["gamma"] < 16.5).all()
    assert (state["beta"] < 1e7).all()
    assert (state["sse"] < 0.1 * targets.square().sum()).all()


def test_grouped_penalties_shrink_useless_inputs(uniform):
    inputs = uniform(80, 4)
    fit = train(
        inputs,
        (2 * inputs[:, 0]).sin() + 0.1 * uniform(80),
        3,
        "none",
        Bayesian(grouped=True, epochs=80),
        runs=2,
    )
    by_input = fit.weights[:, :12].view(2, 3, 4).norm(dim=1)
    assert (by_input[:, 1:] < 0.05 * by_input[:, :1]).all()


def test_gradient_descent_is_sgd_with_a_falling_rate(uniform):
    network, inputs, targets, start = MLP(2, (3,)), uniform(20, 2), uniform(20), uniform(1, 13)
    weights = start.clone().requires_grad_()
    for epoch in range(10):
        loss = (network.predict(weights, inputs[None])[0, :, 0] - targets).square().mean() / 2
        weights = weights - (0.3 - 0.02 * epoch) * torch.autograd.grad(loss, weights)[0]
    state, _ = tune(GradientDescent(rate=0.3, final_rate=0.1, epochs=10), problem_of(network, inputs, targets), start)
    torch.testing.assert_close(state["weights"], weights.detach())


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_pruning_folds_twins_and_constants_into_the_rest(uniform, activation):
    network, weights = MLP(2, (4,), outputs=2, activation=activation), uniform(1, 22)
    layers, rows = (
        network.unpack(weights),
        Rows(uniform(1, 60, 2), uniform(1, 60, 2), torch.ones(1, 60).double()),
    )
    layers.matrices[0][0] = torch.tensor([[2.0, 0], [-2, 0], [0, 0], [0, 2]])
    layers.biases[0][0, 1] = -layers.biases[0][0, 0]
    pruned, alive = Pruning().prune(network, rows, weights, torch.ones(1, 4, dtype=torch.bool))
    assert alive[0, 2:].tolist() == [False, True]
    assert alive.sum() == 2
    assert (pruned == 0).sum() >= 10
    torch.testing.assert_close(network.predict(pruned, rows.inputs), network.predict(weights, rows.inputs))


@pytest.mark.parametrize("name", ["lm", "bayesian", "gd"])
def test_pruned_units_stay_out_under_any_fine_tuner(uniform, name):
    x = uniform(60, 2)
    fit = train(
        x,
        x[:, 0] / 2,
        10,
        "none",
        FINE_TUNERS[name](epochs=60),
        runs=3,
        pruning=Pruning(),
        activation="sigmoid",
    )
    assert ((fit.hidden_units < 10) & (fit.hidden_units >= 1)).all()
    assert torch.equal((fit.weights[:, 20:30] != 0).sum(dim=1), fit.hidden_units)
    torch.testing.assert_close((fit.predict(x) - x[:, 0] / 2).square().mean(dim=1), fit.loss)


def test_early_stopping_returns_the_best_validation_weights(uniform):
    x, held = uniform(40, 2), torch.arange(40) % 3 == 0
    y = x[:, 0] + 0.5 * uniform(40)
    fit = train(x, y, 10, "none", "lm", runs=4, validation=held)
    curve = fit.curves["validation_loss"].nan_to_num(torch.inf)
    assert fit.stop_reasons == ["validation"] * 4
    assert torch.equal(curve.argmin(dim=1) + 6, fit.epochs)
    torch.testing.assert_close((fit.predict(x[held]) - y[held]).square().mean(dim=1), curve.amin(dim=1))


@pytest.mark.parametrize("tuner", [LM(), Bayesian(), Bayesian(grouped=True), GradientDescent()])
@pytest.mark.parametrize("count", [5, 40])
def test_steps_between_checks_never_read_the_device(tuner, count):
    def empty(*shape):
        return torch.empty(*shape, device="meta", dtype=torch.float64)

    problem = problem_of(MLP(2, (3,)), empty(count, 2), empty(count))
    tuning = Tuning(tuner, problem, problem, Pruning())
    state, curves = tuning.start(empty(2, 13))
    state = tuning.advance(state, curves, torch.arange(2, device="meta"))
    assert all(value.is_meta for value in (*state.values(), *curves.values()))


@pytest.mark.parametrize("tuner", [LM(), Bayesian(), Bayesian(warmup=10**6), Bayesian(tolerance=0), GradientDescent()])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_every_run_ends_even_where_no_step_helps(uniform, tuner, size):
    class Impatient(Monitor):
        checks = 0

        def advance(self, done, snapshot):
            self.checks += 1
            assert self.checks < 40

    problem = problem_of(MLP(2, ()), uniform(10, 2), uniform(10) * size)
    state, _ = Tuning(dataclasses.replace(tuner, epochs=20), problem).run(uniform(2, 3) * size, Impatient())
    assert state["stop"].all()
    assert state["weights"].isfinite().all()


@pytest.mark.parametrize("rows", [2, 3, 4, 9])
def test_with_more_weights_than_rows_the_noise_keeps_its_degrees_of_freedom(uniform, rows):
    """Two of them, or half of fewer than four rows."""
    # Rows that are nearly alike leave no doubt that there is something to fit.
    inputs = 1 + 0.3 * uniform(rows, 12)
    state, _ = tune(Bayesian(epochs=200), problem_of(MLP(12, ()), inputs, inputs.sum(dim=1)), uniform(1, 13))
    assert state["gamma"].item() == pytest.approx(rows - min(2, rows / 2), abs=0.1)


@pytest.mark.parametrize("beta", [1e-30, 1e30])
def test_the_damping_keeps_its_range_whatever_the_noise(uniform, beta):
    """μ is in units of β, so the same damping μ/β must give the same step."""
    problem, start = problem_of(MLP(2, (3,)), uniform(30, 2), uniform(30)), uniform(1, 13)

    def after_one_step(beta):
        state = LM().start(problem, start) | {"mu": torch.tensor([0.5 * beta]).double()}
        objective = Penalised.at(problem, problem.linearise(start), state, 0 * start, torch.tensor([beta]).double())
        found, _ = LM()._descend(objective, state, 9)
        return found["weights"], found["mu"] / beta

    torch.testing.assert_close(after_one_step(beta), after_one_step(1.0))


def test_pruning_judges_units_on_the_weighted_rows_alone(uniform):
    network, weights, inputs = MLP(2, (2,)), uniform(1, 9), uniform(1, 60, 2)
    network.unpack(weights).matrices[0][0] = 2 * torch.eye(2)
    # The second unit is constant on the rows that count, and lively on the others.
    inputs[0, :40, 1], is_used = 0.5, torch.arange(60)[None] < 40
    rows = Rows(inputs, uniform(1, 60, 1), is_used.double())
    pruned, alive = Pruning().prune(network, rows, weights, torch.ones(1, 2, dtype=torch.bool))
    assert alive.tolist() == [[True, False]]
    torch.testing.assert_close(network.predict(pruned, inputs)[:, :40], network.predict(weights, inputs)[:, :40])
