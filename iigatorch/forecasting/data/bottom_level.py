"""The series that count towards totals, with their histories on one calendar."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.core.caching import cached_property
from iigatorch.core.errors import Doubt, listing, quoted, warn
from iigatorch.forecasting.data.future import Future, futures, up_to
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.subtotals import subtotals
from iigatorch.forecasting.rules import BottomLevelRules
from iigatorch.series.runs import bridged
from iigatorch.series.time.calendar import Calendar, Ordinals
from iigatorch.series.time.values import labels


@dataclass(frozen=True)
class BottomLevel:
    """Its columns are consecutive periods, from the first of any history to the last that is forecast."""

    panel: Panel
    requests: dict[int, Future]
    """Of the series that count, each up to the last column."""
    ordinals: Ordinals
    asked: Int[np.ndarray, " periods"]
    """The columns of the horizon."""

    @classmethod
    def of(
        cls,
        panel: Panel,
        future: pd.DataFrame | None,
        horizon: int | None,
        usual_horizon: int,
        rules: BottomLevelRules,
        sums: Collection[int],
        say: Callable[[str], None] = warn,
        by: Collection[str] = (),
    ) -> "BottomLevel":
        """The horizon is the one that most of the current series have. `sums` are the table's subtotals.

        Unlike measures all count only if `by`, the columns that the totals keep apart, has theirs.
        """
        calendar, own = panel.calendar, futures(panel, future, horizon, usual_horizon)
        first = panel.first_ordinal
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
            sway = sum(np.nanmean(np.abs(panel[index].target)) for index in ended) / panel.size
            say(Doubt(f"Left out of the totals, because they ended before the others: {listing(named, 5)}.", sway))
        alike = [index for index in counted if not panel.is_another_measure[index]]
        if 0 < len(alike) < len(counted) and panel.measures[0] not in by:
            column, *sales = panel.measures
            others = dict.fromkeys(np.array(panel.column(column), dtype=str)[panel.is_another_measure])
            say(
                f'"{column}" has unlike measures, so the totals are of {quoted(sales)}, without {quoted(others)}. '
                "To forecast only one of them, choose it with data.where or data.target."
            )
            counted = alike
        # A plan for the subtotals alone counts nothing twice.
        if 0 < len(twice := [index for index in counted if index in sums]) < len(counted):
            names = quoted((panel.labels[index] for index in twice), 5)
            say(f"Left out of the totals, because each is the sum of other series: {names}.")
            counted = [index for index in counted if index not in sums]
        if moved := [panel.labels[i] for i in counted if i not in usual and panel.closed is None]:
            say(f"The totals take {quoted(moved, 5)} over the same periods as the rest, though their own differ.")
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
        return np.isnan(self.recorded) & (self.occurrences > 0)

    @cached_property
    def actual(self) -> Float[np.ndarray, "series columns"]:
        """With a line across unknown values, and zero outside each history."""
        values = self.recorded.copy()
        for row in np.flatnonzero(np.isnan(values).any(axis=1)):
            history = values[row, self.starts[row] : self.ends[row]]
            history[:] = bridged(history) if np.isfinite(history).any() else 0.0
        return values * self.occurrences

    def aligned(
        self,
        series: list[int],
        forecasts: Float[np.ndarray, "*variants some horizon"],
        columns: Int[np.ndarray, " columns"],
    ) -> Float[np.ndarray, "*variants some columns"]:
        """These series' forecasts, each from its own end, as they count in these columns."""
        rows = np.searchsorted(self.series, series)
        steps = columns - self.ends[rows, None]
        found = forecasts[..., np.arange(len(rows))[:, None], steps.clip(0)]
        return found * (steps >= 0) * self.occurrences[rows][:, columns]

    @cached_property
    def recorded(self) -> Float[np.ndarray, "series columns"]:
        """NaN where unknown, and zero outside each history."""
        return aligned_values(self.panel, self.series, self.ends, 0, len(self.ordinals))


def _current(panel: Panel, ends: Int[np.ndarray, " all_series"], series: list[int], most_early: int) -> list[int]:
    """Those that run up to the usual end, give or take a late report: a period, or a week of days or hours."""
    earliest = usual_end(ends[series], panel.calendar, most_early) - (panel.calendar.periods_per_week or 1)
    return [index for index in series if ends[index] >= earliest]


def usual_end(ends: Int[np.ndarray, " series"], calendar: Calendar, most_early: int) -> int:
    """A few series that are ahead of the rest do not make the others late."""
    latest = Counter(ends[ends >= ends.max() - most_early * (calendar.periods_per_week or 1)].tolist())
    return max(latest, key=lambda end: (latest[end], end))


def subtotals_of(panel: Panel, rules: BottomLevelRules) -> Float[np.ndarray, "pairs 3"]:
    """Each series that is a sum of others, one of its parts, and the factor on their sum.

    The factor is 1, unless the sum also holds parts that the table does not list.
    """
    if len(panel) < 3 or panel.is_rate or not panel.series_names:
        return np.empty((0, 3))
    ends = panel.calendar.positions(panel.next_ordinals, panel.first_ordinal)
    end = int(ends[_current(panel, ends, list(range(len(panel))), rules.most_early)].min())
    values, rows = aligned_values(panel, np.arange(len(panel)), ends, max(0, end - rules.compared_periods), end), []
    for whole, parts in subtotals(values, panel.keys, panel.is_named_total, rules).items():
        both = np.stack([values[whole], values[parts].sum(axis=0)])
        own, summed = both[:, np.isfinite(both).all(axis=0)].sum(axis=1)
        factor = 1.0 if abs(own - summed) <= rules.rounding * abs(own) or not summed else own / summed
        rows += [(whole, part, factor) for part in parts if values[part].any()]
    return np.reshape(rows, (-1, 3))


def aligned_values(
    panel: Panel, series: Int[np.ndarray, " series"], ends: Int[np.ndarray, " series"], first: int, stop: int
) -> Float[np.ndarray, "series columns"]:
    """The columns from `first` up to `stop`. Zero outside each history, and NaN where it is unknown."""
    starts, splits, _ = panel.extents[series].T[..., None]
    rows = splits - ends[:, None] + np.arange(first, stop)
    return np.where((starts <= rows) & (rows < splits), panel.values[rows.clip(starts, splits - 1), 0], 0.0)
