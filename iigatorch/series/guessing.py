"""Choosing the columns that the user has not named, where only one choice is plausible."""

import re
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import ChoiceNeeded, InputError, note, quoted
from iigatorch.series.drivers import is_identifier
from iigatorch.series.request import Request
from iigatorch.series.time_columns import PART_NAMES
from iigatorch.series.times import MONTH_NAME, WEEK_NAME, YEARS
from iigatorch.tables.columns import as_names, find_column
from iigatorch.tables.frames import holds_times
from iigatorch.tables.numbers import parse_number
from iigatorch.tables.times import month_number, parse_time

_YEAR_NAME = re.compile(r"year|jahr|ann[ée]e|año|^(yr|fy)$|年", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"t|time|period|step|day|week|month|quarter|期", re.IGNORECASE)
_CLOCK_NAME = re.compile(r"hour|time|uhrzeit|时间?", re.IGNORECASE)
# What an amount of sales is usually called. It only decides which command to suggest.
_SALES_NAME = re.compile(r"sales|units|quantity|qty|demand|amount|revenue|volume|销", re.IGNORECASE)
_SAMPLE = 50
_MOST_KEYS = 6


def with_choices(table: pd.DataFrame, request: Request) -> Request:
    """The request with a time and a target. With no target given, the series are chosen too."""
    given = [find_column(name, table.columns, request.source) for name in _named(request)]
    free, chosen = [name for name in table.columns if name not in given], dict[str, Any]()
    if request.time is None:
        chosen["time"] = _time(table, free, request.source)
        free = [name for name in free if name not in chosen["time"]]
    if request.target is None:
        time = chosen.get("time") or [find_column(name, table.columns) for name in as_names(request.time)]
        if request.series is None and request.frequency is None and (keys := series_keys(table, time, free)):
            chosen["series"] = keys
        rest = [name for name in free if name not in chosen.get("series", [])]
        is_summed = request.frequency or request.series or "series" in chosen or not table.duplicated(time).any()
        chosen["target"] = _target(
            table, rest, request.source, {} if is_summed else {"data.frequency": "month"}, chosen
        )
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
    roles = (request.target, request.time, request.series, request.drivers, request.available)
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
    found = dates or years or counters
    if len(found) == 1:
        return found
    if found:
        raise ChoiceNeeded(f"{source} has several time columns: {quoted(found)}. Choose one.", {"data.time": found[0]})
    raise ChoiceNeeded(
        f"{source} has no column of years, months or dates. Name the one that orders the rows with data.time; "
        f"it has {quoted(table.columns, 20)}.",
        {"data.time": among[0] if among else "NAME"},
    )


def _holds_dates(column: pd.Series) -> bool:
    sample = column[:_SAMPLE].dropna()
    if holds_times(column) or not len(sample):
        return holds_times(column)
    if column.dtype.kind == "O":
        return all((time := parse_time(str(cell))) and time.kind != "year" for cell in sample)
    is_coded = all(re.fullmatch(r"(19|20)\d\d[0-5]\d([0-3]\d)?", f"{cell:.10g}") for cell in sample)
    is_serial = bool(re.search("date|日期", str(column.name), re.IGNORECASE))
    is_named = any(pattern.search(str(column.name)) for pattern in (WEEK_NAME, MONTH_NAME, _COUNTER_NAME))
    return is_serial or (is_coded and is_named)


def _holds_years(column: pd.Series) -> bool:
    if column.dtype.kind == "O":
        sample = column[:_SAMPLE].dropna()
        return bool(len(sample)) and all((time := parse_time(str(cell))) and time.kind == "year" for cell in sample)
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
    is_small = column.dtype.kind == "O" or (column.dtype.kind in "iuf" and column.between(1, 53).all())
    return next((part for part, name in PART_NAMES.items() if is_small and name.search(str(column.name))), None)


def _target(
    table: pd.DataFrame, among: list[Any], source: str, further: dict[str, object], chosen: dict[str, list[Any]]
) -> list[Any]:
    amounts = [name for name in among if _is_amount(table[name])]
    # Where the other columns are planned beyond its end, the target is the one that is not.
    unplanned = [name for name in amounts if pd.isna(table[name].iloc[-1]) and table[name].count() > len(table) / 2]
    found = unplanned if len(unplanned) == 1 else amounts
    if len(found) == 1:
        return found
    if not found:
        has_text_numbers = any(isinstance(cell, str) and parse_number(cell) for cell in table[among].iloc[0])
        hint = " iigatorch.read_table reads numbers that are written as text." if has_text_numbers else ""
        raise InputError(f"{source} has no column of amounts to forecast. It has {quoted(table.columns, 20)}.{hint}")
    likeliest = next((name for name in found if _SALES_NAME.search(str(name))), found[-1])
    raise ChoiceNeeded(
        f"Name the column to forecast with data.target. {source} has {quoted(found, 20)}.",
        {"data.target": likeliest} | {f"data.{role}": names for role, names in chosen.items()} | further,
    )


def _is_amount(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or is_identifier(column) or _holds_years(column) or _part(column):
        return False
    is_row_number = column.iloc[0] in (0, 1) and (np.diff(column) == 1).all()
    return bool(column.count()) and not is_row_number
