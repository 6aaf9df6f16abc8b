"""A user's table as rows of series, in order, with at most one row for each period."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import ChoiceNeeded, InputError, listing, note, quoted, warn
from iigatorch.series.keys import Key, factorised, label_of
from iigatorch.series.measures import like_the_sales, measures_among
from iigatorch.series.periods.availability import unavailable_rows
from iigatorch.series.periods.checks import SalesCheck
from iigatorch.series.periods.summed_rows import summed_rows
from iigatorch.series.rates import looks_like_a_rate
from iigatorch.series.request import SUMMING, Aggregate, Request
from iigatorch.series.rows.account import LEFT_OUT, Account, Fate
from iigatorch.series.rows.bounds import outside
from iigatorch.series.rows.guessing import series_keys
from iigatorch.series.rows.shapes import shaped
from iigatorch.series.rows.spellings import with_one_spelling
from iigatorch.series.rows.strays import stray_rows
from iigatorch.series.time import summing
from iigatorch.series.time.calendar import Calendar, Ordinals
from iigatorch.series.time.columns import TimeColumns
from iigatorch.series.time.fiscal_years import THIRTEEN
from iigatorch.series.time.inference import infer_calendar
from iigatorch.series.time.values import labels
from iigatorch.tables.columns import Roles, find_column
from iigatorch.tables.frames import UNITS, as_numbers, as_target
from iigatorch.tables.typed.sheet import Sheet
from iigatorch.tables.writing.zones import repeats_at_a_clock_change

OF_A_FAILED_SERIES = "its series cannot be forecast"
_MOST_UNLABELLED, _MOST_MEASURES = 0.05, 40
_REMOVE_THE_REPEATS = "Remove the repeats, or set data.frequency."


@dataclass(frozen=True)
class Reading:
    """What is needed to close the account, once it is known which rows and drivers are used."""

    account: Account
    rows: int
    """Of the account's table, to which `LongTable.places` points."""
    is_plain_sum: bool
    """Whether the target's values are the file's own, or their sums."""
    driver_faults: dict[Hashable, InputError]
    other_numbers: list[Hashable]
    """The file's columns of numbers that are neither target nor label."""


@dataclass(frozen=True)
class LongTable:
    frame: pd.DataFrame
    """The target as floats and the candidate drivers, indexed by the rows that they came from."""
    owners: Int[np.ndarray, " rows"]
    """Each row's series, as an index into `keys`."""
    ordinals: Ordinals
    is_unavailable: Bool[np.ndarray, " rows"]
    places: Int[np.ndarray, " rows"]
    keys: list[Key]
    roles: Roles
    time: TimeColumns
    calendar: Calendar
    unit: str
    aggregate: Aggregate | None
    """As it was set, or as the rows were combined."""
    failures: dict[str, str]
    """The series that have lost their rows, each with the reason."""
    reading: Reading
    countries: dict[int, str]
    """Of the series that a column names one for."""
    measures: tuple[str, ...]
    """As `Request.measures`."""

    @property
    def target(self) -> Any:
        return self.roles.targets[0]

    def rows(self, chosen: np.ndarray) -> "LongTable":
        by_row = {name: getattr(self, name)[chosen] for name in ("owners", "ordinals", "is_unavailable", "places")}
        return replace(self, frame=self.frame.iloc[chosen], **by_row)

    def without(self, reasons: dict[int, InputError]) -> "LongTable":
        """One series' fault must not stop the others. If none is left, it is the error."""
        if not reasons:
            return self
        kept = np.flatnonzero(~np.isin(self.owners, list(reasons)))
        if not len(kept):
            raise_first(reasons, self.keys)
        failures = {label_of(self.keys[owner]): str(reason) for owner, reason in reasons.items()}
        return replace(self.rows(kept), failures=self.failures | failures)


def raise_first(reasons: dict[int, InputError], keys: list[Key]) -> None:
    # A choice that would mend it goes before a fault that nothing mends.
    owner, error = max(reasons.items(), key=lambda item: isinstance(item[1], ChoiceNeeded))
    if keys[owner]:
        error.args = (f'No series can be forecast. "{label_of(keys[owner])}": {error}',)
    raise error


def long_table(sheet: Sheet, request: Request) -> LongTable:
    counting, table, request, account, driver_faults, numbers = shaped(sheet, request)
    drivers = [] if request.frequency and request.drivers is None else request.drivers
    roles = Roles.resolve(table.columns, request.target, request.time, request.series, drivers, request.source)
    available = None if request.available is None else find_column(request.available, table.columns, request.source)
    if available in (*roles.targets, *roles.labels):
        raise InputError(f'data.available needs a column of its own, and "{available}" has another role.')
    country = None if request.country is None else find_column(request.country, table.columns, request.source)
    roles = replace(roles, drivers=[name for name in roles.drivers if name not in (*roles.labels, available, country)])
    table = _within_bounds(_labelled(table, roles, request, account), roles, request, account)
    owners, keys = factorised(table[roles.series])
    faults = _faulty_series(table, roles, owners) if roles.series else {}
    if faults:
        is_faulty = np.isin(owners, list(faults))
        if is_faulty.all():
            raise_first(faults, keys)
        account.leave_out(is_faulty, OF_A_FAILED_SERIES)
        table, owners = table[~is_faulty], owners[~is_faulty]
    failures = {label_of(keys[owner]): str(fault) for owner, fault in faults.items()}
    time = TimeColumns.of(table, roles.time, request.fiscal_start)
    times = time.read(table, request.day_first, request.source)
    _say_how_fiscal_times_were_read(time, table, times, request)
    if (is_stray := stray_rows(times, owners, request)).any():
        account.leave_out(is_stray, "its time is far from all others")
        table, owners, times = table[~is_stray], owners[~is_stray], times[~is_stray]
    owners, keys = with_one_spelling(owners, keys, None if request.frequency else times)
    countries = {} if country is None else _countries(table[country], owners, keys)
    frame = table[roles.drivers].copy(deep=False)
    frame.insert(0, roles.targets[0], as_target(table[roles.targets[0]]))
    if request.frequency and request.counted:
        counted = table[find_column(request.count, table.columns)]
        frame[roles.targets[0]] = _firsts(counted, owners, summing.period_numbers(times, request.frequency), account)
    values, amounts = frame.iloc[:, 0].to_numpy(), account.by_row(len(counting))
    SalesCheck(counting, request, roles.targets[0], keys, owners, times, values, amounts).warn()
    is_unavailable = np.zeros(len(table), dtype=bool) if available is None else unavailable_rows(table[available])
    if available is not None and not is_unavailable.any():
        note(f'"{available}" is never 0, so data.available changes nothing. A blank counts as available.')
    unit, aggregate = table.attrs.get(UNITS, {}).get(roles.targets[0], ""), request.aggregate
    if request.frequency:
        if aggregate is None and looks_like_a_rate(roles.targets[0], unit, frame.iloc[:, 0].to_numpy(), True):
            warn(f'"{roles.targets[0]}" looks like a rate, so its rows are averaged. To sum them, set aggregate=sum.')
            aggregate = "mean"
        aggregate = aggregate or "sum"
        frame, owners, times, is_unavailable, calendar = summed_rows(
            frame, owners, times, is_unavailable, request.frequency, aggregate, account
        )
        time = TimeColumns((time.names[0] if len(time.names) == 1 else request.frequency,), as_text=time.as_text)
    else:
        calendar = infer_calendar(times, owners)
    ordinals, places = calendar.ordinals(times), np.arange(len(frame))
    is_plain_sum = aggregate != "mean" and available is None
    reading = Reading(account, len(frame), is_plain_sum, driver_faults, [name for name in numbers if name != available])
    long = LongTable(
        frame,
        owners,
        ordinals,
        is_unavailable,
        places,
        keys,
        roles,
        time,
        calendar,
        unit,
        aggregate,
        failures,
        reading,
        countries,
        request.measures or _measures(keys, roles),
    )
    return _without_repeats(long.rows(np.lexsort([ordinals, owners])), sheet, table)


def _labelled(table: pd.DataFrame, roles: Roles, request: Request, account: Account) -> pd.DataFrame:
    """A few rows without a name, or orders without a date, need not stop a forecast. Elsewhere an empty time is its
    series' fault."""
    for names, lack in ((roles.time if request.frequency else [], "time"), (roles.series, "name")):
        lacks_it = table[names].isna().any(axis=1).to_numpy()
        rows = table.index[lacks_it].unique() if lacks_it.any() else []
        if len(rows) and not lacks_it.all() and (len(rows) == 1 or lacks_it.mean() <= _MOST_UNLABELLED):
            warn(f"Left out, since {quoted(names)} is empty: row {listing(rows, 5)}.")
            account.leave_out(lacks_it, f"it has no {lack}")
            table = table[~lacks_it]
    return table


def _measures(keys: list[Key], roles: Roles) -> tuple[str, ...]:
    """As `Request.measures`."""
    for place, name in enumerate(roles.series):
        distinct = list(dict.fromkeys(key[place] for key in keys))
        if len(distinct) <= _MOST_MEASURES and (sales := like_the_sales(measures_among(distinct))):
            return str(name), *sales
    return ()


def _say_how_fiscal_times_were_read(time: TimeColumns, table: pd.DataFrame, times: pd.Series, request: Request) -> None:
    """Dates and whole years mean the same in any calendar."""
    if time.fiscal:
        cells = " ".join(str(table[find_column(name, table.columns)].iloc[-1]) for name in time.names)
        length = (
            "Each year has thirteen periods of four weeks"
            if time.fiscal.periods == THIRTEEN
            else "A fiscal year is named after the year in which it ends"
        )
        note(f'{length}, so "{cells}" is dated {labels(times[-1:])[0]}.')
    is_numbered = isinstance(times.dtype, pd.PeriodDtype) or bool({"week", "week code"} & set(time.parts))
    if time.seems_fiscal and request.fiscal_start is None and (is_numbered or time.fiscal):
        warn(
            f"{quoted(time.names)} seems fiscal, and its years were taken to start in January. Name their first month "
            "with fiscal_start, such as fiscal_start=4, so that dates, holidays and totals are right."
        )
    elif time.seems_fiscal and is_numbered and not time.fiscal and request.fiscal_start != 1:
        warn(
            f"{quoted(time.names)} was read as the calendar's own times, in spite of fiscal_start. Give dates instead."
        )


def _countries(column: pd.Series, owners: np.ndarray, keys: list[Key]) -> dict[int, str]:
    pairs = pd.DataFrame({"owner": owners, "code": column.array}).dropna().drop_duplicates()
    pairs = pairs.assign(code=pairs["code"].astype(str).str.strip().str.upper()).drop_duplicates()
    for owner in pairs["owner"][pairs["owner"].duplicated()]:
        whose = f'"{label_of(keys[owner])}"' if keys[owner] else "the series"
        codes = listing(pairs["code"][pairs["owner"] == owner])
        raise InputError(
            f'holidays: "{column.name}" gives {whose} several codes: {codes}. '
            "Add that column to data.series, or name one country."
        )
    return dict(pairs.itertuples(index=False))


def _firsts(counted: pd.Series, owners: np.ndarray, periods: np.ndarray, account: Account) -> np.ndarray:
    """1 for each value's first row in its series and period, so that their sum counts the distinct values."""
    is_blank = counted.isna().to_numpy()
    is_repeat = pd.DataFrame({"owner": owners, "period": periods, "value": counted.array}).duplicated().to_numpy()
    account.settle(is_blank, Fate(LEFT_OUT, f'"{counted.name}" is blank'))
    account.settle(is_repeat, Fate(LEFT_OUT, f'its "{counted.name}" is already counted in that period'))
    return (~is_blank & ~is_repeat).astype(float)


def _within_bounds(table: pd.DataFrame, roles: Roles, request: Request, account: Account) -> pd.DataFrame:
    """If the table ends in a plan, the rows after `until` join that, so that their drivers stay known."""
    if request.since is None and request.until is None:
        return table
    # A row without a time is its series' fault, and is reported later.
    has_time, target = table[roles.time].notna().all(axis=1).to_numpy(), roles.targets[0]
    dated, (is_early, is_late) = table[has_time], np.zeros((2, len(table)), dtype=bool)
    time = TimeColumns.of(dated, roles.time, request.fiscal_start)
    times = time.read(dated, request.day_first)
    is_early[has_time], is_late[has_time] = outside(times, request, time.parts == ("week code",))
    account.settle(is_late, Fate(LEFT_OUT, "after data.until"))
    if dated[target][(times == times.max()).to_numpy()].isna().all():
        table = table.copy(deep=False)
        table[target], is_late = table[target].mask(is_late), np.zeros_like(is_late)
    account.leave_out(is_early | is_late, "before data.since")
    return table[~is_early & ~is_late]


def _faulty_series(table: pd.DataFrame, roles: Roles, owners: np.ndarray) -> dict[int, InputError]:
    """Those with an empty time, or with a cell that is no usable number."""
    faults: dict[int, InputError] = {}
    for name in roles.time:
        empty = np.flatnonzero(table[name].isna())[::-1]
        for owner, row in dict(zip(owners[empty], table.index[empty], strict=True)).items():
            faults[owner] = InputError(f'The time column "{name}" is empty in row {row}.')
    for name in [*roles.targets, *(name for name in roles.drivers if table[name].dtype.kind == "f")]:
        try:
            as_numbers(table[name])
        except InputError:
            for owner, column in table[name].groupby(owners):
                try:
                    as_numbers(column)
                except InputError as error:
                    faults[owner] = error
    return faults


def _without_repeats(long: LongTable, sheet: Sheet, table: pd.DataFrame) -> LongTable:
    """The hour that a clock change repeats becomes the mean of its two rows. Any other repeat is a fault."""
    calendar = long.calendar
    second = 1 + np.flatnonzero((np.diff(long.owners) == 0) & (np.diff(long.ordinals) == 0))
    if not len(second):
        return long
    if calendar.unit == "second" and len(second) < len(long.owners) / 10:
        moments = pd.DatetimeIndex(calendar.wall_clock(long.ordinals[second]))
        changes = [moment for moment in moments.unique() if repeats_at_a_clock_change(moment.to_pydatetime())]
        merged = second[moments.isin(changes) & ~np.isin(second + 1, second)]
        if len(merged):
            note(f"The clocks went back at {listing(labels(changes), 3)}, so the two rows there count as their mean.")
            frame, values = long.frame.copy(), long.frame[long.target].to_numpy()
            frame.iloc[merged - 1, 0] = pd.DataFrame([values[merged - 1], values[merged]]).mean().to_numpy()
            kept = np.delete(np.arange(len(frame)), merged)
            places = np.arange(long.reading.rows)
            places[long.places[merged]] = long.places[merged - 1]
            long.reading.account.move(places)
            long = replace(long, frame=frame, reading=replace(long.reading, is_plain_sum=False))
            return _without_repeats(long.rows(kept), sheet, table)
    owners = np.unique(long.owners[second]).tolist()
    # Where every series repeats, the table has another shape than we were told.
    is_general = len(owners) == len(np.unique(long.owners))
    remedy, options = _remedy_for_repeats(long, sheet, table, len(second)) if is_general else (_REMOVE_THE_REPEATS, [])
    reasons: dict[int, InputError] = {}
    for owner, rows in zip(owners, np.split(second, 1 + np.flatnonzero(np.diff(long.owners[second]))), strict=True):
        repeated = listing(labels(calendar.times(np.unique(long.ordinals[rows]))), 4)
        reasons[owner] = ChoiceNeeded(f"These periods appear more than once: {repeated}. {remedy}", *options)
    return long.without(reasons)


def _remedy_for_repeats(
    long: LongTable, sheet: Sheet, table: pd.DataFrame, repeats: int
) -> tuple[str, list[dict[str, object]]]:
    roles = long.roles
    if keys := series_keys(table, roles.labels, roles.drivers):
        series = [name for name in (*roles.series, *keys) if name in sheet.names]
        return "The table holds several series; name their columns with data.series.", [{"data.series": series}]
    # Summing would count twice what overlapping exports share.
    if long.calendar.unit in ("month", "number") or long.calendar.is_weekly:
        if sheet.grid.parts is not None:
            return "If each file or sheet is a series, set data.series=file. If they overlap, remove the repeats.", []
        if 2 * table.duplicated().sum() > repeats:
            return "Most are whole rows that come twice. Remove the repeats.", []
    return (
        "If the rows are orders, sum them with data.frequency=day, week or month. If they are several series, "
        "name their column with data.series.",
        [{"data.frequency": "year"}] if long.calendar.unit == "number" else SUMMING,
    )
