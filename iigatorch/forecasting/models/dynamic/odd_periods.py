"""The odd periods of a long history: spikes in its robust residual, and closures."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from iigatorch.forecasting.data.panel import Values
from iigatorch.forecasting.models.dynamic.residual import NOTABLE, ODD, Residual, bridged
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros


def expected_values(
    target: Values, residual_of: Callable[[], Residual], is_special: Bool[np.ndarray, " periods"], day: int
) -> Values:
    """What each odd period would have been, and NaN for the others. `day` is the periods in one."""
    closed = _long_closures(target, day)
    if mostly_zeros(target[~closed], SPARSE_SHARE):
        return np.full_like(target, np.nan)
    residual = residual_of()
    is_odd = (np.abs(residual.score) > ODD) & ~is_special
    is_odd[_start_of_final_shift(residual.score, day) :] = False
    # Nor can the median follow the first rise of a launch.
    is_odd[: len(target) - _start_of_final_shift(residual.score[::-1], day)] = False
    expected = np.where(is_odd, residual.expected, np.nan)
    if closed.any():
        expected[closed] = bridged(np.where(target == 0, np.nan, residual.expected))[closed]
    return expected


def _start_of_final_shift(score: Values, day: int) -> int:
    """Where the run at the end starts in which most periods are notably high, or notably low, if it is longer than
    two days. The running median has not yet followed it, but it may well last."""
    for sign in (1, -1):
        backwards = sign * score[::-1] > NOTABLE
        lead = np.cumsum(np.where(backwards, 1, -1))
        length = int(lead.argmax()) + 1
        if length > 2 * day and backwards[: 2 * day].any() and lead.max() > 0:
            return len(score) - length
    return len(score)


def _long_closures(target: Values, day: int) -> Bool[np.ndarray, " periods"]:
    """Runs of zeros of a week or more that have ended, in a series that otherwise seldom has one."""
    is_zero = target == 0
    runs = np.cumsum(np.diff(is_zero, prepend=False))
    closed = is_zero & (np.bincount(runs)[runs] >= 7 * day) & (runs < runs[-1])
    return np.zeros_like(closed) if mostly_zeros(target[~closed], SPARSE_SHARE / 5) else closed
