"""The user's time columns as one column of times, and back."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, quoted
from iigatorch.series.time.fiscal_years import (
    FISCAL_NAME,
    PERIOD_NAME,
    THIRTEEN,
    FiscalYears,
    label_form,
    month_of_change,
    require_start,
    split_labels,
    year_number,
)
from iigatorch.series.time.values import WEEK_NAME, YEARS, are_week_codes, as_time, labels, mondays, require_filled
from iigatorch.tables.columns import find_column
from iigatorch.tables.frames import as_labels, holds_times
from iigatorch.tables.writing.calendar_names import month_number
from iigatorch.tables.writing.times import parse_time

PART_NAMES = {
    "quarter": re.compile(r"quart|qtr|^q$|季", re.IGNORECASE),
    "week": re.compile(rf"(?!.*day)(?:.*(?:{WEEK_NAME.pattern}))", re.IGNORECASE),
    "month": re.compile(r"month|monat|mois|^(mon|mth|mes|mm)$|月", re.IGNORECASE),
    "day": re.compile(r"^(day|tag|jour|dd|日)$", re.IGNORECASE),
}
_LARGEST = {"quarter": 4, "month": 12, "week": 53}
_PREFIXES = {"q": "quarter", "w": "week", "wk": "week", "kw": "week", "week": "week", "m": "month", "p": "month"}
_SAMPLE = 50
_FORMS = [
    {"year"},
    {"year", "month"},
    {"year", "quarter"},
    {"year", "week"},
    {"year", "month", "day"},
    {"date", "clock"},
]


@dataclass(frozen=True)
class TimeColumns:
    names: tuple[str, ...]
    parts: tuple[str, ...] = ("time",)
    """What each holds: time, week code, or one of several such as year and month."""
    as_text: bool = False
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a part that was text, how each of its numbers was written."""
    fiscal: FiscalYears | None = None
    label: str = ""
    """If one column holds a fiscal year and its part, the format that joins them."""

    @classmethod
    def of(cls, table: pd.DataFrame, names: Sequence[Hashable], fiscal_start: int | None = None) -> "TimeColumns":
        own, label, says_fiscal = table[list(names)], "", any(FISCAL_NAME.search(str(name)) for name in names)
        if len(names) == 1:
            column = table[names[0]]
            # A label such as 2021-07 has been read as a month, but its column's name may say otherwise.
            may_be_plain = says_fiscal and (fiscal_start or 1) > 1
            if (may_be_plain or column.dtype.kind == "O") and label_form(column[:_SAMPLE], may_be_plain):
                own, label = split_labels(column)
            elif not (column.dtype.kind == "O" and all(year_number(str(cell)) for cell in column[:_SAMPLE])):
                is_text = pd.api.types.is_string_dtype(column)
                is_numeric = not holds_times(column) and pd.to_numeric(column[:1], errors="coerce").notna().all()
                is_coded = is_numeric and are_week_codes(pd.to_numeric(column, errors="coerce"))
                return cls((str(names[0]),), ("week code" if is_coded else "time",), is_text and not is_numeric)
        parts, spellings = _parts_of(own, list(own)), {}
        for name, part in zip(own, parts, strict=True):
            if own[name].dtype.kind == "O" and part != "date":
                distinct = own[name].drop_duplicates()
                spellings[part] = dict(zip(_numbers(distinct, part).astype(str), distinct.astype(str), strict=True))
        found = cls(tuple(map(str, names)), parts, spellings=spellings, label=label)
        by_part = {part: own[name] for name, part in zip(own, parts, strict=True)}
        return replace(found, fiscal=found._fiscal_years(by_part, fiscal_start))

    @property
    def seems_fiscal(self) -> bool:
        """By the names of its columns, or by cells such as FY21 and P01."""
        cells = (cell for known in self.spellings.values() for cell in known.values())
        is_named = any(FISCAL_NAME.search(name) for name in self.names)
        return is_named or any(year_number(cell) or re.fullmatch(r"(?i)p ?\d\d?", cell) for cell in cells)

    @property
    def title(self) -> str:
        return " and ".join(self.names)

    def read(self, table: pd.DataFrame, day_first: bool | None = None, source: str = "The table") -> pd.Series:
        columns = [table[find_column(name, table.columns, source)] for name in self.names]
        if self.parts == ("week code",):
            # A plan for a year's first weeks would pass for months.
            return as_time(columns[0].rename("week"), day_first).rename(self.title)
        if self.parts == ("time",):
            return as_time(columns[0], day_first, source)
        if self.label:
            columns = [column.rename(self.title) for _, column in split_labels(columns[0])[0].items()]
        by_part = dict(zip(self.parts, columns, strict=True))
        date = by_part.pop("date", None)
        numbers = pd.DataFrame({part: _numbers(column, part) for part, column in by_part.items()}, index=table.index)
        if date is not None:
            return (as_time(date, day_first) + pd.to_timedelta(_seconds(by_part["clock"], numbers), "s")).rename(
                self.title
            )
        if self.fiscal:
            return self.fiscal.times(numbers["year"], numbers.drop(columns="year").iloc[:, 0]).rename(self.title)
        return _combined(numbers, self.title).rename(self.title)

    def write(self, times: pd.Index) -> dict[str, Any]:
        """Columns in the form that the user gave."""
        if self.parts == ("time",):
            return {self.names[0]: labels(times) if self.as_text else times}
        if self.parts == ("year",):
            return {self.names[0]: self._spelt("year", times)}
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
        if self.fiscal:
            values["year"], values["quarter" if "quarter" in self.parts else "month"] = self.fiscal.numbers(moments)
        if self.label:
            halves = zip(*(self._spelt(part, values[part]) for part in self.parts), strict=True)
            return {self.names[0]: [self.label.format(year=year, part=part) for year, part in halves]}
        return {name: self._spelt(part, values[part]) for name, part in zip(self.names, self.parts, strict=True)}

    def _spelt(self, part: str, values: Any) -> Any:
        known = self.spellings.get(part)
        if known is None:
            return values
        # One that has not come yet is written like the last.
        number, spelling = max((int(number), spelling) for number, spelling in known.items())

        def respelt(value: int) -> str:
            def moved(digits: re.Match[str]) -> str:
                width, own = len(digits[0]), int(digits[0]) + value - number
                return str(own % 10**width if part == "year" else own).zfill(width)

            is_plain = part == "clock" or not re.search(r"\d", spelling)
            return known.get(str(value)) or (str(value) if is_plain else re.sub(r"\d+", moved, spelling))

        spelt = {value: respelt(value) for value in pd.unique(np.asarray(values)).tolist()}
        return [spelt[value] for value in np.asarray(values).tolist()]

    def _fiscal_years(self, columns: dict[str, pd.Series], start: int | None) -> FiscalYears | None:
        """None where the times are the calendar's own."""
        if set(columns) not in ({"year", "month"}, {"year", "quarter"}):
            return None
        part = "month" if "month" in columns else "quarter"
        years, numbers = _numbers(columns["year"], "year"), _numbers(columns[part], part)
        is_period = bool(PERIOD_NAME.search(str(columns[part].name)))
        if (
            part == "month"
            and numbers.max() == THIRTEEN
            and (is_period or self.seems_fiscal or (numbers == THIRTEEN).sum() > 1)
        ):
            return FiscalYears(start or 1, THIRTEEN, latest=int(years.max()))
        change = month_of_change(years, numbers) if part == "month" else 1
        require_start(change, start, self.title)
        if start in (None, 1) or not (change > 1 or is_period or self.seems_fiscal):
            return None
        has_calendar_months = change > 1 or bool(month_number(str(columns[part].iloc[0])))
        return FiscalYears(start, _LARGEST[part], start if has_calendar_months else 1)


def _parts_of(table: pd.DataFrame, names: Sequence[Hashable]) -> tuple[str, ...]:
    parts: dict[Hashable, str | None] = {name: _part_of(table[name]) for name in names}
    for name in [name for name in names if parts[name] is None]:
        if "date" in parts.values():
            parts[name] = "clock"
        elif "month" in parts.values():
            parts[name] = "day"
        else:
            largest = _numbers(table[name], "").max()
            # Thirteen are more likely the periods of a year than its first weeks.
            parts[name] = next((part for part, limit in _LARGEST.items() if largest <= limit + (part == "month")), None)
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
    if (
        (time and time.kind == "year")
        or year_number(first)
        or (first.isdecimal() and YEARS[0] <= int(first) <= YEARS[1])
    ):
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
        elif part == "year" and (year := year_number(text.strip())):
            numbers.append(year)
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
    if list(numbers) == ["year"]:
        return numbers["year"]
    months = 3 * numbers["quarter"] - 2 if "quarter" in numbers else numbers["month"]
    if "day" in numbers:
        require_start(month_of_change(numbers["year"].to_numpy(), months.to_numpy()), None, title)
    parts = pd.DataFrame({"year": numbers["year"], "month": months, "day": numbers.get("day", 1)})
    dates = pd.to_datetime(parts, errors="coerce")
    if dates.hasnans:
        place = int(dates.isna().to_numpy().argmax())
        described = ", ".join(f"{part} {number}" for part, number in numbers.iloc[place].items())
        raise InputError(f"Row {numbers.index[place]}: there is no {described}.")
    return dates if "day" in numbers else dates.dt.to_period("Q" if "quarter" in numbers else "M")
