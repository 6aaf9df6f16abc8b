"""Evolved inputs, and what the Regressor does with wild values."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal
from sklearn.datasets import make_friedman1
from sklearn.linear_model import Ridge

from iigatorch import InputError, Regressor, load
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.rows import Rows
from iigatorch.tabular.families import TrainingRows
from iigatorch.tabular.fixed_units import bayesian_ridge
from iigatorch.tabular.selection.evolution import evolve
from iigatorch.tabular.selection.mutation import first_antibodies, mutated
from iigatorch.tabular.selection.relevance import relevance, standardised
from iigatorch.tabular.wild_values import wild_values

CPU = torch.device("cpu")


def table_of(X, y):
    return standardised(TrainingRows(X, y[:, None], np.ones(len(y))), CPU)


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def test_a_linear_antibodys_evidence_is_a_normal_density():
    random = np.random.default_rng(0)
    X = random.normal(size=(30, 3))
    table = table_of(X, X[:, 0] + random.normal(size=30))
    is_used = torch.tensor([[[True, False, False], [True, True, False], [False, True, True]]])
    born = table.newborn(
        torch.arange(3).expand(1, 3, 3), is_used, is_used & False, torch.zeros(1, 3, table.network.size).double()
    )
    found, x, y = table.improved(born, 12).log_evidence[0], table.inputs[0].double().numpy(), table.target[0].numpy()
    for used, ours in zip(is_used[0].numpy(), found, strict=True):
        shape = np.eye(30) + 4 * (1.0 + 0.1 * x[used].T @ x[used])
        density = -minimize_scalar(lambda log, shape=shape: -multivariate_normal(cov=np.exp(log) * shape).logpdf(y)).fun
        assert ours == pytest.approx(density + 15 * np.log(2 * np.pi * np.e), abs=1e-3)


@given(st.integers(0, 1000), st.integers(2, 15))
def test_no_antibody_holds_a_column_twice(seed, columns):
    X = np.random.default_rng(seed).normal(size=(20, columns))
    table, random = table_of(X, X[:, 0]), RandomSource(seed, CPU)
    antibodies = first_antibodies(table, 10, random)
    for _ in range(8):
        antibodies = mutated(table, antibodies, random)
        assert torch.equal(antibodies.uses(columns).sum(dim=2), antibodies.is_used.sum(dim=2))


def test_a_generation_never_reads_the_device():
    meta = torch.device("meta")
    rows = TrainingRows(*(np.random.default_rng(0).normal(size=(20, width)) for width in (5, 2)), np.ones(20))
    assert evolve(standardised(rows, meta), 4, 1, RandomSource(0, meta)).inclusion.shape == (2, 2, 5)


def test_ridge_from_a_gram_matrix_is_scikit_learns(uniform):
    X, noise = uniform(40, 6), uniform(40)
    y = X[:, 0] + 0.3 * noise
    ridge = bayesian_ridge((X.T @ X)[None], (y @ X)[None], Rows(X[None], y[None, :, None], torch.ones(1, 40).double()))
    precision = torch.linalg.inv(ridge.posterior[0].T @ ridge.posterior[0]) * ridge.noise_variance
    penalty = (precision - X.T @ X)[0, 0].item()
    np.testing.assert_allclose(ridge.weights[0], Ridge(penalty, fit_intercept=False).fit(X, y).coef_, atol=1e-9)
    assert 0.03 < penalty < 1


def test_it_finds_friedmans_five_columns_among_thirty_and_keeps_that_in_its_file():
    X, y = make_friedman1(700, 30, noise=1, random_state=1)
    model = Regressor().fit(X[:120], y[:120])
    assert model.inclusion_[:5].min() > 0.9
    assert model.inclusion_[5:].mean() < 0.1
    assert rmse(model, X[120:], y[120:]) < 0.6 * rmse(Regressor(features="all").fit(X[:120], y[:120]), X[120:], y[120:])
    model.save("m.safetensors")
    np.testing.assert_array_equal(load("m.safetensors").inclusion_, model.inclusion_)
    np.testing.assert_allclose(model.to_module()(torch.tensor(X)).detach(), model.predict(X))


def test_it_finds_a_product_that_neither_column_shows_alone():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(-1, 1, (200, 12)), columns=list("abcdefghijkl")).assign(
        kind=random.choice(list("xyz"), 200), fixed=1
    )
    y = table["c"] * table["h"] + 0.3 * (table["kind"] == "z") + random.normal(0, 0.05, 200)
    assert table.columns[Regressor().fit(table, y).inclusion_ > 0.5].tolist() == ["c", "h", "kind"]


def test_many_columns_that_each_carry_a_little_all_stay():
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 30))
    y = X.sum(axis=1) + random.normal(0, 2, 600)
    assert rmse(Regressor().fit(X[:90], y[:90]), X[90:], y[90:]) < 1.1 * rmse(
        Ridge(4).fit(X[:90], y[:90]), X[90:], y[90:]
    )


@pytest.fixture
def smooth():
    random = np.random.default_rng(0)
    X = random.uniform(1, 3, (300, 3))
    return X, 20 + X[:, 0] ** 2 + 3 * np.sin(2 * X[:, 1]) + random.normal(0, 0.1, 300)


@pytest.mark.parametrize(("rows", "value"), [([7], -999), ([3, 50, 90], 9999), ([7], 0), ([7], 36)])
def test_odd_targets_are_discounted_and_named(smooth, said, rows, value):
    X, y = smooth
    y[rows] = value
    model = Regressor(runs=1).fit(X[:100], y[:100])
    assert model.outliers_.tolist() == rows
    assert f"row {rows[0]} ({value})" in said()
    assert model.score(X[100:], y[100:]) > 0.99


def test_wild_cells_blow_up_nothing(smooth, said):
    X, y = smooth
    X[5, 0], X[100, 1], X[101, 0], X[102, 0] = 1e6, -999, 1e12, 8
    model = Regressor(runs=1).fit(X[:100], y[:100])
    mean, deviation = model.predict(X[100:], return_std=True)
    assert all(f'"x{column}" in row {row}' in said() for row, column in [(5, 0), (0, 1), (1, 0), (2, 0)])
    assert model.score(X[103:], y[103:]) > 0.99
    assert (np.abs(mean[:3] - y.mean()) < 2 * np.ptp(y)).all()
    assert deviation[:3].min() > 3 * np.median(deviation)
    np.testing.assert_allclose(model.to_module()(torch.tensor(X[100:])).detach(), mean)
    assert Regressor(runs=1, outliers=False).fit(X[:100], y[:100]).state_.stack.limits is None


@given(st.integers(0, 1000), st.sampled_from([12, 40, 500]), st.sampled_from(["normal", "lognormal", "rare cause"]))
def test_real_tails_are_not_wild(seed, rows, kind):
    random = np.random.default_rng(seed)
    X = random.lognormal(size=(rows, 2)) if kind == "lognormal" else random.normal(size=(rows, 2))
    if kind == "rare cause":
        X[: rows // 20 + 1, 0] += 1000
    cells, odd = wild_values(X, X[:, :1] * 3)
    assert not odd.any()
    assert not cells[:, 0].any()


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical])
def test_labels_as_a_target_are_refused(form):
    with pytest.raises(InputError, match="Classification is not offered"):
        Regressor().fit(np.arange(12.0)[:, None], form(["good", "bad"] * 6))


@pytest.mark.parametrize("seed", [0, 1])
def test_two_columns_that_act_only_as_a_product_are_found_among_many(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(300, 120))
    y = X[:, 7] * X[:, 90] + X[:, 2] + 0.2 * random.normal(size=300)
    found = relevance(TrainingRows(X, y[:, None], np.ones(300)), 0, torch.device("cpu"))
    assert np.flatnonzero(found.inclusion[0] > 0.5).tolist() == [2, 7, 90]
