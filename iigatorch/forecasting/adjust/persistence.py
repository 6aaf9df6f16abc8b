"""The chance that a shift lasts, from its age and from how earlier episodes like it ended.

An episode is a run of periods that stand out. It lasts with the prior chance π. One that will pass is still going in
its k-th period with the chance S(k), so

    p₀ = π / (π + (1 − π)·S(k)),        S(k) = 1 / (1 + ((k − 1)/τ)^a)

Of the earlier episodes in the same direction that grew as old and half as large, n were seen and m lasted. Those of the
other series update p₀, and the series' own update the result, each by p ← (m + c·p)/(n + c). A year without a sale
needs no such update: whatever else has passed, the item has ended.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.anomalies import Shift, Values
from iigatorch.forecasting.data.windows import ByPeriod, Objects, Windows
from iigatorch.series.runs import runs_of
from iigatorch.series.time.calendar import Calendar

Episodes = Float[np.ndarray, "episodes 3"]
"""The length, the size (negative for a fall), and 1 if it lasted."""
# π, τ and a. They give chances of 0.2, 0.45 and 0.8 in the first three periods.
_LASTING, _USUAL_LENGTH, _STEEPNESS = 0.2, 0.75, 2.8
# c, for the other series' episodes and for the series' own.
_WEIGHT_AGAINST_OTHERS, _WEIGHT_AGAINST_OWN = 3.0, 1.0
_MOST_OTHERS = 128


def episodes_of(windows: Windows, anomalies: Objects, expected: ByPeriod) -> Objects:
    """Each window's. `expected` is NaN where a period does not stand out.

    The outliers alone would not do: surges that keep coming stay in the history, and they say most of the next one.
    """
    rows, periods = np.nonzero(np.isfinite(expected))
    sizes = np.zeros((len(windows), expected.shape[1] + 1))
    sizes[rows, periods] = _size(windows.target[rows, periods], expected[rows, periods])
    starts, ends = np.hstack([runs_of(sizes.ravel() > 0), runs_of(sizes.ravel() < 0)])
    sums = np.add.reduceat(sizes.ravel(), np.column_stack([starts, ends]).ravel())[::2]
    table = np.column_stack([ends - starts, sums / (ends - starts), np.zeros(len(starts))])
    owners, stops = np.divmod(ends, sizes.shape[1])
    passed = np.flatnonzero(stops < windows.lengths[owners])
    passed = passed[np.argsort(owners[passed], kind="stable")]
    parts = np.split(table[passed], np.searchsorted(owners[passed], np.arange(1, len(windows))))
    found = np.fromiter(parts, object, len(windows))
    for row in np.flatnonzero(anomalies).tolist():
        for shift in anomalies[row].shifts:
            age = windows.lengths[row] - shift.start
            # Those that lasted are the shifts that their age alone has settled.
            if shift.is_notable and shift._replace(lasting=_by_age(age, shift, windows.calendar)).is_settled:
                found[row] = np.vstack([found[row], [age, _size_of(shift, windows.history(row)), 1]])
    return found


def with_chances(targets: list[Values], anomalies: Objects, episodes: Objects, calendar: Calendar) -> Objects:
    """The anomalies of histories that end in the same period. A shift that most of them have is one event."""
    shifts = [(row, shift) for row, own in enumerate(anomalies) for shift in own.shifts]
    if not shifts:
        return anomalies
    sample = np.arange(0, len(targets), 1 + len(targets) // _MOST_OTHERS)
    of_sample = np.concatenate(episodes[sample])
    owners = sample.repeat(list(map(len, episodes[sample])))
    events = Counter((len(targets[row]) - shift.start, shift.is_fall) for row, shift in shifts)
    year = calendar.periods_per_year(calendar.season_length) or np.inf

    def judged(row: int, shift: Shift) -> Shift:
        if shift.is_common:
            return shift
        age = len(targets[row]) - shift.start
        size = _size_of(shift, targets[row])
        chance = _by_age(age, shift, calendar)
        if shift.ratio or age < year:
            chance = _updated(chance, _WEIGHT_AGAINST_OTHERS, of_sample[owners != row], age, size)
            chance = _updated(chance, _WEIGHT_AGAINST_OWN, episodes[row], age, size)
        return shift._replace(lasting=chance, is_common=2 * events[age, shift.is_fall] > len(targets) > 1)

    found = anomalies.copy()
    for row in dict(shifts):
        found[row] = replace(anomalies[row], shifts=tuple(judged(row, shift) for shift in anomalies[row].shifts))
    return found


def _updated(chance: float, weight: float, episodes: Episodes, age: int, size: float) -> float:
    """An episode that passed a little sooner than this age counts in part."""
    lengths, _, has_lasted = episodes[2 * episodes[:, 1] * size >= size**2].T
    passed = lengths[has_lasted == 0]
    passing = (np.minimum((passed - 1) / (age - 1), 1) ** 2).sum() if age > 1 else len(passed)
    lasting = (has_lasted * (lengths > age)).sum()
    return float((lasting + weight * chance) / (lasting + passing + weight))


def _by_age(age: int, shift: Shift, calendar: Calendar) -> float:
    """p₀. Hours count in days. Shops close and stock runs out for days on end, so such zeros count in weeks."""
    week = calendar.periods_per_week
    unit = 1 if not week else week if shift.ratio == 0 else max(1, week / 7)
    survival = 1 / (1 + (max(0, age / unit - 1) / _USUAL_LENGTH) ** _STEEPNESS)
    return _LASTING / (_LASTING + (1 - _LASTING) * survival)


def _size_of(shift: Shift, target: Values) -> float:
    if not shift.offset:
        return float(_size(shift.ratio, 1.0))
    actual = np.nanmean(target[shift.start :])
    return float(_size(actual, actual - shift.offset))


def _size(actual: np.ndarray | float, expected: np.ndarray | float) -> np.ndarray:
    """The difference over the larger of the two, so a doubling is as large as a halving. 0 where one is unknown."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((actual - expected) / np.maximum(np.abs(actual), np.abs(expected)))
