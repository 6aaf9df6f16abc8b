"""The user's time columns as one column of times, and back."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, quoted
from iigatorch.series.times import WEEK_NAME, YEARS, are_week_codes, as_time, labels, mondays, require_filled
from iigatorch.tables.calendar_names import month_number
from iigatorch.tables.columns import find_column
from iigatorch.tables.frames import as_labels, holds_times
from iigatorch.tables.times import parse_time

PART_NAMES = {
    "quarter": re.compile(r"quart|qtr|^q$|季", re.IGNORECASE),
    "week": re.compile(rf"(?!.*day)(?:.*(?:{WEEK_NAME.pattern}))", re.IGNORECASE),
    "month": re.compile(r"month|monat|mois|^(mon|mth|mes|mm)$|月", re.IGNORECASE),
    "day": re.compile(r"^(day|tag|jour|dd|日)$", re.IGNORECASE),
}
_LARGEST = {"quarter": 4, "month": 12, "week": 53}
_PREFIXES = {"q": "quarter", "w": "week", "wk": "week", "kw": "week", "week": "week", "m": "month", "p": "month"}
_FORMS = [{"year", "month"}, {"year", "quarter"}, {"year", "week"}, {"year", "month", "day"}, {"date", "clock"}]


@dataclass(frozen=True)
class TimeColumns:
    names: tuple[str, ...]
    parts: tuple[str, ...] = ("time",)
    """What each holds: time, week code, or one of several such as year and month."""
    as_text: bool = False
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a part that was text, how each of its numbers was written."""

    @classmethod
    def of(cls, table: pd.DataFrame, names: Sequence[Hashable]) -> "TimeColumns":
        if len(names) == 1:
            column = table[names[0]]
            is_text = pd.api.types.is_string_dtype(column)
            is_numeric = not holds_times(column) and pd.to_numeric(column[:1], errors="coerce").notna().all()
            is_coded = is_numeric and are_week_codes(pd.to_numeric(column, errors="coerce"))
            return cls((str(names[0]),), ("week code" if is_coded else "time",), is_text and not is_numeric)
        parts, spellings = _parts_of(table, names), {}
        for name, part in zip(names, parts, strict=True):
            if table[name].dtype.kind == "O" and part != "date":
                distinct = table[name].drop_duplicates()
                spellings[part] = dict(zip(_numbers(distinct, part).astype(str), distinct.astype(str), strict=True))
        return cls(tuple(map(str, names)), parts, spellings=spellings)

    @property
    def title(self) -> str:
        return " and ".join(self.names)

    def read(self, table: pd.DataFrame, day_first: bool | None = None, source: str = "The table") -> pd.Series:
        columns = [table[find_column(name, table.columns, source)] for name in self.names]
        if self.parts == ("week code",):
            # A plan for a year's first weeks would pass for months.
            return as_time(columns[0].rename("week"), day_first).rename(self.title)
        if len(columns) == 1:
            return as_time(columns[0], day_first)
        by_part = dict(zip(self.parts, columns, strict=True))
        date = by_part.pop("date", None)
        numbers = pd.DataFrame({part: _numbers(column, part) for part, column in by_part.items()}, index=table.index)
        if date is not None:
            return (as_time(date, day_first) + pd.to_timedelta(_seconds(by_part["clock"], numbers), "s")).rename(
                self.title
            )
        return _combined(numbers, self.title).rename(self.title)

    def write(self, times: pd.Index) -> dict[str, Any]:
        """Columns in the form that the user gave."""
        if self.parts == ("time",):
            return {self.names[0]: labels(times) if self.as_text else times}
        moments = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else pd.DatetimeIndex(times)
        iso = {name: values.to_numpy(int) for name, values in moments.isocalendar().items()}
        seconds = (moments - moments.normalize()).total_seconds().astype(int)
        values = {
            "week code": 100 * iso["year"] + iso["week"],
            "year": iso["year"] if "week" in self.parts else moments.year,
            "quarter": moments.quarter,
            "month": moments.month,
            "week": iso["week"],
            "day": moments.day,
            "date": moments.normalize(),
            "clock": seconds if "clock" in self.spellings else seconds // 3600,
        }
        return {name: self._spelt(part, values[part]) for name, part in zip(self.names, self.parts, strict=True)}

    def _spelt(self, part: str, values: Any) -> Any:
        known = self.spellings.get(part)
        if known is None:
            return values
        # A year that has not come yet is written like the last.
        number, spelling = max(known.items())
        return [
            known.get(str(value), spelling.replace(number, str(value)) if number in spelling else str(value))
            for value in values
        ]


def _parts_of(table: pd.DataFrame, names: Sequence[Hashable]) -> tuple[str, ...]:
    parts: dict[Hashable, str | None] = {name: _part_of(table[name]) for name in names}
    for name in [name for name in names if parts[name] is None]:
        if "date" in parts.values():
            parts[name] = "clock"
        elif "month" in parts.values():
            parts[name] = "day"
        else:
            largest = _numbers(table[name], "").max()
            parts[name] = next((part for part, limit in _LARGEST.items() if largest <= limit), None)
    if set(parts.values()) not in _FORMS or len(set(parts.values())) < len(names):
        raise InputError(
            f"{quoted(names)} do not make up a time. data.time takes a year with a month, quarter or week; "
            "a year, month and day; or a date and a time of day."
        )
    return tuple(map(str, parts.values()))


def _part_of(column: pd.Series) -> str | None:
    """By its cells where they tell, and otherwise by its name."""
    require_filled(column, column.name)
    first = as_labels(column[:1]).iloc[0].strip()
    time = parse_time(first)
    if holds_times(column) or (time and time.kind == "date"):
        return "date"
    if (time and time.kind == "year") or (first.isdecimal() and YEARS[0] <= int(first) <= YEARS[1]):
        return "year"
    if month_number(first):
        return "month"
    prefix = re.match(r"[a-z]*", first.casefold())
    named = next((part for part, pattern in PART_NAMES.items() if pattern.search(str(column.name))), None)
    return _PREFIXES.get(prefix[0] if prefix else "", named)


def _numbers(column: pd.Series, part: str) -> np.ndarray:
    """The number in each cell; for a time of day such as 08:30, its seconds."""
    require_filled(column, column.name)
    codes, distinct = pd.factorize(column)
    numbers = []
    for code, text in enumerate(as_labels(pd.Series(distinct))):
        if part == "clock" and (time := parse_time(f"2000-01-01 {text}")) and time.day_first:
            numbers.append(3600 * time.day_first.hour + 60 * time.day_first.minute + time.day_first.second)
        elif match := re.fullmatch(r"[^\d.-]*(\d+)\D*", text.strip()):
            numbers.append(int(match[1]))
        elif part == "month" and (month := month_number(text)):
            numbers.append(month)
        else:
            row = column.index[int(np.argmax(codes == code))]
            raise InputError(f'Row {row}, column "{column.name}": "{text}" is not a {part or "part of a time"}.')
    return np.array(numbers)[codes]


def _seconds(column: pd.Series, numbers: pd.DataFrame) -> np.ndarray:
    """A plain number is an hour."""
    return numbers["clock"].to_numpy() * (1 if ":" in str(column.iloc[0]) else 3600)


def _combined(numbers: pd.DataFrame, title: str) -> pd.Series:
    if "week" in numbers:
        return mondays(numbers["year"], numbers["week"], title)
    if "quarter" in numbers:
        months = 3 * numbers["quarter"] - 2
    else:
        months = numbers["month"]
        _refuse_fiscal_years(numbers["year"].to_numpy(), months.to_numpy(), title)
    parts = pd.DataFrame({"year": numbers["year"], "month": months, "day": numbers.get("day", 1)})
    dates = pd.to_datetime(parts, errors="coerce")
    if dates.hasnans:
        place = int(dates.isna().to_numpy().argmax())
        described = ", ".join(f"{part} {number}" for part, number in numbers.iloc[place].items())
        raise InputError(f"Row {numbers.index[place]}: there is no {described}.")
    return dates if "day" in numbers else dates.dt.to_period("Q" if "quarter" in numbers else "M")


def _refuse_fiscal_years(years: np.ndarray, months: np.ndarray, title: str) -> None:
    """With a year that runs from April to March, January would be put before the April that it follows."""
    into_january = (months[:-1] == 12) & (months[1:] == 1)
    new_year = (np.diff(years) == 1) & (np.diff(months) == 1)
    if into_january.any() and new_year.any() and not np.diff(years)[into_january].any():
        raise InputError(
            f"In {title}, the year changes after month {months[:-1][new_year][0]}, so it is a fiscal year. "
            "Give the calendar year, or number the months from the start of the fiscal year."
        )
