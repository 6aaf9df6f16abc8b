"""What is known of the future: planned rows, a table of future drivers, and drivers that follow from the date."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.core.errors import InputError, listing, quoted, warn
from iigatorch.forecasting.data.feasts import feast_columns
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.settings import checked_horizon
from iigatorch.series.drivers import date_part
from iigatorch.series.keys import Key, factorised, label_of
from iigatorch.series.request import Request
from iigatorch.series.rows.wide import lengthened, time_names
from iigatorch.series.time import summing
from iigatorch.series.time.values import labels
from iigatorch.tables.columns import find_column, folded, matching_columns, without_guard
from iigatorch.tables.typed.sheet import Sheet

_SOURCE = "The future table"


class Future(NamedTuple):
    """Of one series."""

    steps: Int[np.ndarray, " rows"]
    """The periods to report, counted from the first after the history."""
    drivers: Float[np.ndarray, "horizon drivers"]
    """For every period up to the last of them; NaN where unknown."""


class _Rows(NamedTuple):
    steps: Int[np.ndarray, " rows"]
    drivers: Float[np.ndarray, "rows drivers"] | None
    """None for a table of times alone."""


def futures(panel: Panel, table: pd.DataFrame | None, horizon: int | None, usual_horizon: int) -> dict[int, Future]:
    """By series. A table says which periods to report, unless there is a horizon. Its drivers replace planned ones."""
    given, found = {} if table is None else _rows_by_series(panel, table), {}
    for index in sorted(given) if given and not horizon else range(len(panel)):
        planned, rows = panel[index].planned, given.get(index)
        if rows and not horizon:
            steps = np.sort(rows.steps)
        elif horizon or not len(planned):
            steps = _next_steps(panel, index, horizon or usual_horizon)
        else:
            steps = np.repeat(np.arange(len(planned)), panel.occurrences(index, np.arange(len(planned))))
        found[index] = Future(steps, _known_drivers(panel, index, int(steps[-1]) + 1, rows))
    return found


def up_to(panel: Panel, table: pd.DataFrame | None, lengths: dict[int, int]) -> dict[int, Future]:
    """Every period of these series, up to so many."""
    given = {} if table is None else _rows_by_series(panel, table)
    return {
        index: Future(np.arange(length), _known_drivers(panel, index, length, given.get(index)))
        for index, length in lengths.items()
    }


def planned_horizon(panel: Panel, table: pd.DataFrame) -> int:
    """The most periods that the table has for one series."""
    return max(len(rows.steps) for rows in _rows_by_series(panel, table).values())


def as_periods(panel: Panel, times: pd.Series) -> pd.Series:
    """Where the history was summed, the periods in which these times lie."""
    if not panel.frequency:
        return times
    return summing.period_times(summing.period_numbers(times, panel.frequency), panel.frequency)


def _known_drivers(panel: Panel, index: int, length: int, rows: _Rows | None) -> Float[np.ndarray, "length drivers"]:
    planned = panel[index].planned
    drivers = np.full((length, planned.shape[1]), np.nan)
    drivers[: len(planned)] = planned[:length]
    if rows and rows.drivers is not None:
        drivers[rows.steps[rows.steps < length], : rows.drivers.shape[1]] = rows.drivers[rows.steps < length]
    if panel.can_be_unknown.all():
        return drivers
    return np.where(np.isnan(drivers), _from_the_date(panel, index, length), drivers)


def _next_steps(panel: Panel, index: int, count: int) -> Int[np.ndarray, " count"]:
    """The next periods that really happen."""
    steps = np.arange(count)
    while (occurrences := panel.occurrences(index, steps)).sum() < count:
        steps = np.arange(2 * len(steps))
    return np.repeat(steps, occurrences)[:count]


def _from_the_date(panel: Panel, index: int, length: int) -> Float[np.ndarray, "length drivers"]:
    """Moving feasts and derived drivers. NaN for the others, and for a part of the date that is new."""
    past, encoding = panel[index].drivers, panel.encoding
    found = np.full((length, past.shape[1]), np.nan)
    found[:, len(encoding.owners) :] = feast_columns(
        panel.calendar, panel.ordinals(index, np.arange(length)), panel.feast_windows
    )
    for name, part in panel.derived.items():
        steps, columns = np.arange(-len(past), length), np.flatnonzero(encoding.owners == encoding.names.index(name))
        parts = date_part(part, panel.times(index, steps), steps.astype(float))
        assert parts is not None
        before, ahead = parts[: len(past)], parts[len(past) :]
        if part == "position" or (before == past[:, columns].T).all():
            found[:, columns] = past[-1, columns] + (ahead - before[-1])[:, None]
        else:
            found[:, columns] = pd.DataFrame(past[:, columns]).groupby(before).median().reindex(ahead)
    return found


def _rows_by_series(panel: Panel, table: pd.DataFrame) -> dict[int, _Rows]:
    table = _as_long(panel, table)
    if not len(table):
        raise InputError(f"{_SOURCE} has no rows.")
    times, calendar = as_periods(panel, panel.time.read(table, source=_SOURCE)), panel.calendar
    ordinals, drivers = calendar.ordinals(times), _drivers(panel, table)
    is_open = ~calendar.is_closed(ordinals)
    if not is_open.all():
        warn(f"Left out of the future table, because they are closed: {listing(labels(times[~is_open].unique()))}.")
    found, earlier = {}, []
    for index, rows in _row_numbers(panel, table).items():
        rows = rows[is_open[rows]]
        steps = calendar.positions(ordinals[rows], panel.next_ordinals[index])
        earlier += labels(panel.times(index, np.unique(steps[steps < 0])))
        steps, rows = steps[steps >= 0], rows[steps >= 0]
        if len(steps):
            checked_horizon(int(steps.max()) + 1)
            found[index] = _one_for_each_period(panel, index, _Rows(steps, None if drivers is None else drivers[rows]))
    if not found:
        first = labels(panel.times(0, np.zeros(1)))[0]
        raise InputError(f"{_SOURCE} has no period after the history. The next is {first}.")
    if earlier:
        warn(f"Left out of the future table, because the history has them: {listing(dict.fromkeys(earlier))}.")
    return found


def _as_long(panel: Panel, table: pd.DataFrame) -> pd.DataFrame:
    """A wide plan has one row for each driver."""
    times = time_names(list(table.columns), Request(time=panel.time.names[0])) if panel.encoding.names else []
    if not times:
        return table
    series = [name for name in panel.series_names if matching_columns(name, table.columns)]
    request = Request(panel.encoding.names[0], panel.time.names[0], series or None, source=_SOURCE)
    return lengthened(Sheet.of(table, _SOURCE), request, times)[0]


def _drivers(panel: Panel, table: pd.DataFrame) -> Float[np.ndarray, "rows drivers"] | None:
    encoding = panel.encoding
    given = encoding.found_in(table)
    if not given.drivers:
        return None
    if absent := [name for name in encoding.names if name not in (*given.names, *panel.derived)]:
        raise InputError(
            f"{_SOURCE} lacks {quoted(absent)}. To have a driver forecast, give its column with blank cells."
        )
    given.warn_of_novelty(table)
    drivers = np.full((len(table), len(encoding.owners)), np.nan)
    drivers[:, np.isin(encoding.names, given.names)[encoding.owners]] = given.matrix(table, fill=False)
    return drivers


def _one_for_each_period(panel: Panel, index: int, rows: _Rows) -> _Rows:
    """Where the history was summed, a plan in shorter periods is averaged. Otherwise a repeat is a mistake."""
    distinct, repeats = np.unique(rows.steps, return_counts=True)
    if panel.frequency and (repeats > 1).any():
        means = None if rows.drivers is None else pd.DataFrame(rows.drivers).groupby(rows.steps).mean().to_numpy()
        return _Rows(distinct, means)
    if (repeats > 1).any() and (surplus := repeats > np.maximum(1, panel.occurrences(index, distinct))).any():
        raise InputError(f"{_SOURCE} repeats {listing(labels(panel.times(index, distinct[surplus])))}.")
    return rows


def _row_numbers(panel: Panel, table: pd.DataFrame) -> dict[int, Int[np.ndarray, " rows"]]:
    """A table without some series column holds for all series that agree in the others."""
    places = [place for place, name in enumerate(panel.series_names) if matching_columns(name, table.columns)]
    owners, keys = factorised(table[[find_column(panel.series_names[place], table.columns) for place in places]])
    rows = pd.Series(owners).groupby(owners).indices
    own = [tuple(without_guard(str(key[place])) for place in places) for key in panel.keys]
    # The history may have had another spelling.
    known, by_spelling, by_label = set(own), {tuple(map(folded, key)): key for key in own}, dict[Key, np.ndarray]()
    for owner, key in enumerate(keys):
        label = tuple(without_guard(str(part)) for part in key)
        label = label if label in known else by_spelling.get(tuple(map(folded, label)), label)
        by_label[label] = np.r_[by_label.get(label, rows[owner][:0]), rows[owner]]
    if unknown := [label_of(key) for key in by_label.keys() - known]:
        message = f"The model has no series {quoted(sorted(unknown))}, so there is no forecast for that."
        if len(unknown) == len(by_label):
            raise InputError(message)
        warn(message)
    return {index: by_label[key] for index, key in enumerate(own) if key in by_label}
