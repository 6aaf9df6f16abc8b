"""The upsets of a long history: spikes in its robust residual, and shifts in its level.

A shift's size is the mean of its first k periods less that of the w periods before. Such changes are taken all
along the history, and their robust deviation says how large an ordinary one is, whatever the autocorrelation.
"""

import numpy as np
from jaxtyping import Bool

from iigatorch.forecasting.data.upsets import Shift, Values
from iigatorch.forecasting.models.level_changes import comes_each_year, level_changes
from iigatorch.forecasting.models.odd_periods import LEAST_CREDENCE, Proposal, credence
from iigatorch.forecasting.models.residual import NORMAL_MAD, ODD, Residual, start_of_final_run
from iigatorch.series.runs import bridged
from iigatorch.series.zeros import LIFT, lift

# w, in weeks of days or hours, and in other periods.
_WEEKS_COMPARED, _PERIODS_COMPARED = 4, 8
# Ordinary changes follow Student's t with these degrees of freedom. A shift's size is far less certain beforehand,
# which costs it this much log evidence.
_FREEDOM, _OCCAM = 20.0, 2.65
# An older shift must be so many deviations, and this share of it must come within a quarter of w.
_STEP, _SUDDEN = 8.0, 0.7
_MOST_STEPS = 4


def proposal_for(target: Values, residual: Residual, week: int, year: float) -> Proposal:
    """`week` and `year` are the periods in one, or 0."""
    day = max(1, week // 7)
    is_odd = np.abs(residual.score) > ODD
    # Whether the last run will pass is for a shift to say. Zeros have no ratio to undo, and stay odd.
    final = start_of_final_run(residual.score, 0)
    is_odd[final:] &= not np.nan_to_num(target[final:]).any()
    # Nor can the median follow the first rise of a launch.
    is_odd[: len(target) - start_of_final_run(residual.score[::-1], 2 * day)] = False
    shifts = _shifts(target, residual, is_odd, day, _WEEKS_COMPARED * week // day or _PERIODS_COMPARED, year / day)
    for shift in shifts:
        # The running median cuts the corner of a step.
        is_odd[shift.start :] &= np.abs(residual.score[shift.start :] - np.median(residual.score[shift.start :])) > ODD
    return Proposal(np.where(is_odd | np.isnan(target), residual.expected, np.nan), shifts)


def _shifts(
    target: Values, residual: Residual, is_apart: Bool[np.ndarray, " periods"], day: int, window: int, year: float
) -> tuple[Shift, ...]:
    """Older steps, and then one among the last periods. Hours count as days, back from the end."""
    count, is_unknown, found = len(target) // day, is_apart | np.isnan(target), []
    if count < 2 * window or is_unknown.all():
        return ()
    # Other years are compared with their peaks left in.
    level, with_peaks = (
        values[-count * day :].reshape(count, day).mean(axis=1)
        for values in (bridged(np.where(is_unknown, np.nan, residual.deseasonalised)), residual.deseasonalised)
    )
    for _ in range(_MOST_STEPS):
        if not (step := _step(level, with_peaks, window, year)):
            break
        found.append(step)
        level[step[0] :] -= step[1]
    if ending := _ending(level, with_peaks, window, year):
        found.append(ending)
    shifts = []
    for place, size, weight in found:
        start = len(target) - (count - place) * day
        actual, added = target[start : start + window * day], lift(target, LIFT)
        if np.nanmin(target) < 0:
            shifts.append(Shift(start, offset=size, credence=weight))
        elif (actual > 0).any() and (usual := np.nansum((actual + added) * np.exp(-size) - added)) > 0:
            shifts.append(Shift(start, float(np.nansum(actual) / usual), credence=weight))
    return tuple(shifts)


def _step(level: Values, with_peaks: Values, window: int, year: float) -> tuple[int, float, float] | None:
    """Its place, its size and its credence."""
    sizes = level_changes(level, window, window)
    place = window + int(np.abs(sizes[window : len(sizes) - window + 1]).argmax())
    size, quarter = float(sizes[place]), window // 4
    is_step = abs(size) > _STEP * _deviation(sizes) and level_changes(level, quarter, quarter)[place] / size > _SUDDEN
    if not is_step or comes_each_year(level_changes(with_peaks, window, window), place, year, window // 8):
        return None
    return place, size, 1.0


def _ending(level: Values, with_peaks: Values, window: int, year: float) -> tuple[int, float, float] | None:
    lengths, measured = np.arange(1, window + 1), np.array([1, window // 4, window])
    sums = np.concatenate([[0], level[: -2 * window - 1 : -1].cumsum()])
    before, latest = (sums[lengths + window] - sums[lengths]) / window, -(-lengths // 4)
    sizes = sums[lengths] / lengths - before
    # One whose last quarter is halfway back has passed already.
    sizes *= (sums[latest] / latest - before) * np.sign(sizes) > np.abs(sizes) / 2
    deviations = [_deviation(level_changes(level, length, window)) for length in measured]
    scores = sizes / np.exp(np.interp(np.log(lengths), np.log(measured), np.log(deviations)))
    # Of the lengths with about the most evidence, the one that fits best.
    fits = sizes**2 * lengths / (lengths + window)
    best = int((fits * (np.abs(scores) >= np.abs(scores).max() / 2)).argmax())
    weight = credence((_FREEDOM + 1) / 2 * np.log1p(scores[best] ** 2 / _FREEDOM) - _OCCAM)
    if weight <= LEAST_CREDENCE:
        return None
    place = len(level) - 1 - best
    if comes_each_year(level_changes(with_peaks, best + 1, window), place, year, window // 8):
        return None
    return place, float(sizes[best]), weight


def _deviation(changes: Values) -> float:
    sizes = np.abs(changes[np.isfinite(changes)])
    return max(float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) / NORMAL_MAD, 1e-9)
