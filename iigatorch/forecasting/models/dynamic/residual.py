"""What is left of a long history after its level, its season and its drivers, before any model is fitted.

A running median follows a lasting shift and ignores a spike, so the residual from it needs no parameters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.forecasting.data.panel import Values
from iigatorch.series.zeros import LIFT, lift

ODD, NOTABLE = 6.0, 3.0
"""In robust deviations: an odd period, and one that supports a shift or a returning date."""
_NORMAL_MAD = 0.6745
_FEWEST_IN_A_SLOT = 3


class Residual(NamedTuple):
    expected: Values
    score: Values
    """The residual in robust deviations; 0 where unknown."""
    deseasonalised: Values


def robust_residual(
    target: Values, drivers: Float[np.ndarray, "periods drivers"], slots: Int[np.ndarray, " periods"]
) -> Residual:
    """From a running median, a median for each slot of the season, and a robust regression on the drivers."""
    from scipy.ndimage import median_filter

    in_logs = np.nanmin(target) >= 0 and np.nanmax(target) > 0
    added = lift(target, LIFT)
    values = pd.Series(np.log(target + added) if in_logs else target).interpolate(limit_direction="both").to_numpy()
    window = min(max(57, 2 * len(np.unique(slots)) + 1), len(values) // 2 * 2 - 1)
    level, explained = median_filter(values, window, mode="mirror"), np.zeros_like(values)
    for _ in range(2):
        season = _by_slot(values - level - explained, slots)
        explained = _robust_fit(drivers, values - level - season)
        level = median_filter(values - season - explained, window, mode="mirror")
    fitted = level + season + explained
    misses = np.abs(values - fitted)
    # Quiet hours are noisier in logs. The upper quartile serves where most residuals are exactly zero.
    spread = np.maximum(_by_slot(misses, slots), max(np.median(misses), np.quantile(misses, 0.75) / 1.7)) / _NORMAL_MAD
    # A slot that was seen once or twice has no usual value to differ from.
    can_be_judged = np.isfinite(target) & (np.bincount(slots)[slots] >= _FEWEST_IN_A_SLOT)
    score = np.where(can_be_judged, (values - fitted) / np.maximum(spread, 1e-9), 0.0)
    return Residual(np.exp(fitted) - added if in_logs else fitted, score, values - season - explained)


def _by_slot(values: Values, slots: Int[np.ndarray, " periods"]) -> Values:
    """Each slot's median; the common one for a slot seen too seldom."""
    groups = pd.Series(values).groupby(slots)
    return np.where(groups.transform("size") >= _FEWEST_IN_A_SLOT, groups.transform("median"), np.median(values))


def _robust_fit(drivers: Float[np.ndarray, "periods drivers"], values: Values) -> Values:
    """Least absolute errors, by reweighted least squares."""
    if not drivers.shape[1]:
        return np.zeros_like(values)
    centred = drivers - np.median(drivers, axis=0)
    columns = np.column_stack([np.ones(len(values)), centred / np.maximum(centred.std(axis=0), 1e-300)])
    weight = np.ones(len(values))
    for _ in range(4):
        weighted = columns.T * weight
        fitted = columns @ np.linalg.lstsq(weighted @ columns, weighted @ values, rcond=None)[0]
        misses = np.abs(values - fitted)
        weight = 1 / np.maximum(misses, np.median(misses) + 1e-12)
    return fitted
