"""One column as times, whatever its form."""

import re
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, warn
from iigatorch.tables.frames import holds_times
from iigatorch.tables.typed.column import Column
from iigatorch.tables.writing.times import EXCEL_DAYS, EXCEL_EPOCH, parse_time

YEARS = (1800, 2200)
WEEK_NAME = re.compile(r"week|woche|semaine|semana|(?<![a-z])(wk|kw|cw)|ww|周", re.IGNORECASE)
MONTH_NAME = re.compile(r"month|monat|mois|(?<![a-z])(mon|mth|mes)(?![a-z])|mm|period|date|月", re.IGNORECASE)
_SIX_DIGITS, _EIGHT_DIGITS = (1900_01, 2200_00), (1900_01_01, 2200_00_00)


def as_time(values: pd.Series, day_first: bool | None = None, source: str = "The table") -> pd.Series:
    """Any time column as numbers, Periods or timestamps."""
    name = str(values.name)
    if values.dtype.kind not in "iuf" and not holds_times(values):
        texts = values.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
        numbers = pd.to_numeric(texts, errors="coerce")
        # 10.2021 is a month.
        are_numbers = numbers.count() == texts.count() and not all(map(parse_time, texts.dropna()))
        values = numbers if are_numbers or not texts.count() else Column(name, texts, source).times(day_first)
    require_filled(values.replace([np.inf, -np.inf], np.nan) if values.dtype.kind == "f" else values, name)
    return (_dates_in_numbers(values.rename(name)) if values.dtype.kind in "iuf" else values).rename(name)


def require_filled(values: pd.Series, name: object) -> None:
    if values.hasnans:
        rows = listing(values.index[values.isna()])
        raise InputError(f'The time column "{name}" is empty in row {rows}. Fill it in, or delete the row.')


def are_week_codes(values: pd.Series) -> bool:
    """Whether they are 202127 for a year and its week, and not 202107 for a year and its month."""
    if values.dtype.kind not in "iuf" or not (values.between(*_SIX_DIGITS) & (values % 1 == 0)).all():
        return False
    numbers = values % 100
    return bool(numbers.max() <= 53 and (numbers.max() > 12 or WEEK_NAME.search(str(values.name))))


def mondays(years: pd.Series, weeks: pd.Series, name: object) -> pd.Series:
    """Of ISO weeks. The first is the one that holds 4 January."""
    fourth = pd.to_datetime(pd.DataFrame({"year": years, "month": 1, "day": 4}))
    found = fourth + pd.to_timedelta(7 * (weeks.to_numpy() - 1) - fourth.dt.day_of_week.to_numpy(), unit="D")
    if (wrong := (found.dt.isocalendar()["week"].to_numpy(int) != weeks.to_numpy())).any():
        place = int(wrong.argmax())
        raise InputError(
            f'Row {weeks.index[place]}, column "{name}": {years.iloc[place]} has no ISO week {weeks.iloc[place]}. '
            "For another numbering of weeks, give each week's date."
        )
    return found


def _dates_in_numbers(values: pd.Series) -> pd.Series:
    """20210731, 202107, 202127, 2021.07, and Excel's count of days."""
    if values.dtype.kind == "f" and values.between(*YEARS).all() and (values % 1).between(0.005, 0.125).all():
        values = (100 * values).round(6).rename("month")
    values = values.astype("int64" if (values % 1 == 0).all() else "float64")
    if values.between(*EXCEL_DAYS).all():
        return (pd.Timestamp(EXCEL_EPOCH) + pd.to_timedelta(values, unit="D")).dt.round("s")
    if are_week_codes(values):
        return mondays(values // 100, values % 100, values.name)
    for form, span in (("%Y%m%d", _EIGHT_DIGITS), ("%Y%m", _SIX_DIGITS)):
        if values.dtype.kind == "i" and values.between(*span).all():
            codes, distinct = pd.factorize(values)
            dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
            if dates.hasnans:
                break
            if "%d" not in form and dates.year.nunique() == 1 and not MONTH_NAME.search(str(values.name)):
                warn(f'"{values.name}" was read as months. If {distinct[0]} is a week, name the column "week".')
            return pd.Series((dates if "%d" in form else dates.to_period("M"))[codes], index=values.index)
    return values


def labels(times: Any) -> list[str]:
    """Times as short text; dates have no clock when it is always midnight."""
    return [str(label) for label in pd.Index(times).astype(str)]


def axis_values(times: Any) -> np.ndarray:
    """Times as numbers or naive timestamps: what can be sorted, compared and drawn whatever their form."""
    index = pd.Index(times)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()
