"""The chance that a shift lasts, from its age and from how such upsets ended before.

An upset lasts with the prior chance π. One that will pass survives to its k-th period with the chance S(k), so

    p₀ = π / (π + (1 − π)·S(k)),        S(k) = 1 / (1 + ((k − 1)/τ)^a)

Of the earlier upsets in the same direction that grew as old and half as large, n were seen and m lasted. The siblings'
update p₀, and the series' own update the result, each by p ← (m + c·p)/(n + c).
"""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.upsets import Shift, Values
from iigatorch.forecasting.models.residual import NOTABLE, robust_residual
from iigatorch.series.calendar import Calendar
from iigatorch.series.runs import runs_of

# π, τ and a. They give chances of 0.2, 0.45 and 0.8 in the first three periods.
_LASTING, _USUAL_LENGTH, _STEEPNESS = 0.2, 0.75, 2.8
# c, for the siblings' upsets and for the series' own.
_WEIGHT_AGAINST_SIBLINGS, _WEIGHT_AGAINST_OWN = 3.0, 1.0
_MOST_SIBLINGS = 128
# A season's pattern is taken out of a history that has so many of them.
_FEWEST_SEASONS = 3


class _Precedents(NamedTuple):
    row: Int[np.ndarray, " upsets"]
    length: Int[np.ndarray, " upsets"]
    size: Float[np.ndarray, " upsets"]
    """Negative for a fall."""
    lasted: Bool[np.ndarray, " upsets"]

    def counts(self, age: int, size: float, is_counted: Bool[np.ndarray, " upsets"]) -> tuple[float, float]:
        """m and n. An upset that passed a little sooner counts in part."""
        is_alike = is_counted & (2 * self.size * size >= size**2)
        lengths = self.length[is_alike & ~self.lasted]
        passed = (np.minimum((lengths - 1) / (age - 1), 1) ** 2).sum() if age > 1 else len(lengths)
        lasted = (is_alike & self.lasted & (self.length > age)).sum()
        return lasted, lasted + passed


def with_chances(histories: Sequence[Series], calendar: Calendar, season: int) -> list[Series]:
    """Of histories that end in the same period. A shift that most of them have is one event."""
    if not any(one.upsets.shifts for one in histories):
        return list(histories)
    precedents_of = functools.cache(lambda row: _precedents(row, histories[row], calendar, season))
    sample = map(precedents_of, range(0, len(histories), 1 + len(histories) // _MOST_SIBLINGS))
    in_table = _Precedents(*map(np.concatenate, zip(*sample, strict=True)))
    events = Counter((len(one.target) - shift.start, shift.is_fall) for one in histories for shift in one.upsets.shifts)

    def judged(row: int, shift: Shift) -> Shift:
        if shift.is_shared:
            return shift
        target, own = histories[row].target, precedents_of(row)
        age, size = len(target) - shift.start, _size_of(shift, target)
        chance = _by_age(age, shift, calendar)
        for (lasted, seen), weight in (
            (in_table.counts(age, size, in_table.row != row), _WEIGHT_AGAINST_SIBLINGS),
            (own.counts(age, size, own.row == row), _WEIGHT_AGAINST_OWN),
        ):
            chance = (lasted + weight * chance) / (seen + weight)
        return shift._replace(lasting=chance, is_shared=2 * events[age, shift.is_fall] > len(histories) > 1)

    return [
        replace(one, upsets=replace(one.upsets, shifts=tuple(judged(row, shift) for shift in one.upsets.shifts)))
        for row, one in enumerate(histories)
    ]


def _by_age(age: int, shift: Shift, calendar: Calendar) -> float:
    """p₀. Hours count in days. Shops close and stock runs out for days on end, so such zeros count in weeks."""
    week = calendar.periods_per_week
    unit = 1 if not week else week if shift.ratio == 0 else max(1, week / 7)
    survival = 1 / (1 + (max(0, age / unit - 1) / _USUAL_LENGTH) ** _STEEPNESS)
    return _LASTING / (_LASTING + (1 - _LASTING) * survival)


def _precedents(row: int, history: Series, calendar: Calendar, season: int) -> _Precedents:
    """Those that lasted are the shifts that their age alone has settled."""
    target, found = history.target, []
    for shift in history.upsets.shifts:
        age = len(target) - shift.start
        if shift.is_notable and shift._replace(lasting=_by_age(age, shift, calendar)).is_settled:
            found.append((age, _size_of(shift, target), True))
    sizes = _departures(history, season)
    for sign in (1, -1):
        for start, end in zip(*runs_of(sign * sizes > 0), strict=True):
            if end < len(target):
                found.append((end - start, sizes[start:end].mean(), False))
    length, size, lasted = np.reshape(found, (-1, 3)).T
    return _Precedents(np.full(len(found), row), length.astype(int), size, lasted > 0)


def _departures(history: Series, season: int) -> Values:
    """The size of each period that stands out, and 0 for the others.

    The odd periods alone would not do: surges that keep coming are not discounted, and they are the best precedents.
    """
    upsets, periods = history.upsets, np.arange(len(history.target))
    expected = upsets.dense(len(periods))
    in_season = np.where(upsets.in_season(periods) < 1, np.nan, history.target)
    if np.isfinite(in_season).sum() > _FEWEST_SEASONS:
        slots = periods % (season if len(periods) >= _FEWEST_SEASONS * season else 1)
        residual = robust_residual(in_season, history.drivers, slots)
        expected = np.where(np.isnan(expected) & (np.abs(residual.score) > NOTABLE), residual.expected, expected)
    return _size(history.target, expected)


def _size_of(shift: Shift, target: Values) -> float:
    if not shift.offset:
        return float(_size(shift.ratio, 1.0))
    actual = np.nanmean(target[shift.start :])
    return float(_size(actual, actual - shift.offset))


def _size(actual: np.ndarray | float, expected: np.ndarray | float) -> np.ndarray:
    """The difference over the larger of the two, so a doubling is as large as a halving. 0 where one is unknown."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((actual - expected) / np.maximum(np.abs(actual), np.abs(expected)))
