"""What the dates of days and their parts tell a model: phases and weekdays as columns."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.persistence.schema import WHOLE, Field, Record
from iigatorch.series.time.calendar import DAY, Calendar, Ordinals
from iigatorch.series.time.holidays import Days, Holidays

DatedInputs = dict[str, Float[np.ndarray, "periods columns"]]


@dataclass(frozen=True)
class DateColumns:
    major_feasts: tuple[tuple[int, ...], ...] = ()
    ramp_days: int = 0
    near_days: tuple[int, ...] = ()
    """Only the models of release 0.2.0 have these three, and columns for holidays. A major feast, given by its first
    days, builds up and ebbs over `ramp_days`. All holidays share a column for each of `near_days`."""
    year_end: tuple[int, ...] = (1224, 1225, 1226, 1227, 1228, 1229, 1230, 1231, 101)
    """From 24 December to 1 January nearly all demand is unlike its neighbours', so each day has a column."""
    run_up: tuple[int, ...] = (42, 37, 32, 27, 22, 17, 12)
    run_up_days: int = 5
    """The weeks before Christmas rise and fall faster than the yearly waves can. Each of these days before the year's
    end is the peak of a triangle, which reaches so many days to either side."""
    first_holiday: int = 10_000
    """Ordinary dates are written as 1224. In release 0.2.0, those of holidays count from here."""

    def columns(self, calendar: Calendar, ordinals: Ordinals, holidays: Holidays | None) -> DatedInputs:
        days, seconds = np.divmod(calendar.wall_clock(ordinals).astype("datetime64[s]").astype(np.int64), DAY)
        day_of_month, month_length = _place_within(days, "M")
        day_of_year, year_length = _place_within(days, "Y")
        month = 1 + days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
        week = holidays or Holidays()
        weekday = week.weekdays(days)
        date = 100 * month + 1 + day_of_month
        to_new_year = year_length - 1 - day_of_year
        found = {
            "date": date,
            "day": seconds / DAY,
            "month": day_of_month / month_length,
            "year": day_of_year / year_length,
            "weekday": np.eye(7)[weekday] - 1 / 7,
            "day off": np.isin(weekday, week.weekend) - len(week.weekend) / 7,
            "run-up": np.clip(1 - np.abs(to_new_year[:, None] - self.run_up) / self.run_up_days, 0, None),
            "year end": date[:, None] == self.year_end,
        }
        found |= self._holiday_columns(days, date, holidays) if holidays and holidays.feasts and self.near_days else {}
        return {name: np.asarray(values, dtype=float).reshape(len(days), -1) for name, values in found.items()}

    def _holiday_columns(self, days: Days, date: np.ndarray, holidays: Holidays) -> dict[str, np.ndarray]:
        """A holiday and the days beside it get a `date` of their own, which follows them from year to year."""

        def named(shift: int) -> Bool[np.ndarray, "periods feasts"]:
            return np.column_stack([np.isin(days - shift, dates) for dates in holidays.feasts.values()])

        on, before, after = named(0), named(-1), named(1)
        is_ordinary = ~on.any(axis=1, keepdims=True)
        near = [before, after, *(named(shift).any(axis=1) for shift in self.near_days)]
        ramps = [
            np.clip(1 - np.where(distance > 0, distance, np.inf).min(axis=1) / self.ramp_days, 0, None)
            for firsts in self.major_feasts
            for distance in (firsts - days[:, None], days[:, None] - firsts)
        ]
        is_near = np.hstack([on, after, before])
        return {
            "date": np.where(is_near.any(axis=1), self.first_holiday + is_near.argmax(axis=1), date),
            "holidays": np.column_stack([on, np.isin(days, holidays.days_off)]),
            "near holidays": np.column_stack([np.column_stack(near) * is_ordinary, *ramps]),
        }


DATE_COLUMNS = Record.of(DateColumns, first_occasion=Field(WHOLE, attribute="first_holiday"))


def _place_within(days: Days, unit: str) -> tuple[Days, Days]:
    """Each day's place in its month (M) or year (Y), from 0, and the days that this has."""
    spans = days.astype("datetime64[D]").astype(f"datetime64[{unit}]")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in (spans, spans + 1))
    return days - first, following - first
