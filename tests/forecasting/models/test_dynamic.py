"""The dynamic regression against its torch definition, and that against a dense Gaussian process."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from twins import kalman_problem

from iigatorch.forecasting.adjust.residual import Residual
from iigatorch.forecasting.models.dynamic.cycles import cycle_periods
from iigatorch.forecasting.models.dynamic.kalman import kalman_filter, reference_filter
from iigatorch.forecasting.models.dynamic.predictive import Predictive


@given(st.integers(0, 1000), st.integers(2, 35), st.sampled_from([3.0, 6.0, 1e6]))
def test_the_compiled_filter_is_the_reference(seed, states, tail):
    arguments = kalman_problem(seed, 3, 2, 25, states, tail)
    for found, expected in zip(kalman_filter(*arguments), reference_filter(*arguments), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_with_normal_noise_it_is_the_gaussian_process(seed):
    past, periods = 20, 26
    observations, system = kalman_problem(seed, 1, 1, periods, 7, 1e12)
    observations = observations._replace(start=torch.tensor([0]), end=torch.tensor([past]))
    (persistence, disturbance, initial, noise), t = (part[0, 0].numpy() for part in system), np.arange(periods)
    columns, target = observations.columns.whole()[0].numpy(), observations.target[0].numpy()
    lags = np.abs(t[:, None] - t)
    earlier = (t[:, None] > t).astype(float)
    kernel = initial[0] + disturbance[0] * np.minimum(t[:, None], t) + noise * np.eye(periods)
    kernel += earlier @ (initial[1] * persistence[1] ** lags) @ earlier.T
    kernel += sum(initial[j] * np.outer(columns[:, j], columns[:, j]) * persistence[j] ** lags for j in range(2, 7))
    known, future = np.flatnonzero(np.isfinite(target[:past])), t[past:]
    gain = np.linalg.solve(kernel[np.ix_(known, known)], kernel[np.ix_(known, future)]).T

    state = kalman_filter(observations, system)
    predictive = Predictive(observations.columns.whole()[:, past:], system, state)
    density = multivariate_normal(cov=kernel[np.ix_(known, known)]).logpdf(target[known])
    assert state.log_likelihood.item() - len(known) * np.log(2 * np.pi) / 2 == pytest.approx(density)
    np.testing.assert_allclose(predictive.mean()[0], gain @ target[known], rtol=1e-6)
    covariance = kernel[past:, past:] - gain @ kernel[np.ix_(known, future)]
    np.testing.assert_allclose(predictive.variance()[0], covariance.diagonal())
    np.testing.assert_allclose(predictive.covariance([1, 0, 1, 1, 1, 1])[0], covariance, atol=1e-8)


@given(st.integers(0, 1000), st.integers(3, 22), st.sampled_from([kalman_filter, reference_filter]))
def test_a_filter_that_pauses_anywhere_ends_in_the_same_state(seed, pause, run):
    observations, system = kalman_problem(seed, 3, 2, 25, 9, 6.0)
    observations.columns.own[:, pause:, 0] = observations.columns.dated[:, :pause, 3] = 0
    middle = torch.full((3,), pause)
    before = run(observations._replace(end=middle), system)
    for found, expected in zip(
        run(observations._replace(start=middle), system, before), reference_filter(observations, system), strict=True
    ):
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


def cycle_period(values, seasons):
    values, past = values[None], np.ones((1, len(values)), dtype=bool)
    return cycle_periods(Residual(values, 0 * values, values, past), past, seasons).item()


@pytest.mark.filterwarnings("error")
@given(st.integers(12, 800), st.integers(-5, 5), st.sampled_from([0.0, 1.0]))
def test_a_flat_or_straight_history_has_no_cycle_and_raises_no_warning(periods, level, slope):
    values = level + slope * np.arange(periods)
    assert cycle_period(values, [7]) == 0


@pytest.mark.parametrize(("period", "expected"), [(365.25 / 12, 0), (365.25 / 40, 365.25 / 40)])
def test_a_cycle_is_not_one_of_a_seasons_first_harmonics(period, expected):
    values = np.sin(np.arange(3000) * 2 * np.pi / period) + np.random.default_rng(0).normal(0, 1, 3000)
    assert cycle_period(values, [365.25]) == pytest.approx(expected, rel=0.01)
