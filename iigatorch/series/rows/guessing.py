"""Choosing the columns that the user has not named, where only one choice is plausible."""

import re
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import ChoiceNeeded, InputError, note, quoted
from iigatorch.series.drivers import is_identifier
from iigatorch.series.rates import looks_like_a_rate
from iigatorch.series.request import FEWEST_ROWS, Request
from iigatorch.series.time.columns import PART_NAMES
from iigatorch.series.time.fiscal_years import PERIOD_NAME, label_form, year_number
from iigatorch.series.time.values import MONTH_NAME, WEEK_NAME, YEARS
from iigatorch.tables.columns import as_names, find_column
from iigatorch.tables.frames import holds_times
from iigatorch.tables.totals import ROUNDING, mentions_a_total
from iigatorch.tables.typed.sheet import Sheet
from iigatorch.tables.writing.calendar_names import month_number
from iigatorch.tables.writing.numbers import parse_number
from iigatorch.tables.writing.times import parse_time

_YEAR_NAME = re.compile(r"year|jahr|ann[ée]e|año|^(yr|fy|ann?o|jaar|år|rok|год)$|年", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"t|time|period|step|day|week|month|quarter|期", re.IGNORECASE)
_DATE_NAME = re.compile(r".*date|datum|fecha|month|monat|period|time(stamp)?|日期", re.IGNORECASE)
_CLOCK_NAME = re.compile(r"hour|time|uhrzeit|时间?", re.IGNORECASE)
# What an amount of sales is usually called. It only decides which command to suggest.
_SALES_NAME = re.compile(
    r"sales|units|quantity|qty|demand|amount|revenue|volume|umsatz|menge|betrag|ventes|ventas|vendas|^total$|销",
    re.IGNORECASE,
)
_PERIOD, _FEWEST_PERIODS = re.compile(r"[Pp]? ?(0?[1-9]|1[0-3])"), 4
_SAMPLE = 50
_LARGEST_RATIO = 100
_MOST_KEYS = 6


def with_choices(sheet: Sheet, request: Request) -> Request:
    """The request with a time, and a target unless it counts. With no target given, the series are chosen too."""
    needs_target = request.target is None and not request.count
    if request.time is not None and not needs_target:
        return request
    given = [find_column(name, sheet.names, request.source) for name in _named(request)]
    # Text is slow to read in a long list of orders, where it is needed only to find a time that is written in parts.
    kinds = {name: sheet.kind(name) for name in sheet.names}
    skips_text = request.frequency and sheet.options and (request.time is not None or "time" in kinds.values())
    table, _ = sheet.forgiving_frame(
        [name for name in kinds if name in given or not (skips_text and kinds[name] == "text")]
    )
    free, chosen = [name for name in table.columns if name not in given], dict[str, Any]()
    if request.time is None:
        chosen["time"] = _time(table, free, request.source)
        free = [name for name in free if name not in chosen["time"]]
    time = chosen.get("time") or [find_column(name, table.columns) for name in as_names(request.time)]
    # A fault in the times is the first thing to mend.
    sheet.frame(time)
    if needs_target:
        if len(table) < FEWEST_ROWS:
            raise InputError(f"A forecast needs at least {FEWEST_ROWS} rows, and {request.source} has {len(table)}.")
        if request.series is None and request.frequency is None and (keys := series_keys(table, time, free)):
            chosen["series"] = keys
        rest = [name for name in free if name not in chosen.get("series", [])]
        are_orders = request.frequency or table.duplicated([*time, *chosen.get("series", []), *given]).any()
        chosen["target"] = _target(table, rest, sheet, bool(are_orders))
    if chosen:
        note(f"Chose {', '.join(f'{quoted(names)} as the {role}' for role, names in chosen.items())}.")
    return replace(request, **chosen)


def series_keys(table: pd.DataFrame, time: list[Any], among: list[Any]) -> list[Any]:
    """The fewest labels that make the times unique, if the times repeat and there are such."""
    if not table.duplicated(time).any():
        return []
    labels = [
        name
        for name in among
        if (table[name].dtype.kind == "O" or is_identifier(table[name]) or _is_balanced(table[name]))
        and 1 < table[name].nunique() <= len(table) / 3
    ][:_MOST_KEYS]
    choices = (list(keys) for count in (1, 2, 3) for keys in combinations(labels, count))
    return next((keys for keys in choices if not table.duplicated([*time, *keys]).any()), [])


def _named(request: Request) -> list[Any]:
    roles = (request.target, request.time, request.series, request.drivers, request.available, *request.counted)
    return [name for names in roles for name in as_names(names)]


def _is_balanced(column: pd.Series) -> bool:
    """Whole numbers that each come equally often, as those of stores do."""
    return column.dtype.kind in "iu" and column.value_counts().nunique() == 1


def _time(table: pd.DataFrame, among: list[Any], source: str) -> list[Any]:
    dates = [name for name in among if _holds_dates(table[name])]
    years = [name for name in among if _holds_years(table[name])]
    if len(dates) == 1:
        clocks = [name for name in among if _CLOCK_NAME.fullmatch(str(name)) and name not in dates]
        return dates + clocks[:1] if clocks and _is_clock_of(table[clocks[0]], table[dates[0]]) else dates
    if not dates and len(years) == 1:
        parts = {part: name for name in reversed(among) if name not in years and (part := _part(table[name]))}
        finest = next(
            (keys for keys in (["month", "day"], ["week"], ["month"], ["quarter"]) if {*keys} <= {*parts}), []
        )
        return years + [parts[part] for part in finest]
    counters = [name for name in among if _COUNTER_NAME.fullmatch(str(name)) and table[name].dtype.kind in "iu"]
    # Reading such a column says what is wrong with it.
    unread = [name for name in among if table[name].dtype.kind == "O" and _DATE_NAME.fullmatch(str(name))]
    found = dates or years or counters or unread[:1]
    if len(found) == 1:
        return found
    if found:
        raise ChoiceNeeded(
            f"{source} has several time columns: {quoted(found)}. Choose one.", *({"data.time": name} for name in found)
        )
    raise ChoiceNeeded(
        f"{source} has no column of years, months or dates. Name the one that orders the rows with data.time; "
        f"it has {quoted(table.columns, 20)}. If its times are unusual, add data.date_format or data.locale.",
        *({"data.time": name} for name in among[:1]),
    )


def _holds_dates(column: pd.Series) -> bool:
    sample = column[:_SAMPLE].dropna()
    if holds_times(column) or not len(sample):
        return holds_times(column)
    if column.dtype.kind == "O":
        are_times = all((time := parse_time(str(cell))) and time.kind != "year" for cell in sample)
        return bool(label_form(sample, may_be_plain=False)) or (are_times and not _holds_years(column))
    is_coded = all(re.fullmatch(r"(19|20)\d\d([0-5]\d([0-3]\d)?|\.0\d|\.1[12]?)", f"{cell:.10g}") for cell in sample)
    is_serial = bool(re.search("date|日期", str(column.name), re.IGNORECASE))
    is_named = any(pattern.search(str(column.name)) for pattern in (WEEK_NAME, MONTH_NAME, _COUNTER_NAME))
    return is_serial or (is_coded and is_named)


def _holds_years(column: pd.Series) -> bool:
    if column.dtype.kind == "O":
        sample = column[:_SAMPLE].dropna()
        return bool(len(sample)) and all(
            year_number(cell) or ((time := parse_time(cell)) and time.kind == "year") for cell in map(str, sample)
        )
    if column.dtype.kind not in "iuf" or not column.dropna().between(*YEARS).all():
        return False
    steps = np.diff(np.unique(column.dropna()))
    return bool(_YEAR_NAME.search(str(column.name)) or (len(steps) > 1 and (steps == 1).all()))


def _is_clock_of(clock: pd.Series, dates: pd.Series) -> bool:
    return dates.duplicated().any() and (
        clock.between(0, 24).all() if clock.dtype.kind in "iu" else ":" in str(clock.iloc[0])
    )


def _part(column: pd.Series) -> str | None:
    """month, quarter, week or day, for a column that goes with a year."""
    first = str(column.iloc[0])
    if month_number(first):
        return "month"
    if re.fullmatch(r"[Qq][1-4]", first):
        return "quarter"
    periods = [_PERIOD.fullmatch(str(cell)) for cell in column.unique()] if PERIOD_NAME.search(str(column.name)) else []
    # One faulty label among them gets its own error later.
    if sum(map(bool, periods)) >= max(_FEWEST_PERIODS, len(periods) - (column.dtype.kind == "O")):
        return "month"
    is_small = column.dtype.kind == "O" or (column.dtype.kind in "iuf" and column.between(1, 53).all())
    return next((part for part, name in PART_NAMES.items() if is_small and name.search(str(column.name))), None)


def _target(table: pd.DataFrame, among: list[Any], sheet: Sheet, are_orders: bool) -> list[Any]:
    amounts = [name for name in among if _is_amount(table[name], are_orders)]
    # Where the other columns are planned beyond its end, the target is the one that is not.
    unplanned = [name for name in amounts if pd.isna(table[name].iloc[-1]) and table[name].count() > len(table) / 2]
    found = unplanned if len(unplanned) == 1 else amounts
    if len(found) == 1:
        return found
    if not are_orders and (parts := _parts_of_a_total(table[found])):
        return parts
    if not found:
        message = f"{sheet.source} has no column of amounts to forecast. It has {quoted(sheet.names, 20)}."
        if any(isinstance(cell, str) and parse_number(cell) for cell in table[among].iloc[0]) and not sheet.options:
            message += " iigatorch.read_table reads numbers that are written as text."
        elif sheet.options:
            message += " If its amounts have a unit, name their column with data.target, or set data.locale."
        if are_orders:
            raise ChoiceNeeded(f"{message} To count its rows, set data.count=true.", {"data.count": True})
        raise InputError(message)
    named = [name for name in found if _SALES_NAME.search(str(name))]
    options: list[Any] = list(dict.fromkeys([*named, *reversed(found)]))
    message = f"Name the column to forecast with data.target. {sheet.source} has {quoted(found, 20)}."
    if not named and not are_orders and _could_be_series(table[found]):
        options, message = [found, *options], f"{message} A list of them makes each a series."
    raise ChoiceNeeded(message, *({"data.target": option} for option in options))


def _parts_of_a_total(amounts: pd.DataFrame) -> list[Any]:
    """If one column is called a total and is the sum of the others, those are the series."""
    for total in filter(mentions_a_total, amounts):
        parts = amounts.drop(columns=total)
        is_sum = np.allclose(parts.sum(axis=1), amounts[total].fillna(0), rtol=ROUNDING)
        # Sales and their tax also have a total, and are no series.
        if is_sum and parts.shape[1] > 1 and not any(_SALES_NAME.fullmatch(str(name)) for name in parts):
            return list(parts)
    return []


def _could_be_series(amounts: pd.DataFrame) -> bool:
    """As a column for each product is, unlike a target beside its price and its promotions."""
    is_rate = any(looks_like_a_rate(name, "", column.to_numpy(float)) for name, column in amounts.items())
    are_alike = amounts.mean().max() < _LARGEST_RATIO * amounts.mean().min() and (amounts.nunique() > 2).all()
    return bool(amounts.shape[1] > 2 and are_alike and not is_rate)


def _is_amount(column: pd.Series, are_orders: bool) -> bool:
    if column.dtype.kind not in "iuf" or is_identifier(column) or _holds_years(column) or _part(column):
        return False
    # Rows are numbered from the start, and orders from anywhere.
    is_running = column.iloc[0] in (0, 1) and (np.diff(column) == 1).all()
    is_running |= are_orders and np.isin(np.abs(np.diff(column)), (0, 1)).all() and 3 * column.nunique() > len(column)
    return bool(column.count()) and not is_running
