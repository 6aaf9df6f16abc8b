"""What is left of each history after its level, its season and its drivers, before any model is fitted.

A running median follows a lasting shift and ignores a spike, so the residual from it needs no parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.adjust.rowwise import Flags, Groups, Table, bridged_rows, quantiles
from iigatorch.series.zeros import LOG_OFFSET

OUTLYING, NOTABLE = 6.0, 3.0
"""In robust deviations: an outlier, and a period that supports a shift or a returning date."""
NORMAL_MAD = 0.6745
FEWEST_PERIODS = 12
"""A history with fewer known values has no residual, and so no outliers."""
_FEWEST_IN_A_SLOT = 3
_SHORTEST_WINDOW = 57
_ROUNDING = 0.5
_ROUNDS, _REWEIGHTINGS = 2, 4


class Residual(NamedTuple):
    expected: Table
    departure: Table
    """The residual in robust deviations; 0 where unknown."""
    deseasonalised: Table
    """In logs, where the history has them. It is bridged across unknown values, and NaN after the end."""
    has_usual_value: Flags
    """A slot of the season that was seen once or twice has none to differ from."""

    @property
    def score(self) -> Table:
        """The departure, where it says something of the period."""
        return self.departure * self.has_usual_value


def robust_residual(
    target: Table,
    lengths: Int[np.ndarray, " rows"],
    drivers: Float[np.ndarray, "rows periods drivers"],
    slots: Int[np.ndarray, "rows periods"],
) -> Residual:
    """From a running median, a median for each slot of the season, and a robust regression on the drivers."""
    past = np.arange(target.shape[1]) < lengths[:, None]
    offsets = log_offsets(target)[:, None]
    in_logs = ~(target < 0).any(axis=1, keepdims=True) & (target > 0).any(axis=1, keepdims=True)
    values = np.log(target + offsets, out=target.copy(), where=in_logs)
    values = np.where(past, bridged_rows(values, past), 0.0)

    by_slot = Groups(slots, past)
    windows = np.maximum(_SHORTEST_WINDOW, 2 * np.count_nonzero(by_slot.sizes, axis=1) + 1)
    running_median = _RunningMedian(np.minimum(windows, lengths // 2 * 2 - 1), lengths)
    level = running_median(values)
    explained = np.zeros_like(values)
    for _ in range(_ROUNDS):
        season = _slot_medians(values - level - explained, by_slot, past)
        if drivers.shape[2]:
            explained = _robust_fit(drivers, values - level - season, past)
        deseasonalised = values - season - explained
        level = running_median(deseasonalised)
    errors = deseasonalised - level

    # Quiet hours are noisier in logs. The upper quartile serves where most errors are exactly zero.
    median, upper_quartile = quantiles(np.abs(errors), past, 0.5, 0.75)
    # A running median follows steady growth exactly, so the usual change from one period to the next is a floor.
    (usual_change,) = quantiles(np.abs(np.diff(deseasonalised)), past[:, 1:], 0.5)
    least = np.maximum.reduce([median, upper_quartile / 1.7, usual_change / np.sqrt(2)])
    spread = np.maximum(_slot_medians(np.abs(errors), by_slot, past), least[:, None]) / NORMAL_MAD
    fitted = values - errors
    np.exp(fitted, out=fitted, where=in_logs)
    # Among a few whole units, most errors may be zero, and one more is still no surprise.
    are_units = in_logs & ~(target % 1 > 0).any(axis=1, keepdims=True)
    spread = np.maximum(spread, np.divide(_ROUNDING, fitted, out=np.zeros_like(fitted), where=are_units))
    return Residual(
        expected=fitted - offsets,
        departure=np.where(np.isfinite(target), errors / np.maximum(spread, 1e-9), 0.0),
        deseasonalised=np.where(past, deseasonalised, np.nan),
        has_usual_value=by_slot.spread(by_slot.sizes >= _FEWEST_IN_A_SLOT),
    )


def log_offsets(target: Table) -> Float[np.ndarray, " rows"]:
    """What to add to each history whose lowest value is zero, so that it has a logarithm."""
    return LOG_OFFSET * np.nanmean(target, axis=1) * (np.nanmin(target, axis=1) == 0)


def opening_run(score: Table) -> Int[np.ndarray, " rows"]:
    """The length of the run at the start in which most periods are notably high, or notably low."""
    found = np.zeros(len(score), dtype=int)
    for sign in (-1, 1):
        lead = np.cumsum(2 * (sign * score > NOTABLE).astype(np.int8) - 1, axis=1, dtype=np.int32)
        found = np.where(lead.max(axis=1) > 0, lead.argmax(axis=1) + 1, found)
    return found


class _RunningMedian:
    """Of each row over its own window, with the row mirrored at both ends."""

    def __init__(self, windows: Int[np.ndarray, " rows"], lengths: Int[np.ndarray, " rows"]) -> None:
        self._windows = windows
        self._reach = windows.max() // 2
        self._last = lengths[:, None] - 1

    def __call__(self, values: Table) -> Table:
        from scipy.ndimage import median_filter

        rows = np.arange(len(values))[:, None]
        beyond = np.arange(1, self._reach + 1)
        mirrored = np.pad(values, ((0, 0), (self._reach, self._reach)), "reflect")
        mirrored[rows, self._reach + self._last + beyond] = values[rows, (self._last - beyond).clip(min=0)]
        for window in np.unique(self._windows):
            # SciPy has a quick way only for one long line.
            chosen = self._windows == window
            mirrored[chosen] = median_filter(mirrored[chosen].ravel(), window).reshape(-1, mirrored.shape[1])
        return mirrored[:, self._reach : self._reach + values.shape[1]]


def _slot_medians(values: Table, by_slot: Groups, past: Flags) -> Table:
    """Each period's slot's median; the row's own for a slot that was seen too seldom."""
    lower, upper = by_slot.neighbours(values, 0.5, 0.5)
    medians = np.where(by_slot.sizes > 0, (lower + upper) / 2, 0.0)
    is_rare = (by_slot.sizes > 0) & (by_slot.sizes < _FEWEST_IN_A_SLOT)
    if is_rare.any():
        medians = np.where(is_rare, quantiles(values, past, 0.5).T, medians)
    return by_slot.spread(medians)


def _robust_fit(
    drivers: Float[np.ndarray, "rows periods drivers"], values: Table, past: Bool[np.ndarray, "rows periods"]
) -> Table:
    """Least absolute errors, by reweighted least squares."""
    moves = (drivers - drivers[:, :1]).transpose(0, 2, 1) * past[:, None]
    sizes = np.sqrt(np.square(moves).mean(axis=2, keepdims=True)).clip(min=1e-300)
    columns = np.concatenate([past[:, None], moves / sizes], axis=1)
    weighted = columns
    for _ in range(_REWEIGHTINGS):
        slopes = np.linalg.pinv(weighted @ columns.mT, hermitian=True, rtol=1e-13) @ (weighted @ values[..., None])
        fitted = (slopes.mT @ columns)[:, 0]
        misses = np.abs(values - fitted)
        weighted = columns / np.maximum(misses, quantiles(misses, past, 0.5).T + 1e-12)[:, None]
    return fitted
