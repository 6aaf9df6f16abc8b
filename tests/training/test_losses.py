"""Any loss, under the search and under each fine-tuner."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional

from iigatorch import InputError, train
from iigatorch.core import blocks
from iigatorch.core.monitor import Monitor
from iigatorch.finetune import LM, Adam, Bayesian, GradientDescent, Pruning
from iigatorch.finetune.adam import _shuffled
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.finetune.problem import objective_for
from iigatorch.forecasting.models.pooled.network import QuantileLoss
from iigatorch.networks.criteria import CRITERIA, Criterion, CrossEntropy
from iigatorch.networks.mlp import MLP
from iigatorch.networks.own_loss import OwnLoss
from iigatorch.networks.rows import Rows

QUICK = {"hidden": 4, "runs": 3, "population": 8, "generations": 3}
IN_TORCH = {"mse": functional.mse_loss, "mae": functional.l1_loss, "huber": functional.huber_loss}


def pinball(predicted, actual):
    return torch.maximum(0.9 * (actual - predicted), 0.1 * (predicted - actual)).mean()


def negative_correlation(predicted, actual):
    return -functional.cosine_similarity(predicted - predicted.mean(), actual - actual.mean(), dim=0)


@pytest.mark.parametrize("loss", [*IN_TORCH, nn.SmoothL1Loss(beta=0.3), pinball, negative_correlation])
@pytest.mark.parametrize("tuner", [Adam(epochs=15), GradientDescent(epochs=15)], ids=["adam", "gd"])
def test_the_loss_that_is_reported_is_torchs_and_falls(uniform, loss, tuner, monkeypatch):
    X = uniform(90, 2)
    y, is_held = 3 * X[:, 0] * X[:, 1], torch.arange(90) >= 70
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 500)
    fit = train(X, y, loss=loss, finetune=tuner, validation=is_held, **QUICK)
    function = IN_TORCH.get(loss, loss)
    for found, rows in ((fit.loss, ~is_held), (fit.validation_loss, is_held)):
        expected = torch.stack([function(own, y[rows]) for own in fit.predict(X[rows])])
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)
    first = fit.curves["loss"][:, 0]
    torch.testing.assert_close(fit.search.loss * (1 + (loss == "mse")), first.float(), rtol=1e-4, atol=1e-6)
    assert (fit.curves["loss"][:, 5] < first).all()


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "loss", [nn.MSELoss(), nn.HuberLoss(delta=0.2), nn.SmoothL1Loss(), nn.BCEWithLogitsLoss()], ids=type
)
def test_torchs_own_losses_score_every_candidate_rightly(uniform, loss, is_weighted):
    outputs, rows = uniform(3, 4, 12, 2), Rows(uniform(1, 12, 1), uniform(1, 12, 2).abs(), torch.ones(1, 12).double())
    found = OwnLoss.fitting(loss, [(2,)], (2,), rows, is_weighted).total(outputs, rows) / 12
    expected = torch.stack([loss(own, rows.targets[0]) for own in outputs.flatten(0, 1)])
    torch.testing.assert_close(found.flatten(), expected, rtol=1e-5, atol=0)


def test_the_pinball_loss_finds_its_quantile(uniform):
    X = uniform(400, 1)
    y = X[:, 0] / 2 + uniform(400) / 2
    fit = train(X, y, loss=pinball, finetune=Adam(epochs=60), **QUICK)
    assert (fit.predict(X) > y).double().mean(dim=1).tolist() == pytest.approx([0.9] * 3, abs=0.03)


def test_each_run_may_weigh_its_rows_only_if_the_loss_is_a_mean_over_them(uniform):
    X, y, weight = uniform(30, 2), uniform(30), uniform(3, 30).clamp(min=0)
    fit = train(X, y, loss=nn.L1Loss(), finetune=Adam(epochs=2), mask=weight, **QUICK)
    expected = ((fit.predict(X) - y).abs() * weight).sum(dim=1) / weight.sum(dim=1)
    torch.testing.assert_close(fit.loss, expected, rtol=1e-5, atol=0)
    with pytest.raises(InputError, match="not a mean over single rows"):
        train(X, y, loss=negative_correlation, finetune="adam", mask=weight, **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "mae"}, "adam"),
        ({"loss": "huber", "finetune": "lm"}, "adam"),
        ({"loss": pinball, "finetune": "lm"}, "adam"),
        ({"loss": "hubert"}, "huber"),
        ({"loss": "cross_entropy"}, "counted from 0"),
        ({"loss": lambda p, a: (p - a).sum() if p.sum() > 0 else a.sum()}, "cannot be batched"),
        ({"loss": lambda p, a: p[:, 5] - a}, "must take predictions of shape"),
    ],
)
def test_a_loss_that_cannot_be_served_is_refused(uniform, options, message):
    with pytest.raises(InputError, match=message):
        train(uniform(9, 2), uniform(9), **options, **QUICK)


@given(st.integers(1, 40), st.sampled_from([0.0, 0.1]), st.sampled_from(list(IN_TORCH)))
def test_each_run_of_adam_is_torchs(uniform, size, decay, name):
    network, X, y = MLP(2, (3,)), uniform(1, 37, 2), uniform(1, 37, 1)
    start, tuner = uniform(2, network.size), Adam(batch_size=size, weight_decay=decay, final_rate=None)
    objective = objective_for(network, Rows(X, y, torch.ones_like(y[..., 0])), CRITERIA[name])
    state = tuner.step(objective, tuner.step(objective, tuner.start(objective, start)))
    for first, found in zip(start, state["weights"], strict=True):
        module = network.to_module(first)
        optimizer = torch.optim.AdamW(module.parameters(), lr=tuner.rate, weight_decay=decay)
        for epoch in range(2):
            for batch in _shuffled(37, torch.tensor(epoch)).split(size):
                optimizer.zero_grad()
                IN_TORCH[name](module(X[0, batch]), y[0, batch]).backward()
                optimizer.step()
        torch.testing.assert_close(network.predict(found[None], X)[0], module(X[0]), atol=1e-4, rtol=0)


def test_each_epoch_has_an_order_of_its_own():
    orders = torch.stack([_shuffled(1000, torch.tensor(epoch)) for epoch in range(30)])
    assert (orders.sort().values == torch.arange(1000)).all()
    assert (torch.corrcoef(torch.cat([orders, torch.arange(1000)[None]])) - torch.eye(31)).abs().max() < 0.15


def test_adam_keeps_its_best_epoch(uniform):
    X, y = uniform(60, 3), uniform(60)
    wild = train(X, y, finetune=Adam(rate=3.0, final_rate=None, epochs=20), **QUICK)
    torch.testing.assert_close(wild.loss, wild.curves["loss"].amin(dim=1))
    torch.testing.assert_close(wild.loss, (wild.predict(X) - y).square().mean(dim=1), rtol=1e-5, atol=0)
    stopped = train(X, y, finetune=Adam(max_failures=4), validation=torch.arange(60) < 20, **QUICK)
    assert stopped.stop_reasons == ["validation"] * 3
    assert (stopped.curves["validation_loss"].nan_to_num(9).argmin(dim=1) == stopped.epochs - 4).all()


def test_adam_leaves_pruned_units_out(uniform):
    X = uniform(60, 1)
    fit = train(X, X[:, 0], finetune=Adam(epochs=40), pruning=Pruning(), **QUICK)
    outgoing = MLP(1, (4,)).unpack(fit.weights).matrices[1][:, 0]
    assert (fit.hidden_units < 4).all()
    assert ((outgoing != 0).sum(dim=1) == fit.hidden_units).all()


def test_a_gradient_needs_no_jacobian(uniform, monkeypatch):
    monkeypatch.delattr(MLP, "jacobian")
    monkeypatch.delattr(MLP.__base__, "jacobian")
    for tuner in (Adam(epochs=2), GradientDescent(epochs=2)):
        with torch.inference_mode():
            assert (train(uniform(9, 2), uniform(9), finetune=tuner, **QUICK).epochs == 2).all()


def test_the_pooled_networks_slopes_are_those_of_its_loss(uniform):
    criterion = QuantileLoss(torch.tensor([0.1, 0.5, 0.8, 0.5]).double())
    weights = (20 * uniform(2, 1, 30, 4)).requires_grad_()
    rows = Rows(uniform(2, 30, 1), uniform(2, 30, 1), torch.ones(2, 30).double())
    expected = Criterion.gradient(criterion, weights, rows, weights)
    torch.testing.assert_close(criterion.gradient(weights, rows, weights), expected)


@given(st.integers(2, 5), st.sampled_from([1.0, 40.0]))
def test_gauss_newton_is_the_hessian_of_a_linear_classifier(uniform, classes, size):
    network, X, weight = MLP(2, (), classes), uniform(1, 20, 2), uniform(1, 20).abs()
    y, weights = torch.arange(20) % classes, size * uniform(1, 3 * classes)

    def total(flat):
        return functional.cross_entropy(network.predict(flat, X)[0], y, reduction="none") @ weight[0]

    rows = Rows(X, functional.one_hot(y)[None].double(), weight)
    system = objective_for(network, rows, CrossEntropy()).weight_system(weights)
    torch.testing.assert_close(2 * system.gradient, torch.autograd.functional.jacobian(total, weights))
    torch.testing.assert_close(2 * system.gram, torch.autograd.functional.hessian(total, weights)[:, :, 0])


def test_lm_on_a_linear_classifier_is_logistic_regression(uniform):
    X = uniform(200, 2)
    y = (X @ uniform(2, 3) + uniform(200, 3)).argmax(dim=1)
    fit = train(X, y, module=nn.Linear(2, 3), loss="cross_entropy", finetune="lm", runs=2, generations=1)
    expected = LogisticRegression(C=1e12, tol=1e-10).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(fit.probabilities(X)[1], expected, atol=1e-5)


def test_bayesian_regularisation_of_classes_reaches_mackays_fixed_point(uniform):
    network, X = MLP(3, (), 2), uniform(1, 80, 3)
    y = (X[0, :, 0] + uniform(80) > 0).long()
    problem = objective_for(network, Rows(X, functional.one_hot(y)[None].double(), X.new_ones(1, 80)), CrossEntropy())
    state, _ = Tuning(Bayesian(tolerance=1e-12), problem).run(uniform(1, 8), Monitor())
    weights, alpha = state["weights"], state["decay"][0, 0]

    def total(flat):
        return functional.cross_entropy(network.predict(flat, X)[0], y, reduction="sum")

    curvature = torch.linalg.eigvalsh(torch.autograd.functional.hessian(total, weights)[0, :, 0])
    gamma = (curvature / (curvature + 2 * alpha)).sum()
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(total, weights), -2 * alpha * weights, atol=1e-4, rtol=0
    )
    torch.testing.assert_close(alpha, gamma / (2 * weights.square().sum()), rtol=1e-4, atol=0)


@pytest.mark.parametrize("tuner", [Bayesian(), LM(epochs=30), Adam(epochs=100, rate=0.05)], ids=type)
def test_labels_make_a_classifier(uniform, tuner):
    X = uniform(150, 2)
    y = np.select([X[:, 0] * X[:, 1] > 0.1, X[:, 0] * X[:, 1] < -0.1], ["up", "down"], "flat")
    fit = train(X, y, finetune=tuner, **QUICK | {"hidden": 8})
    assert (fit.classes, fit.noise) == (("down", "flat", "up"), None)
    assert (np.array(fit.classes)[fit.probabilities(X).mean(dim=0).argmax(dim=1)] == y).mean() > 0.9


@pytest.mark.parametrize(
    "loss",
    ["cross_entropy", nn.CrossEntropyLoss(torch.tensor([1.0, 5, 2])), lambda p, a: functional.cross_entropy(p, a)],
)
def test_a_loss_of_classes_gets_a_score_for_each(uniform, loss):
    X, y = uniform(30, 2), torch.arange(30) % 3
    fit = train(X, y, loss=loss, finetune=Adam(epochs=2), **QUICK)
    function = functional.cross_entropy if isinstance(loss, str) else loss
    expected = torch.stack([function(own.float(), y) for own in fit.predict(X)])
    torch.testing.assert_close(fit.loss.float(), expected)


@pytest.mark.parametrize("kernel", ["auto", "torch"])
@pytest.mark.parametrize("optimizer", ["iiga", "pso", "cmaes", "random"])
def test_a_search_on_minibatches_reports_its_loss_on_all_rows(uniform, optimizer, kernel, monkeypatch):
    X, sizes, original = uniform(3000, 2), [], NetworkObjective.population_loss
    y = X[:, 0] * X[:, 1]
    monkeypatch.setattr(
        NetworkObjective, "population_loss", lambda own, *rest: sizes.append(len(own.rows)) or original(own, *rest)
    )
    fit = train(X, y, 4, optimizer, "none", runs=3, population=20, generations=30, search_batch=100, kernel=kernel)
    assert sizes == [3000] + [100] * 31
    torch.testing.assert_close(2 * fit.search.loss, (fit.predict(X) - y).square().mean(dim=1).float())
    assert (fit.search.loss < 0.15).all()
