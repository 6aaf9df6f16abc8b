"""Reading anomalies from the robust residual: its spikes are outliers, and sudden moves of its level are shifts.

A shift's size is the mean of its first k periods less that of the w periods before. Such changes are taken all
along the history, and their robust deviation says how large an ordinary one is, whatever the autocorrelation.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.adjust.confirmation import LEAST_CREDENCE, Proposal, credence
from iigatorch.forecasting.adjust.level_changes import comes_each_year, level_changes
from iigatorch.forecasting.adjust.residual import NORMAL_MAD, OUTLYING, Residual, opening_run
from iigatorch.forecasting.adjust.rowwise import Flags, Table, bridged_rows, ending_together, quantiles
from iigatorch.forecasting.data.anomalies import Shift, Values
from iigatorch.forecasting.data.windows import Windows
from iigatorch.series.zeros import LOG_OFFSET, log_offset

# w, in weeks of days or hours, and in other periods.
_WEEKS_COMPARED, _PERIODS_COMPARED = 4, 8
# Ordinary changes follow Student's t with these degrees of freedom. A shift's size is far less certain beforehand,
# which costs it this much log evidence.
_FREEDOM, _OCCAM = 20.0, 2.65
# An older shift must be so many deviations, and this share of it must come within a quarter of w.
_STEP, _SUDDEN = 8.0, 0.7
_MOST_STEPS = 4


class _Move(NamedTuple):
    """Of one row's level."""

    row: int
    place: int
    size: float
    credence: float
    measured: int
    """k"""


def proposals_from(windows: Windows, residual: Residual, year: float) -> dict[int, Proposal]:
    """By row, for those that have any. `year` is the periods in one, or 0."""
    week = windows.calendar.periods_per_week
    day = max(1, week // 7)
    score = residual.score
    opening, closing = runs_at_the_ends(windows, residual)
    # Whether the last run will pass is for a shift to say. Zeros have no ratio to undo, and stay outliers.
    closing &= (closing & (np.abs(windows.target) > 0)).any(axis=1, keepdims=True)
    # Nor can the median follow the first rise of a launch.
    opening &= opening.sum(axis=1, keepdims=True) > 2 * day
    is_outlier = (np.abs(score) > OUTLYING) & ~opening & ~closing
    compared = _WEEKS_COMPARED * week // day or _PERIODS_COMPARED
    shifts = _shifts(windows, residual, is_outlier, day, compared, year / day)

    found = {}
    for row in sorted({*np.flatnonzero(is_outlier.any(axis=1)).tolist(), *shifts, *dict(windows.anomalous)}):
        length = windows.lengths[row]
        for shift in shifts[row]:
            # The running median cuts the corner of a step.
            since = score[row, shift.start : length]
            is_outlier[row, shift.start : length] &= np.abs(since - np.median(since)) > OUTLYING
        is_replaced = is_outlier[row, :length] | np.isnan(windows.history(row))
        found[row] = Proposal(np.where(is_replaced, residual.expected[row, :length], np.nan), tuple(shifts[row]))
    return found


def runs_at_the_ends(windows: Windows, residual: Residual) -> tuple[Flags, Flags]:
    """The periods at the start, and those at the end, of which most are notably high or notably low."""
    score, periods = residual.score, np.arange(windows.target.shape[1])
    closing_run = opening_run(ending_together(score, windows.lengths)[:, ::-1])
    return periods < opening_run(score)[:, None], windows.past & (periods >= (windows.lengths - closing_run)[:, None])


def _shifts(
    windows: Windows, residual: Residual, is_outlier: Flags, day: int, compared: int, year: float
) -> defaultdict[int, list[Shift]]:
    """Older steps, and then one among the last periods. Hours count as days, back from the end."""
    found, is_usable = defaultdict[int, list[Shift]](list), np.isfinite(windows.target) & ~is_outlier
    rows = np.flatnonzero((windows.lengths // day >= 2 * compared) & is_usable.any(axis=1))
    if not len(rows):
        return found
    days = windows.target.shape[1] // day

    def by_day(values: Table) -> Table:
        aligned = ending_together(values[rows], windows.lengths[rows])
        return aligned[:, -days * day :].reshape(len(rows), days, day).mean(axis=2)

    usable = np.where(is_usable, residual.deseasonalised, np.nan)
    level = by_day(bridged_rows(usable, windows.past & is_usable.any(axis=1, keepdims=True)))
    with_peaks = by_day(residual.deseasonalised)

    def is_new(move: _Move) -> bool:
        """Other years are compared with their peaks left in."""
        changes = level_changes(with_peaks[move.row], move.measured, compared)
        return not comes_each_year(changes, move.place, year, compared // 8)

    moves, active = list[_Move](), list(range(len(rows)))
    for _ in range(_MOST_STEPS):
        steps = list(filter(is_new, _steps(level, active, compared)))
        for step in steps:
            level[step.row, step.place :] -= step.size
        moves += steps
        active = [step.row for step in steps]
    for move in [*moves, *filter(is_new, _endings(level, compared))]:
        row = int(rows[move.row])
        start = int(windows.lengths[row] - (days - move.place) * day)
        found[row] += _as_shift(windows.history(row), start, compared * day, move)
    return found


def _as_shift(target: Values, start: int, periods: int, move: _Move) -> list[Shift]:
    """Its ratio is that of its first so many periods. A move to zero has none, and is no shift."""
    if np.nanmin(target) < 0:
        return [Shift(start, offset=move.size, credence=move.credence)]
    actual = target[start : start + periods]
    offset = log_offset(target, LOG_OFFSET)
    usual = np.nansum((actual + offset) * np.exp(-move.size) - offset)
    if not ((actual > 0).any() and usual > 0):
        return []
    return [Shift(start, float(np.nansum(actual) / usual), credence=move.credence)]


def _steps(level: Table, rows: list[int], compared: int) -> Iterator[_Move]:
    """The largest change of each of these rows, if it is large and sudden enough."""
    changes = level_changes(level[rows], compared, compared)
    places = np.nan_to_num(np.abs(changes), nan=-1).argmax(axis=1)
    sizes = changes[np.arange(len(rows)), places]
    for index in np.flatnonzero(np.abs(sizes) > _STEP * _deviation(changes)):
        row, place, size = rows[index], places[index], sizes[index]
        if level_changes(level[row], compared // 4, compared // 4)[place] / size > _SUDDEN:
            yield _Move(row, place, float(size), 1.0, compared)


def _endings(level: Table, compared: int) -> Iterator[_Move]:
    """The likeliest shift in the last periods of each row, however weak, so that a forecast never jumps."""
    lengths = np.arange(1, compared + 1)
    sums = np.pad(level[:, : -2 * compared - 1 : -1].cumsum(axis=1), ((0, 0), (1, 0)))
    before = (sums[:, lengths + compared] - sums[:, lengths]) / compared
    sizes = sums[:, lengths] / lengths - before
    # One whose last quarter is halfway back has passed already.
    quarters = -(-lengths // 4)
    sizes *= (sums[:, quarters] / quarters - before) * np.sign(sizes) > np.abs(sizes) / 2
    # The deviation is measured at three lengths, and follows a line between them in logs.
    measured = [1, compared // 4, compared]
    deviations = np.column_stack([_deviation(level_changes(level, length, compared)) for length in measured])
    between = [np.interp(np.log(lengths), np.log(measured), corner) for corner in np.eye(len(measured))]
    scores = np.abs(sizes) / np.exp(np.log(deviations) @ between)
    # Of the lengths with about the most evidence, the one that fits best.
    fits = sizes**2 * lengths / (lengths + compared)
    best = (fits * (scores >= scores.max(axis=1, keepdims=True) / 2)).argmax(axis=1)
    rows = np.arange(len(level))
    credences = credence((_FREEDOM + 1) / 2 * np.log1p(scores[rows, best] ** 2 / _FREEDOM) - _OCCAM)
    for row in np.flatnonzero(credences > LEAST_CREDENCE).tolist():
        length = best[row] + 1
        yield _Move(row, level.shape[1] - length, float(sizes[row, best[row]]), float(credences[row]), length)


def _deviation(changes: Table) -> Float[np.ndarray, " rows"]:
    return np.maximum(quantiles(np.abs(changes), np.isfinite(changes), 0.5)[0] / NORMAL_MAD, 1e-9)
