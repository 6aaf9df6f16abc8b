"""The robust residual and its order statistics, on arrays: against pandas and NumPy, and one row against many."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from iigatorch.forecasting.adjust.residual import _RunningMedian, robust_residual
from iigatorch.forecasting.adjust.rowwise import Groups, quantiles
from iigatorch.forecasting.adjust.zeros import stoppages

LENGTHS = st.lists(st.integers(12, 90), min_size=1, max_size=4).map(np.array)


def ragged(lengths, seed):
    past = np.arange(lengths.max()) < lengths[:, None]
    return np.where(past, np.random.default_rng(seed).lognormal(size=past.shape), np.nan), past


@given(LENGTHS, st.integers(0, 99))
def test_groups_have_the_quantiles_that_pandas_finds(lengths, seed):
    values, past = ragged(lengths, seed)
    labels = np.random.default_rng(seed).integers(0, 9, past.shape)
    found = Groups(labels, past).neighbours(values, 0.25, 0.75)
    for row, length in enumerate(lengths):
        by_label = pd.Series(values[row, :length]).groupby(labels[row, :length])
        expected = by_label.quantile(0.25, "lower"), by_label.quantile(0.75, "higher")
        np.testing.assert_array_equal(found[:, row, expected[0].index], expected)


@given(LENGTHS, st.integers(0, 99))
def test_quantiles_and_running_medians_stop_at_each_rows_end(lengths, seed):
    values, past = ragged(lengths, seed)
    np.testing.assert_allclose(quantiles(values, past, 0.5, 0.75), np.nanquantile(values, [0.5, 0.75], axis=1))
    windows = np.minimum(57, lengths // 2 * 2 - 1)
    found = _RunningMedian(windows, lengths)(np.nan_to_num(values))
    for own, row, length, window in zip(found, values, lengths, windows, strict=True):
        np.testing.assert_array_equal(own[:length], median_filter(row[:length], window, mode="mirror"))


@given(LENGTHS, st.integers(0, 99), st.integers(0, 2))
def test_a_history_has_the_same_residual_and_stoppages_alone_as_among_others(lengths, seed, driver_count):
    values, past = ragged(lengths, seed)
    values[:, 3], values[0, 5:11], values[-1, 1] = np.nan, 0, -1
    drivers = np.random.default_rng(seed).normal(size=(*past.shape, driver_count)) * past[..., None]
    slots = np.indices(past.shape)[1] % 7
    together, stopped = robust_residual(values, lengths, drivers, slots), stoppages(values.round(), 7)
    for row, length in enumerate(lengths):
        own = slice(row, row + 1), slice(length)
        alone = robust_residual(values[own], lengths[[row]], drivers[own], slots[own])
        for found, expected in zip(together, alone, strict=True):
            np.testing.assert_allclose(found[own], expected, rtol=1e-6, atol=1e-6)
        np.testing.assert_array_equal(stopped[own], stoppages(values[own].round(), 7))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_season_multiplies_a_positive_history_and_adds_to_any_other(sign):
    t = np.arange(140)
    level, weekend = np.where(t < 70, 100.0, 1000.0), t % 7 > 4
    target = level * (1 + weekend) if sign > 0 else 50 * weekend - level
    (expected,) = robust_residual(target[None], np.array([140]), np.empty((1, 140, 0)), t[None] % 7).expected
    np.testing.assert_allclose(expected[np.abs(t - 70) > 30], target[np.abs(t - 70) > 30], rtol=0.05)
