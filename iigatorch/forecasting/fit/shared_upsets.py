"""Upsets that are one event in most series, such as a part-filled month. In no single series need it stand out.

They are looked for in an index. The series are dealt into a few groups, each series divided by its own mean, and the
index moves as the median group's sum does. So one series cannot move it, and sparse ones add up to something.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.upsets import NO_UPSETS, Shift, Upsets, Values
from iigatorch.series.calendar import Calendar
from iigatorch.series.runs import runs_of

_FEWEST_SERIES, _MOST_SERIES, _GROUPS = 3, 1000, 5
_MOST_ZEROS = 0.05
# An odd period's expected value follows from the series' share of the index in so many periods on either side.
_REACH = 12


def index_of(histories: Sequence[Series], calendar: Calendar) -> Series | None:
    """Of histories that end in the same period, as far back as a few of them run. It has their mean drivers."""
    sample = histories[:: 1 + len(histories) // _MOST_SERIES]
    sample = [one for one in sample if not (one.target < 0).any() and (one.target > 0).any()]
    if len(sample) < _FEWEST_SERIES:
        return None
    periods = sorted(len(one.target) for one in sample)[-_FEWEST_SERIES]
    values, drivers = np.full((len(sample), periods), np.nan), np.zeros((periods, sample[0].drivers.shape[1]))
    running = np.zeros(periods)
    for row, one in enumerate(sample):
        own = slice(-min(periods, len(one.target)), None)
        values[row, own] = one.target[own] / np.nanmean(one.target)
        drivers[own] += one.drivers[own]
        running[own] += 1
    known, selling = np.isfinite(values).sum(axis=0), (values > 0).sum(axis=0)
    is_linked = (2 * known >= running) & (selling > 0)
    if is_linked.sum() < 2 or (changes := _median_changes(values[:, is_linked])) is None:
        return None
    index = np.where((2 * known >= running) & (selling == 0), 0.0, np.nan)
    index[is_linked] = np.exp(np.r_[0, changes.cumsum()])
    start = sample[0].start + calendar.step * (len(sample[0].target) - periods)
    return Series(index, drivers / running[:, None], np.empty((0, drivers.shape[1])), start)


def _median_changes(values: Float[np.ndarray, "series periods"]) -> Float[np.ndarray, " changes"] | None:
    """In logs. Each change is that of the series which are known on both sides of it. None if the groups' sums
    are too sparse to have logarithms."""
    is_known, groups = np.isfinite(np.diff(values)), np.arange(len(values)) % min(_GROUPS, len(values))
    members = (groups == np.unique(groups)[:, None]).astype(float)
    before, after = (members @ np.where(is_known, side, 0.0) for side in (values[:, :-1], values[:, 1:]))
    if (after[members @ is_known > 0] == 0).sum() > _MOST_ZEROS * after.size:
        return None
    return np.ma.median(np.ma.log(after) - np.ma.log(before), axis=0).filled(0.0)


def shares_of(histories: Sequence[Series], index: Series, shifts: tuple[Shift, ...]) -> dict[Series, Upsets]:
    """The index's odd periods and these shifts of it, as each history's own."""
    usual, expected = index.upsets.removed_from(index.target), index.upsets.dense(len(index.target))

    def share(target: Values) -> Upsets:
        lag, own = len(index.target) - len(target), _aligned(expected, len(target))
        shifted = tuple(shift._replace(start=shift.start - lag) for shift in shifts if shift.start > lag)
        # Running sums of the series and of the index, over the periods in which both are ordinary.
        both = np.stack([target, _aligned(usual, len(target))])
        sums = np.pad(np.where(np.isfinite(both).all(axis=0), both, 0).cumsum(axis=1), ((0, 0), (1, 0)))
        starts, ends = runs_of(np.isfinite(own))
        near, of_index = sums[:, (ends + _REACH).clip(max=len(target))] - sums[:, (starts - _REACH).clip(min=0)]
        own[np.isfinite(own)] *= (near / np.where(of_index > 0, of_index, np.nan)).repeat(ends - starts)
        return NO_UPSETS.revised(np.where(np.isfinite(target), own, np.nan), shifted)

    return {one: share(one.target) for one in histories if not (one.target < 0).any()}


def _aligned(values: Values, length: int) -> Values:
    """The last so many, with NaN in front if there are fewer."""
    return np.r_[np.full(max(0, length - len(values)), np.nan), values[-length:]]
