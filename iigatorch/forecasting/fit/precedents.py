"""The chance that a shift lasts, from its age and from how such upsets ended before.

An upset lasts with the prior chance π. One that will pass survives to its k-th period with the chance S(k), so

    p₀ = π / (π + (1 − π)·S(k)),        S(k) = 1 / (1 + ((k − 1)/τ)^a)

Of the earlier upsets in the same direction that grew as old, n were seen and m lasted. The siblings' update p₀, and the
series' own update the result, each by p ← (m + c·p)/(n + c).
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.upsets import Shift
from iigatorch.series.calendar import Calendar

# π, τ and a. They give chances of 0.2, 0.45 and 0.8 in the first three periods.
_LASTING, _USUAL_LENGTH, _STEEPNESS = 0.2, 0.75, 2.8
# c, for the siblings' upsets and for the series' own.
_WEIGHT_AGAINST_SIBLINGS, _WEIGHT_AGAINST_OWN = 3.0, 1.0


class _Precedents(NamedTuple):
    """Of one direction, with lengths in periods."""

    passed: Float[np.ndarray, " passed"]
    lasted: Float[np.ndarray, " lasted"]
    """The shifts that are settled by their age alone."""

    def counts(self, age: int) -> Float[np.ndarray, " 2"]:
        """m and n. An upset that passed a little sooner counts in part."""
        passed = (np.minimum((self.passed - 1) / (age - 1), 1) ** 2).sum() if age > 1 else len(self.passed)
        return (self.lasted > age).sum() + np.array([0, passed])


def with_chances(histories: Sequence[Series], calendar: Calendar) -> list[Series]:
    """Of histories that end in the same period. A shift that most of them have is one event."""
    if not any(one.upsets.shifts for one in histories):
        return list(histories)
    own = {is_fall: [_precedents(one, is_fall, calendar) for one in histories] for is_fall in (False, True)}
    everyone = {
        is_fall: _Precedents(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
        for is_fall, found in own.items()
    }
    events = Counter((len(one.target) - shift.start, shift.is_fall) for one in histories for shift in one.upsets.shifts)
    in_table = {(age, is_fall): everyone[is_fall].counts(age) for age, is_fall in events}

    def judged(row: int, shift: Shift) -> Shift:
        if shift.is_shared:
            return shift
        age = len(histories[row].target) - shift.start
        counts, chance = own[shift.is_fall][row].counts(age), _by_age(age, shift, calendar)
        siblings = in_table[age, shift.is_fall] - counts
        for (lasted, seen), weight in ((siblings, _WEIGHT_AGAINST_SIBLINGS), (counts, _WEIGHT_AGAINST_OWN)):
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


def _precedents(history: Series, is_fall: bool, calendar: Calendar) -> _Precedents:
    upsets, length = history.upsets, len(history.target)
    places = upsets.places[(history.target[upsets.places] < upsets.expected) == is_fall]
    ends = np.flatnonzero(np.diff(places, append=length + 1) > 1)
    passed = np.diff(ends, prepend=-1)[places[ends] < length - 1]
    aged = (shift._replace(lasting=_by_age(length - shift.start, shift, calendar)) for shift in upsets.shifts)
    lasted = [shift for shift in aged if shift.is_fall == is_fall and shift.is_notable and shift.is_settled]
    return _Precedents(passed, np.array([length - shift.start for shift in lasted]))
