"""The dynamic regression against its torch definition, and that against a dense Gaussian process."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from iigatorch.forecasting.models.dynamic.kalman import Observations, kalman_filter, reference_filter
from iigatorch.forecasting.models.dynamic.predictive import Predictive
from iigatorch.forecasting.models.dynamic.terms import System


def problem(seed, runs, members, periods, states, tail):
    random = np.random.default_rng(seed)
    design = random.normal(size=(runs, periods, states)) * (random.random((runs, 1, states)) < 0.8)
    design[..., :2] = 1, 0
    target = np.where(random.random((runs, periods)) < 0.1, np.nan, random.standard_t(3, (runs, periods)))
    persistence = np.minimum(random.uniform(0.3, 1.3, (runs, members, states)), 1)
    persistence[..., :2] = 1, 0.9
    initial = random.uniform(0.1, 2, persistence.shape)
    disturbance = initial * (1 - persistence**2)
    disturbance[..., 0] = 0.1
    extent = random.integers(0, 3, runs), periods - random.integers(0, 3, runs)
    return (
        Observations(*map(torch.tensor, (target, design, *extent, np.full(runs, tail)))),
        System(*map(torch.tensor, (persistence, disturbance, initial, random.uniform(0.1, 1, (runs, members))))),
    )


@given(st.integers(0, 1000), st.integers(2, 20), st.sampled_from([3.0, 6.0, 1e6]))
def test_the_compiled_filter_is_the_reference(seed, states, tail):
    arguments = problem(seed, 3, 2, 25, states, tail)
    for found, expected in zip(kalman_filter(*arguments), reference_filter(*arguments), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_with_normal_noise_it_is_the_gaussian_process(seed):
    past, periods = 20, 26
    observations, system = problem(seed, 1, 1, periods, 7, 1e12)
    observations = observations._replace(start=torch.tensor([0]), end=torch.tensor([past]))
    (persistence, disturbance, initial, noise), t = (part[0, 0].numpy() for part in system), np.arange(periods)
    columns, target = observations.design[0].numpy(), observations.target[0].numpy()
    lags = np.abs(t[:, None] - t)
    earlier = (t[:, None] > t).astype(float)
    kernel = initial[0] + disturbance[0] * np.minimum(t[:, None], t) + noise * np.eye(periods)
    kernel += earlier @ (initial[1] * persistence[1] ** lags) @ earlier.T
    kernel += sum(initial[j] * np.outer(columns[:, j], columns[:, j]) * persistence[j] ** lags for j in range(2, 7))
    known, future = np.flatnonzero(np.isfinite(target[:past])), t[past:]
    gain = np.linalg.solve(kernel[np.ix_(known, known)], kernel[np.ix_(known, future)]).T

    state = kalman_filter(observations, system)
    predictive = Predictive(observations.design[:, past:], system, state)
    density = multivariate_normal(cov=kernel[np.ix_(known, known)]).logpdf(target[known])
    assert state.log_likelihood.item() - len(known) * np.log(2 * np.pi) / 2 == pytest.approx(density)
    np.testing.assert_allclose(predictive.mean()[0], gain @ target[known], rtol=1e-6)
    covariance = kernel[past:, past:] - gain @ kernel[np.ix_(known, future)]
    np.testing.assert_allclose(predictive.variance()[0], covariance.diagonal())
    np.testing.assert_allclose(predictive.covariance([1, 0, 1, 1, 1, 1])[0], covariance, atol=1e-8)
