"""What is left of a history after its level, its season and its drivers, before any model is fitted.

A running median follows a lasting shift and ignores a spike, so the residual from it needs no parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.data.upsets import Values
from iigatorch.series.runs import bridged
from iigatorch.series.zeros import LIFT, lift

ODD, NOTABLE = 6.0, 3.0
"""In robust deviations: an odd period, and one that supports a shift or a returning date."""
NORMAL_MAD = 0.6745
_FEWEST_IN_A_SLOT = 3


class Residual(NamedTuple):
    expected: Values
    score: Values
    """The residual in robust deviations; 0 where unknown."""
    deseasonalised: Values


class Groups:
    """The periods that have the same label. It does what pandas does, at a tenth of the cost for one history."""

    def __init__(self, labels: np.ndarray) -> None:
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.diff(labels[order], prepend=labels[order[0]] - 1))
        self.labels, self.sizes = labels[order[starts]], np.diff(starts, append=len(labels))
        self.of, self._place = np.empty((2, len(labels)), dtype=int)
        self.of[order] = np.arange(len(starts)).repeat(self.sizes)
        self._place[order] = np.arange(len(labels)) - starts.repeat(self.sizes)

    def neighbours(self, values: Values, below: float, above: float) -> tuple[np.ndarray, np.ndarray]:
        """In each group, the value at or just below one quantile, and that at or just above another."""
        table = np.full((len(self.sizes), self.sizes.max()), np.inf)
        table[self.of, self._place] = values
        table.sort(axis=1)
        rows, last = np.arange(len(table)), self.sizes - 1
        return table[rows, (below * last).astype(int)], table[rows, np.ceil(above * last).astype(int)]


def robust_residual(
    target: Values, drivers: Float[np.ndarray, "periods drivers"], slots: Int[np.ndarray, " periods"]
) -> Residual:
    """From a running median, a median for each slot of the season, and a robust regression on the drivers."""
    from scipy.ndimage import median_filter

    in_logs = np.nanmin(target) >= 0 and np.nanmax(target) > 0
    added = lift(target, LIFT)
    values = bridged(np.log(target + added) if in_logs else target)
    by_slot = Groups(slots)
    window = min(max(57, 2 * len(by_slot.labels) + 1), len(values) // 2 * 2 - 1)
    level, explained = median_filter(values, window, mode="mirror"), np.zeros_like(values)
    for _ in range(2):
        season = _medians(values - level - explained, by_slot)
        explained = _robust_fit(drivers, values - level - season)
        level = median_filter(values - season - explained, window, mode="mirror")
    fitted = level + season + explained
    misses = np.abs(values - fitted)
    # Quiet hours are noisier in logs. The upper quartile serves where most residuals are exactly zero.
    median, upper_quartile = np.interp([0.5, 0.75], np.linspace(0, 1, len(misses)), np.sort(misses))
    # A running median follows steady growth exactly, so the usual change from one period to the next is a floor.
    usual_change = np.median(np.abs(np.diff(values - season - explained))) / np.sqrt(2)
    spread = np.maximum(_medians(misses, by_slot), max(median, upper_quartile / 1.7, usual_change)) / NORMAL_MAD
    # A slot that was seen once or twice has no usual value to differ from.
    can_be_judged = np.isfinite(target) & (by_slot.sizes[by_slot.of] >= _FEWEST_IN_A_SLOT)
    score = np.where(can_be_judged, (values - fitted) / np.maximum(spread, 1e-9), 0.0)
    return Residual(np.exp(fitted) - added if in_logs else fitted, score, values - season - explained)


def start_of_final_run(score: Values, longer_than: int) -> int:
    """Where the run at the end starts in which most periods are notably high, or notably low."""
    for sign in (1, -1):
        lead = np.cumsum(np.where(sign * score[::-1] > NOTABLE, 1, -1))
        if lead.max() > 0 and (length := int(lead.argmax()) + 1) > longer_than:
            return len(score) - length
    return len(score)


def _medians(values: Values, by_slot: Groups) -> Values:
    """Each period's slot's median; the common one for a slot seen too seldom."""
    lower, upper = by_slot.neighbours(values, 0.5, 0.5)
    medians, is_rare = (lower + upper) / 2, by_slot.sizes < _FEWEST_IN_A_SLOT
    if is_rare.any():
        medians[is_rare] = np.median(values)
    return medians[by_slot.of]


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
