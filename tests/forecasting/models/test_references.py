"""The model against references that share no code with it: statsmodels, textbook formulas and simulation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.stats import kstest, lognorm, loguniform, multivariate_normal, norm
from statsmodels.tsa.statespace.mlemodel import MLEModel

from iigatorch.finetune import Bayesian
from iigatorch.finetune.correlated import CorrelatedProblem
from iigatorch.forecasting.models.covariances import accumulating
from iigatorch.forecasting.models.forecasts import Query, Scenario
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.components.base import LogUniform
from iigatorch.forecasting.models.network.components.trend import Trend
from iigatorch.forecasting.models.network.effects import driver_effects
from iigatorch.forecasting.models.network.evidence import log_evidence
from iigatorch.forecasting.models.network.fit import fit_members
from iigatorch.forecasting.models.network.model import NetworkModel
from iigatorch.forecasting.models.network.posterior import Posterior
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.process import GaussianProcess
from iigatorch.forecasting.models.network.selection import select
from iigatorch.forecasting.models.network.specification import Specification
from iigatorch.forecasting.models.scales import Scales
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import IIGA
from iigatorch.training.recipe import Recipe

CPU = torch.device("cpu")
RECIPE = Recipe(IIGA(population=6, generations=2), Bayesian(grouped=True, pooling=1.0, epochs=15), kernel="torch")


def histories_of(target, drivers=None):
    target = np.array(target)
    drivers = np.empty((*target.shape, 0)) if drivers is None else np.array(drivers)
    return Histories.of(target, drivers, np.full(len(target), target.shape[1]), CPU)


def prior_for(season):
    return Prior.for_season(season, with_calm=False, with_drivers=False)


def state_space(values, kernel, period):
    """The residual as a structural model. Its states are the autoregression, level, slope, drift and waves."""
    harmonics = np.arange(1, period // 2 + 1)
    size = 4 + 2 * max(1, len(harmonics))
    transition, noise, start = np.eye(size), np.zeros((size, size)), np.zeros((size, size))
    persistence, damping = kernel["autoregression.persistence"], kernel["trend.damping"]
    transition[0, 0], noise[0, 0] = persistence, kernel["autoregression.variance"]
    start[0, 0] = noise[0, 0] / (1 - persistence**2)
    # The level state lags by the current slope and drift, which the design adds.
    transition[1, 2:4], noise[1, 1], start[1, 1] = 1, kernel["trend.walk"], 1e5
    transition[2, 2], noise[2, 2], start[2, 2] = (
        damping,
        kernel["trend.slope"] * (1 - damping**2),
        kernel["trend.slope"],
    )
    start[3, 3] = kernel["trend.drift"]
    for harmonic in harmonics:
        weight = harmonic ** -kernel["season.smoothness"] / (harmonics ** -kernel["season.smoothness"]).sum()
        pair, angle = slice(2 + 2 * harmonic, 4 + 2 * harmonic), 2 * np.pi * harmonic / period
        transition[pair, pair] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        noise[pair, pair] = np.eye(2) * weight * kernel["season.walk"] / period
        start[pair, pair] = np.eye(2) * weight * kernel["season.variance"]
    if period == 1:
        angle, kept = 2 * np.pi / kernel["cycle.period"], kernel["cycle.persistence"]
        transition[4:, 4:] = kept * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        start[4:, 4:] = np.eye(2) * kernel["cycle.variance"]
        noise[4:, 4:] = start[4:, 4:] * (1 - kept**2)
    design = np.r_[1, 1, 1, 1, [1, 0] * (size // 2 - 2)]
    if kernel.get("season.growth"):
        # Each wave has a slope that turns with it.
        turning, slopes = transition[4:, 4:], start[4:, 4:] * kernel["season.growth"] / kernel["season.variance"]
        transition, noise, start = (
            block_diag(transition, turning),
            block_diag(noise, 0 * slopes),
            block_diag(start, slopes),
        )
        transition[4:size, size:], design = turning / period, np.r_[design, np.zeros(size - 4)]
        size = len(design)
    model = MLEModel(values, size)
    model["design"] = design[None]
    model["transition"], model["selection"], model["state_cov"] = transition, np.eye(size), noise
    model["obs_cov"] = [[kernel["noise.variance"]]]
    model.ssm.initialize_known(np.zeros(size), start)
    model.ssm.tolerance = 0
    return model.ssm.filter()


def candidate(prior, index):
    return {name: values[index : index + 1] for name, values in prior.candidates.items()}


@given(st.integers(0, 255), st.sampled_from([1, 2, 4, 7, 12]))
def test_the_covariance_gives_the_kalman_filters_likelihood(index, period):
    prior, values = prior_for(period), np.random.default_rng(index).normal(size=30).cumsum()
    kernel = candidate(prior, index)
    factor = np.linalg.cholesky(prior.process.covariance(kernel, 30)[0].numpy())
    ours = (
        -np.log(factor.diagonal()).sum() - np.square(np.linalg.solve(factor, values)).sum() / 2 - 15 * np.log(2 * np.pi)
    )
    assert ours == pytest.approx(state_space(values, {k: v.item() for k, v in kernel.items()}, period).llf, rel=1e-6)


@given(st.integers(0, 255), st.sampled_from([1, 4, 12]), st.integers(1, 25))
def test_the_diagonal_and_the_first_columns_are_those_of_the_whole_covariance(index, period, columns):
    process, kernel = prior_for(period).process, candidate(prior_for(period), index)
    whole = process.covariance(kernel, 25)
    torch.testing.assert_close(process.variance(kernel, 25), whole.diagonal(dim1=1, dim2=2), rtol=1e-12, atol=0)
    torch.testing.assert_close(process.covariance(kernel, 25, None, columns), whole[..., :columns], rtol=1e-12, atol=0)


@pytest.mark.parametrize("period", [1, 4])
def test_a_members_forecast_is_the_kalman_filters(period):
    t = np.arange(20)
    values = 50 + t + 5 * np.sin(t * np.pi / 2) + np.random.default_rng(0).normal(size=20)
    values[7] = np.nan
    histories = histories_of([values])
    model = NetworkModel(period, prior_for(period), hidden=0, members=8, has_drivers=False)
    kernels = select(Scales(histories, period), model.prior, 8).kernels
    found = model.predict_untrained(histories, 3, Query(is_joint=True))
    plain = model.predict_untrained(histories, 3, Query(has_seasons=False))
    centre, spread = np.nanmean(values), np.nanstd(values)
    for member in range(4):
        kernel = {name: table[0, member].item() for name, table in kernels.items()}
        filtered = state_space(np.r_[(values - centre) / spread, [np.nan] * 3], kernel, period)
        np.testing.assert_allclose(found.mean[0, member], centre + spread * filtered.forecasts[0, 20:], rtol=1e-5)
        squares = filtered.forecasts_error[0, 1:20] ** 2 / filtered.forecasts_error_cov[0, 0, 1:20]
        expected = filtered.forecasts_error_cov[0, 0, 20:] * spread**2 * np.nanmean(squares)
        np.testing.assert_allclose(found.variance[0, member], expected, rtol=1e-4)
        design, transition = filtered.design[0, :, 0], filtered.transition[..., 0]
        two_apart = design @ transition @ transition @ filtered.predicted_state_cov[..., 20] @ design
        assert found.covariance[0, member, 0, 2] == pytest.approx(two_apart * spread**2 * np.nanmean(squares), rel=1e-3)
        unseasonal = centre + spread * filtered.predicted_state[:4, 20:23].sum(axis=0)
        np.testing.assert_allclose(plain.mean[0, member], unseasonal, rtol=1e-5)


@pytest.mark.parametrize("persistence", [0.0, 0.6, 1.0])
def test_growing_variances_give_an_autoregressions_covariance(persistence):
    steps = np.arange(6)
    responses = np.tril(persistence ** np.abs(steps[:, None] - steps))
    covariance = responses @ responses.T
    np.testing.assert_allclose(accumulating(torch.tensor(covariance.diagonal().copy())), covariance, atol=1e-12)


@given(st.integers(0, 255), st.sets(st.integers(1, 18), min_size=1, max_size=10))
def test_the_evidence_with_gaps_is_the_density_of_the_known_values(index, gaps):
    prior, values = prior_for(4), np.random.default_rng(index).normal(size=20)
    is_gap = torch.tensor(np.isin(range(20), list(gaps)))
    found = log_evidence(
        torch.tensor(values)[None, None, :, None], (~is_gap & (torch.arange(20) > 0))[None], is_gap[None], prior
    )
    matrix = prior.process.covariance(candidate(prior, index), 20)[0][~is_gap][:, ~is_gap]
    factor = np.linalg.cholesky(matrix.numpy())
    innovations = np.linalg.solve(factor, values[~is_gap])[1:]
    expected = -np.log(factor.diagonal()[1:]).sum() - len(innovations) / 2 * np.log(innovations @ innovations)
    assert found[0, 0, index].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("index", [3, 100, 250])
@pytest.mark.parametrize("drivers", [0, 2])
def test_the_evidence_is_a_dense_normal_density_at_its_best_scale(uniform, index, drivers):
    prior, periods = prior_for(4), 14
    table, count = uniform(periods, 2 * drivers + 1), periods - 1
    found = log_evidence(
        table[None, None], (torch.arange(periods) > 0)[None], torch.zeros(1, periods, dtype=torch.bool), prior
    )[0, 0, index]

    # Everything is conditional on the first period.
    matrix, columns = prior.process.covariance(candidate(prior, index), periods)[0].numpy(), table.numpy()
    gain = matrix[1:, :1] / matrix[0, 0]
    matrix, columns = matrix[1:, 1:] - gain * matrix[:1, 1:], columns[1:] - gain * columns[:1]

    def best_density(X, precision):
        variances = count / precision / np.einsum("ti,ti->i", X, np.linalg.solve(matrix, X))
        total = matrix + X * variances @ X.T
        return -minimize_scalar(lambda log: -multivariate_normal(cov=np.exp(log) * total).logpdf(columns[:, -1])).fun

    constant = count / 2 * (np.log(2 * np.pi / count) + 1)
    precisions = prior.coefficient_precisions if drivers else [1]
    for input_set, value in enumerate(found):
        expected = np.logaddexp.reduce([best_density(columns[:, : input_set * drivers], p) for p in precisions])
        assert value == pytest.approx(expected + constant, abs=1e-5)


def test_the_log_jacobian_turns_a_normal_density_into_a_lognormal_one():
    values = np.random.default_rng(0).lognormal(3, 1, 9)
    histories = histories_of([values, values - values[0]])
    expected = (lognorm(1).logpdf(values) - norm.logpdf(np.log(values)))[1:].sum()
    assert histories.log_jacobian(histories.informative).tolist() == pytest.approx([expected, 0])


def test_the_effects_deviations_are_those_of_repeated_experiments():
    random, count, periods = np.random.default_rng(0), 150, 40
    price = random.normal(10, 1, (count, periods, 1))
    values = (
        200
        - 4 * price[..., 0]
        + random.normal(0, 1, (count, periods)).cumsum(1)
        + random.normal(0, 2, (count, periods))
    )
    histories, specification = histories_of(values, price), Specification(prior_for(1), 1, 0)
    members, _ = fit_members(histories, specification, 8, RECIPE, 0)
    typical, effect, deviation = driver_effects(Posterior(histories, members, specification))[:, 0].T
    np.testing.assert_allclose(typical, price.std(axis=1)[:, 0])
    errors = (effect + 4 * typical) / deviation
    assert errors.mean() == pytest.approx(0, abs=0.3)
    assert errors.std() == pytest.approx(1, abs=0.2)


def test_an_unknown_driver_adds_its_own_variance_times_its_coefficient_squared():
    random = np.random.default_rng(0)
    driver = random.normal(0, 2, (120, 1))
    histories = histories_of([3 * driver[:, 0] + random.normal(0, 0.1, 120)], [driver])
    specification = Specification(prior_for(1), 1, 2)
    members, _ = fit_members(histories, specification, 8, RECIPE, 0)
    future = torch.zeros(1, 2, 1).double()
    model = NetworkModel(1, specification.prior, hidden=2, members=8, has_drivers=True)
    found = model.predict(model.conditioned(members, histories), histories, Scenario(future, future + 2, Query()))
    assert (found.variance * found.weight).sum(dim=1).sqrt()[0].tolist() == pytest.approx([3 * 2] * 2, rel=0.05)


def test_a_random_walk_residual_is_a_fit_to_changes(uniform):
    kernel = {
        f"trend.{name}": torch.tensor([name == "walk"]).double() for name in ("walk", "slope", "damping", "drift")
    }
    whitening = GaussianProcess((Trend(),)).given(kernel, torch.zeros(1, 8, dtype=torch.bool), None).whitening.mT
    whitening[..., 0] = 0
    network, rows, weights = (
        MLP(2, (2,), linear=True),
        Rows(uniform(1, 8, 2), uniform(1, 8, 1), torch.ones(1, 8).double()),
        uniform(1, 11).requires_grad_(),
    )
    changes = (network.predict(weights, rows.inputs) - rows.targets).diff(dim=1).square().sum()
    problem = CorrelatedProblem(network, rows, whitening=whitening)
    torch.testing.assert_close(problem.total(weights)[0], changes)
    torch.testing.assert_close(
        2 * problem.linearise(weights.detach()).gradient, torch.autograd.grad(changes, weights)[0]
    )


def test_the_priors_draws_have_their_stated_distributions():
    draws = torch.arange(0.5, 1000, dtype=torch.float64) / 1000
    found = LogUniform(absent=0.25, lowest=0.01, highest=3).quantile(draws)
    np.testing.assert_allclose(found, np.r_[np.zeros(250), loguniform(0.01, 3).ppf(np.arange(0.5, 750) / 750)])
    candidates = Prior.for_season(12, with_calm=False, with_drivers=False).candidates
    persistence = candidates["autoregression.persistence"][candidates["autoregression.variance"] > 0]
    assert kstest(persistence, "uniform", (0.3, 0.65)).statistic < 0.08
