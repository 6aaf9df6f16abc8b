"""`data.events`: the user's own campaigns, fairs and closures, past and planned."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import InputError, listing, quoted, warn
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.series.keys import Key
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.holidays import Days
from iigatorch.series.time.values import YEARS, as_time, axis_values
from iigatorch.tables.columns import find_column, folded, matching_columns
from iigatorch.tables.frames import as_labels

EVERY_SERIES = -1
_SOURCE = "The table of events"
Stretches = Int[np.ndarray, "stretches 6"]


@dataclass(frozen=True)
class Events:
    names: tuple[str, ...] = ()
    stretches: Stretches = field(default_factory=lambda: np.empty((0, 6), dtype=np.int64))
    """The series, the kind's place among the names, the first day and the day after the last, and the same two of the
    periods that it touches. Sorted by series."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        calendar: Calendar,
        origin: float,
        series_names: Sequence[str],
        keys: Sequence[Key],
        day_first: bool | None,
    ) -> "Events":
        """A blank `to` is the same as `from`, and a blank series cell stands for all its values.

        `origin` is the ordinal of the table's first period.
        """
        table = table.dropna(how="all")
        if table.empty:
            return cls()
        labels, starts = (table[find_column(name, table.columns, _SOURCE)] for name in ("event", "from"))
        for column in (column for column in (labels, starts) if column.hasnans):
            raise InputError(f'{_SOURCE} has no "{column.name}" in row {listing(column.index[column.isna()])}.')
        labels, (firsts, stops) = as_labels(labels), days_of(starts, calendar, day_first, _SOURCE)
        for ends in (table[name] for name in matching_columns("to", table.columns)[:1] if table[name].count()):
            stops[ends.notna().to_numpy()] = days_of(ends.dropna(), calendar, day_first, _SOURCE)[1]
        if (stops <= firsts).any():
            raise InputError(f'{_SOURCE}, row {listing(table.index[stops <= firsts])}: "to" comes before "from".')
        kinds, _ = pd.factorize(labels.map(folded))
        rows, series = _series_of(table, series_names, keys)
        days = np.column_stack([firsts, stops, *_whole_periods(firsts, stops, calendar, origin)])
        stretches = np.column_stack([series, kinds[rows], days[rows]])
        return cls(tuple(labels.groupby(kinds).first()), stretches[np.argsort(series, kind="stable")])

    @property
    def differ_by_series(self) -> bool:
        return bool((self.stretches[:, 0] != EVERY_SERIES).any())

    def of_series(self, place: int) -> Stretches:
        owners = self.stretches[:, 0]
        common, first, stop = np.searchsorted(owners, [EVERY_SERIES + 1, place, place + 1])
        return np.concatenate([self.stretches[:common], self.stretches[first:stop]])


def days_of(cells: pd.Series, calendar: Calendar, day_first: bool | None, source: str) -> Int[np.ndarray, "2 rows"]:
    """The first day of each time, and the day after its last. A year or a month stands for the whole of it."""
    times = as_time(cells, day_first, source)
    if calendar.unit == "number":
        if times.dtype.kind not in "iuf" and not calendar.counts_years:
            raise InputError(f'{source} has dates in "{cells.name}", but the times of the history are plain numbers.')
        numbers = times if times.dtype.kind in "iuf" else pd.DatetimeIndex(axis_values(times)).year
        return np.stack(calendar.days(numbers.to_numpy(float)))
    if times.dtype.kind in "iuf":
        if not (times.between(*YEARS) & (times % 1 == 0)).all():
            raise InputError(f'{source} needs dates in "{cells.name}", such as 2024-07-31.')
        times = pd.Series(pd.PeriodIndex(times.astype(str), freq="Y"))
    ends = (times, times + 1) if isinstance(times.dtype, pd.PeriodDtype) else (times, times + pd.Timedelta(days=1))
    return np.stack([axis_values(end).astype("datetime64[D]").astype(np.int64) for end in ends])


def _whole_periods(firsts: Days, stops: Days, calendar: Calendar, origin: float) -> tuple[Days, Days]:
    """Beyond the table's periods and the longest horizon, the days stay as they are."""
    if calendar.has_days or calendar.unit == "number":
        return firsts, stops
    (start,), (stop,) = calendar.days(np.array([origin]))
    # No period is under half as long as the first.
    count = 2 * max(0, stops.max() - start) // (stop - start) + 2
    count = min(count, len(calendar.fiscal_days) + MAX_HORIZON) if calendar.fiscal_days else count
    edges = np.unique(calendar.days(origin + calendar.step * np.arange(count)))
    before, after = np.searchsorted(edges, firsts, "right") - 1, np.searchsorted(edges, stops)
    is_inside = (before >= 0) & (after < len(edges))
    return np.where(is_inside, edges[before], firsts), np.where(is_inside, edges[after * is_inside], stops)


def _series_of(table: pd.DataFrame, series_names: Sequence[str], keys: Sequence[Key]) -> Int[np.ndarray, "2 pairs"]:
    """Each pair of a row and a series that it names."""
    columns = {
        level: found[0] for level, name in enumerate(series_names) if (found := matching_columns(name, table.columns))
    }
    known = [name for own in ("event", "from", "to") for name in matching_columns(own, table.columns)]
    if others := [name for name in table.columns if name not in (*known, *columns.values())]:
        warn(f"{_SOURCE} has {quoted(others)}, which tells no series apart and is ignored.")
    cells = pd.DataFrame(
        {level: as_labels(table[name]).map(folded, "ignore").array for level, name in columns.items()},
        range(len(table)),
    )
    own = pd.DataFrame([list(map(folded, key)) for key in keys]).reset_index(names="series")
    pairs = []
    for pattern, rows in cells.groupby(cells.notna().to_numpy() @ 2 ** np.arange(len(columns))):
        levels = list(rows.columns[rows.iloc[0].notna()])
        rows = rows[levels].astype(object).reset_index(names="row")
        pairs.append(rows.merge(own.astype(object), on=levels) if pattern else rows.assign(series=EVERY_SERIES))
    found = pd.concat(pairs)[["row", "series"]].to_numpy(np.int64).T
    if len(unmatched := np.setdiff1d(np.arange(len(table)), found[0])):
        warn(f"{_SOURCE} names no series of the history in row {listing(table.index[unmatched], 5)}.")
    return found
