"""The series that count towards totals, with their histories on one calendar."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import listing, quoted, warn
from iigatorch.forecasting.data.future import Future, futures, up_to
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.subtotals import subtotals
from iigatorch.forecasting.rules import LedgerRules
from iigatorch.series.calendar import Ordinals
from iigatorch.series.times import labels


@dataclass(frozen=True)
class Ledger:
    """Its columns are consecutive periods, from the first of any history to the last that is forecast."""

    panel: Panel
    requests: dict[int, Future]
    """Of the series that count, each up to the last column."""
    ordinals: Ordinals
    asked: Int[np.ndarray, " periods"]
    """The columns of the horizon."""

    @classmethod
    def of(
        cls, panel: Panel, future: pd.DataFrame | None, horizon: int | None, usual_horizon: int, rules: LedgerRules
    ) -> "Ledger":
        """The horizon is the one that most of the current series have."""
        calendar, own = panel.calendar, futures(panel, future, horizon, usual_horizon)
        first = min(series.start for series in panel)
        ends = calendar.positions(panel.next_ordinals, first)
        columns = {index: ends[index] + request.steps for index, request in own.items()}
        current = _current(panel, ends, list(own), rules.most_early)
        spans = Counter((columns[index][0], columns[index][-1]) for index in current)
        span = max(spans, key=lambda span: (spans[span], span))
        usual = {index for index in current if (columns[index][0], columns[index][-1]) == span}
        asked = np.unique(np.concatenate([columns[index] for index in usual]))
        ordinals = first + calendar.step * np.arange(asked[-1] + 1)
        # A series with a plan has not ended, however long ago its last sale was.
        planned = [i for i in own if (future is not None or len(panel[i].planned)) and columns[i][-1] >= asked[0]]
        counted = sorted({*current, *planned})
        if ended := sorted(own.keys() - counted):
            last = labels(calendar.times(panel.next_ordinals[ended] - calendar.step))
            named = (f'"{panel.labels[index]}" ({time})' for index, time in zip(ended, last, strict=True))
            warn(f"Left out of the totals, because they ended before the others: {listing(named, 5)}.")
        counted = _without_subtotals(panel, counted, ends, rules)
        if moved := [panel.labels[i] for i in counted if i not in usual and panel.closed is None]:
            warn(f"The totals take {quoted(moved, 5)} over the same periods as the rest, though their own differ.")
        lengths = {index: max(1, len(ordinals) - ends[index]) for index in counted}
        return cls(panel, up_to(panel, future, lengths), ordinals, asked)

    @cached_property
    def series(self) -> Int[np.ndarray, " series"]:
        """Places in the panel."""
        return np.array(list(self.requests))

    @cached_property
    def ends(self) -> Int[np.ndarray, " series"]:
        """Each series' first column to forecast."""
        return self.panel.calendar.positions(self.panel.next_ordinals[self.series], self.ordinals[0])

    @cached_property
    def starts(self) -> Int[np.ndarray, " series"]:
        return self.ends - self.panel.lengths[self.series]

    @cached_property
    def is_past(self) -> Bool[np.ndarray, "series columns"]:
        return np.arange(len(self.ordinals)) < self.ends[:, None]

    @cached_property
    def occurrences(self) -> Int[np.ndarray, "series columns"]:
        """How often each period counts: not before a launch or while closed, and twice when the clocks go back."""
        calendar, closed = self.panel.calendar, self.panel.closed
        found = (np.arange(len(self.ordinals)) >= self.starts[:, None]) * calendar.occurrences(self.ordinals)
        if closed is not None:
            found *= ~closed[self.series][:, calendar.slots(self.ordinals) % closed.shape[1]]
        return found.astype(np.int8)

    @cached_property
    def is_unknown(self) -> Bool[np.ndarray, "series columns"]:
        return np.isnan(self._recorded) & (self.occurrences > 0)

    @cached_property
    def actual(self) -> Float[np.ndarray, "series columns"]:
        """With a line across unknown values, and zero outside each history."""
        values, columns = self._recorded.copy(), np.arange(len(self.ordinals))
        for row in np.flatnonzero(np.isnan(values).any(axis=1)):
            known = np.isfinite(values[row]) & self.is_past[row] & (columns >= self.starts[row])
            gaps = np.isnan(values[row])
            values[row, gaps] = np.interp(columns[gaps], columns[known], values[row, known]) if known.any() else 0.0
        return values * self.occurrences

    @cached_property
    def _recorded(self) -> Float[np.ndarray, "series columns"]:
        return _histories(self.panel, self.series, self.ends, 0, len(self.ordinals))


def _current(panel: Panel, ends: Int[np.ndarray, " all_series"], series: list[int], most_early: int) -> list[int]:
    """Those that run up to the usual end, give or take a late report: a period, or a week of days or hours.

    A few series that are ahead of the rest do not make the others late.
    """
    calendar = panel.calendar
    grace = calendar.periods_per_week or 1
    own = ends[series]
    latest = Counter(own[own >= own.max() - most_early * grace].tolist())
    usual = max(latest, key=lambda end: (latest[end], end))
    return [index for index in series if ends[index] >= usual - grace]


def _without_subtotals(
    panel: Panel, series: list[int], ends: Int[np.ndarray, " all_series"], rules: LedgerRules
) -> list[int]:
    if len(panel) < 3 or panel.is_rate:
        return series
    end = int(ends[series].min())
    values = _histories(panel, np.arange(len(panel)), ends, max(0, end - rules.compared_periods), end)
    is_sum = subtotals(values, panel.keys, panel.is_named_total, rules)
    # A plan for the subtotals alone counts nothing twice.
    if not is_sum[series].any() or is_sum[series].all():
        return series
    names = quoted((panel.labels[index] for index in series if is_sum[index]), 5)
    warn(f"Left out of the totals, because each is the sum of other series: {names}.")
    return [index for index in series if not is_sum[index]]


def _histories(
    panel: Panel, series: Int[np.ndarray, " series"], ends: Int[np.ndarray, " series"], first: int, stop: int
) -> Float[np.ndarray, "series columns"]:
    """The columns from `first` up to `stop`. Zero outside each history, and NaN where it is unknown."""
    starts, splits, _ = panel.extents[series].T[..., None]
    rows = splits - ends[:, None] + np.arange(first, stop)
    return np.where((starts <= rows) & (rows < splits), panel.values[rows.clip(starts, splits - 1), 0], 0.0)
