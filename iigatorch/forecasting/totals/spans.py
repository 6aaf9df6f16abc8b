"""The stretches of time that totals sum, and the same stretches a year earlier."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import InputError
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.series.time.calendar import Calendar, Ordinals

Period = Literal["each", "month", "quarter", "year"]
Span = Int[np.ndarray, " columns"]
MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS_IN_52_WEEKS = 364


@dataclass(frozen=True)
class Spans:
    columns: list[Span]
    """Of the bottom level."""
    earlier: list[Span]
    """Empty where the history does not hold them all."""
    times: dict[str, Any]
    """The columns that name them in a table."""
    is_whole: Bool[np.ndarray, " spans"] | None = None
    """For calendar periods: whether the history and the horizon reach both ends."""


def spans_of(bottom: BottomLevel, period: Period | Literal["first year"] | None) -> Spans:
    """None is the whole horizon."""
    panel, asked = bottom.panel, bottom.asked
    if period in MONTHS:
        return _calendar_spans(bottom, period)
    if period == "each":
        times = panel.time.write(panel.calendar.times(bottom.ordinals[asked]))
        earlier = year_earlier(bottom, asked, keeps_weekdays=True)
        return Spans(list(asked[:, None]), [_if_known(bottom, own) for own in earlier[:, None]], times)
    if period == "first year":
        asked = asked[year_earlier(bottom, asked, keeps_weekdays=False) < asked[0]]
    earlier = year_earlier(bottom, asked, keeps_weekdays=True)
    # A whole year of days is a day or two longer than 52 weeks.
    earlier = earlier if earlier[-1] < asked[0] else year_earlier(bottom, asked, keeps_weekdays=False)
    return Spans([asked], [_if_known(bottom, earlier)], {})


def longer_periods(calendar: Calendar) -> list[Period]:
    """The calendar periods that hold several of this calendar's, longest first."""
    own = _months_in_a_period(calendar)
    periods: list[Period] = ["year", "quarter", "month"]
    return [period for period in periods if own is not None and own < MONTHS[period]]


def _months_in_a_period(calendar: Calendar) -> float | None:
    if calendar.unit == "number":
        return 12 * calendar.step if calendar.counts_years else None
    return calendar.step / {"day": 30.5, "second": 30.5 * 86_400}.get(calendar.unit, 1)


def _calendar_spans(bottom: BottomLevel, period: str) -> Spans:
    calendar, own = bottom.panel.calendar, _months_in_a_period(bottom.panel.calendar)
    if own is None or own > MONTHS[period]:
        what = "plain numbers" if own is None else f"{calendar.name}s"
        raise InputError(f'The periods are {what}, which cannot be summed by {period}. Use period="each", or none.')
    outside = bottom.ordinals[[0, -1]] + calendar.step * np.array([-1, 1])
    # A fiscal year is named after the calendar year in which it ends.
    lead = -(bottom.panel.fiscal_start - 1) % 12 if period != "month" else 0
    numbers, beyond = ((_months(bottom, ordinals) + lead) // MONTHS[period] for ordinals in (bottom.ordinals, outside))
    wanted = np.unique(numbers[bottom.asked])
    columns, is_whole = [np.flatnonzero(numbers == number) for number in wanted], ~np.isin(wanted, beyond)
    earlier = []
    for number, span, whole in zip(wanted - 12 // MONTHS[period], columns, is_whole, strict=True):
        # Days are compared with the same month or year, which may have a day more or less.
        if whole and calendar.slots_per_day:
            before = np.flatnonzero((numbers == number) & (number != beyond[0]))
        else:
            before = year_earlier(bottom, span, keeps_weekdays=False)
        earlier.append(_if_known(bottom, before))
    starts = pd.DatetimeIndex((wanted * MONTHS[period]).astype("datetime64[M]").astype("datetime64[s]"))
    names = 1970 + wanted if period == "year" else starts.to_period(period[0].upper())
    if lead:
        names = pd.Index([f"FY{start.year}" + f" Q{start.quarter}" * (period == "quarter") for start in starts])
    return Spans(columns, earlier, {period: names}, is_whole)


def _months(bottom: BottomLevel, ordinals: Ordinals) -> Int[np.ndarray, " periods"]:
    """Since 1970. A week counts for the month of its date, and a numbered week or period for that of its middle."""
    calendar = bottom.panel.calendar
    if calendar.unit == "number":
        return np.floor(12 * (ordinals - 1970) + 1e-6).astype(int)
    if calendar.unit == "fiscal month":
        months = np.array(calendar.fiscal_days).astype("datetime64[D]").astype("datetime64[M]").astype(int)
        return ordinals.astype(int) + round(np.median(months - np.arange(len(months))))
    is_numbered = bool({"week", "week code"} & set(bottom.panel.time.parts))
    to_middle = 14 if bottom.panel.time.fiscal else 3 * is_numbered
    return (calendar.wall_clock(ordinals) + np.timedelta64(to_middle, "D")).astype("datetime64[M]").astype(int)


def year_earlier(bottom: BottomLevel, columns: Span, keeps_weekdays: bool) -> Span:
    """Weeks go back by 52, and so do days if they keep their weekdays. Negative where there is no such period."""
    calendar = bottom.panel.calendar
    if calendar.slots_per_day and not keeps_weekdays:
        moments = calendar.wall_clock(bottom.ordinals)
        wanted = (pd.DatetimeIndex(moments[columns]) - pd.DateOffset(years=1)).to_numpy()
        return np.searchsorted(moments, wanted, "right") - 1
    in_units = {"number": 1 if calendar.counts_years else np.nan, "day": _DAYS_IN_52_WEEKS, "second": np.nan}
    lag = 52 * calendar.periods_per_week or in_units.get(calendar.unit, 12) / calendar.step
    return columns - round(lag) if lag >= 1 and abs(lag - round(lag)) < 1e-6 else np.full_like(columns, -1)


def _if_known(bottom: BottomLevel, columns: Span) -> Span:
    is_known = len(columns) and columns.min() >= bottom.starts.min() and columns.max() < bottom.ends.min()
    return columns if is_known else columns[:0]
