"""Anomalies that are one event in most series, such as a part-filled month. In no single series need it stand out.

They are looked for in an index. The series are dealt into a few groups, each series divided by its own mean, and the
index moves as the median group's sum does. So one series cannot move it, and sparse ones add up to something.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.adjust.cleaning import Detector, clean
from iigatorch.forecasting.adjust.persistence import with_chances
from iigatorch.forecasting.adjust.rowwise import ending_together
from iigatorch.forecasting.data.anomalies import NO_ANOMALIES, Anomalies, Shift, Values
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.windows import Windows
from iigatorch.series.runs import padded, runs_of

_FEWEST_SERIES, _MOST_SERIES, _GROUPS = 3, 1000, 5
_MOST_ZEROS = 0.05
# An outlier's expected value follows from the series' share of the index in so many periods on either side.
_REACH = 12


class CommonAnomalies(NamedTuple):
    """Of the index of the histories that end at one origin."""

    usual: Values
    """The index without them."""
    expected: Values
    """NaN for an ordinary period."""
    shifts: tuple[Shift, ...]

    def in_history(self, target: Values) -> Anomalies:
        """As the anomalies of one of those histories."""
        if (target < 0).any():
            return NO_ANOMALIES
        lag = len(self.usual) - len(target)
        shifts = tuple(shift._replace(start=shift.start - lag) for shift in self.shifts if shift.start > lag)
        expected = _latest(self.expected, len(target))
        starts, ends = runs_of(np.isfinite(expected))
        # Running sums of the series and of the index, over the periods in which both are ordinary.
        both = np.zeros((2, 1 + len(target)))
        both[:, 1:] = target, _latest(self.usual, len(target))
        sums = np.where(np.isfinite(both).all(axis=0), both, 0).cumsum(axis=1)
        near, of_index = sums[:, np.minimum(ends + _REACH, len(target))] - sums[:, np.maximum(starts - _REACH, 0)]
        expected[np.isfinite(expected)] *= (near / np.where(of_index > 0, of_index, np.nan)).repeat(ends - starts)
        return NO_ANOMALIES.revised(np.where(np.isfinite(target), expected, np.nan), shifts)


class _Index(NamedTuple):
    values: Values
    drivers: Float[np.ndarray, "periods drivers"]
    """The mean of the series'."""
    start: float


def common_anomalies(folds: Folds, season_length: int, detect: Detector) -> dict[int, CommonAnomalies]:
    """By origin, for those that have any."""
    indices = {}
    for origin, rows in folds.by_origin.items():
        if len(rows) >= _FEWEST_SERIES:
            sample = folds.take(rows[:: 1 + len(rows) // _MOST_SERIES]).at(origin).windows()
            if index := _index_of(sample):
                indices[origin] = index
    if not indices:
        return {}
    values, drivers, starts = zip(*indices.values(), strict=True)
    windows = sample.alone(padded(values, np.nan), np.array(list(map(len, values))), np.array(starts))
    windows = replace(windows, drivers=padded(drivers, 0.0))
    anomalies, episodes = clean(windows, windows.anomalies, season_length, detect)
    found = {}
    for row, (origin, index) in enumerate(indices.items()):
        (own,) = with_chances([index.values], anomalies[[row]], episodes[[row]], folds.calendar)
        # A settled shift has moved each series by an amount of its own.
        shifts = tuple(shift._replace(is_common=True) for shift in own.shifts if not shift.is_settled)
        if shifts or len(own.places):
            found[origin] = CommonAnomalies(own.removed_from(index.values), own.dense(len(index.values)), shifts)
    return found


def _index_of(windows: Windows) -> _Index | None:
    """Of histories that end in the same period, as far back as a few of them run."""
    rows = np.flatnonzero(~(windows.target < 0).any(axis=1) & (windows.target > 0).any(axis=1))
    if len(rows) < _FEWEST_SERIES:
        return None
    windows = windows.take(rows)
    periods = np.sort(windows.lengths)[-_FEWEST_SERIES]
    values = ending_together(windows.target, windows.lengths)[:, -periods:]
    values /= np.nanmean(windows.target, axis=1, keepdims=True)
    running = (np.arange(periods, 0, -1) <= windows.lengths[:, None]).sum(axis=0)
    is_known = 2 * np.isfinite(values).sum(axis=0) >= running
    is_linked = is_known & (values > 0).any(axis=0)
    if is_linked.sum() < 2 or (changes := _median_changes(values[:, is_linked])) is None:
        return None
    index = np.where(is_known, 0.0, np.nan)
    index[is_linked] = np.exp(np.r_[0, changes.cumsum()])
    drivers = np.nansum(ending_together(windows.drivers, windows.lengths)[:, -periods:], axis=0)
    return _Index(index, drivers / running[:, None], windows.ends[0] - windows.calendar.step * periods)


def _median_changes(values: Float[np.ndarray, "series periods"]) -> Float[np.ndarray, " changes"] | None:
    """In logs. Each change is that of the series which are known on both sides of it. None if the groups' sums
    are too sparse to have logarithms."""
    is_known = np.isfinite(np.diff(values))
    groups = np.arange(len(values)) % min(_GROUPS, len(values))
    members = (groups == np.unique(groups)[:, None]).astype(float)
    before = members @ np.where(is_known, values[:, :-1], 0.0)
    after = members @ np.where(is_known, values[:, 1:], 0.0)
    if (after[members @ is_known > 0] == 0).sum() > _MOST_ZEROS * after.size:
        return None
    return np.ma.median(np.ma.log(after) - np.ma.log(before), axis=0).filled(0.0)


def _latest(values: Values, length: int) -> Values:
    """A copy of the last so many, with NaN in front if there are fewer."""
    return np.concatenate([np.full(max(0, length - len(values)), np.nan), values[-length:]])
