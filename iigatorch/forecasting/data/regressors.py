"""Holidays, dates of the month, trading days, events and the approach of a promotion, as one table of columns.

Each calendar regressor is a set of days, and its column counts those that fall in each period.
"""

import functools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.events import Events
from iigatorch.series.time.holidays import RAMADAN, Days, Holidays, weekday_of

Kind = Literal["holiday", "day off", "own weekday", "date", "trading days", "event", "promotion"]
Flags = Bool[np.ndarray, " days"]
Table = Float[np.ndarray, "columns periods"]
# Days beyond both ends, so that the longest window and the working days of a month are whole.
_MARGIN = 400
# Tables are laid out for a multiple of so many periods, so that histories and horizons can share one.
_STRIDE = 256


@dataclass(frozen=True)
class CalendarRegressor:
    kind: Kind
    name: str
    reach: int = 0
    """0 is its own days. Otherwise so many days before them, if negative, or after."""
    unit: float = 1.0
    """So many of its days in a period count as 1. Trading days count by the logarithm of that."""


@dataclass(frozen=True, eq=False)
class CalendarRegressors:
    columns: tuple[CalendarRegressor, ...] = ()
    first: float = 0.0
    """The ordinal of the table's first period."""
    holidays: tuple[Holidays, ...] = ()
    """Of each region, commonest first."""
    regions: Int[np.ndarray, " series"] = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """Empty unless they differ."""
    events: Events = field(default_factory=Events)
    promotions: tuple[int, ...] = ()
    """The driver column of each regressor of that kind."""

    def region_of(self, place: int | None) -> int:
        return int(self.regions[place]) if len(self.regions) and place is not None else 0

    def holidays_of(self, place: int | None) -> Holidays | None:
        return self.holidays[self.region_of(place)] if self.holidays else None

    @property
    def differ_by_series(self) -> bool:
        return len(self.holidays) > 1 or self.events.differ_by_series

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        return np.array([column.kind for column in self.columns])

    @functools.cached_property
    def by_name(self) -> dict[tuple[Kind, str], Int[np.ndarray, " own"]]:
        """The columns of each holiday, date or event. That of its own days comes first."""
        found = defaultdict(list)
        for place, column in enumerate(self.columns):
            found[column.kind, column.name].append(place)
        return {key: np.array(places) for key, places in found.items()}

    def weekdays(
        self, calendar: Calendar, place: int | None, start: float, periods: int
    ) -> Int[np.ndarray, "2 periods"]:
        """Of each period's first day: as the calendar has it, and as its holidays make it."""
        days, holidays = calendar.days(start + calendar.step * np.arange(periods))[0], self.holidays_of(place)
        return np.stack([weekday_of(days), holidays.weekdays(days) if holidays else weekday_of(days)])

    def table(
        self,
        calendar: Calendar,
        place: int,
        start: float,
        drivers: Float[np.ndarray, "periods drivers"],
        chosen: Int[np.ndarray, " columns"],
    ) -> Table:
        """These columns for one series, in the periods of its drivers. "own weekday" is 1 on each day off."""
        skipped, kinds = round((start - self.first) / calendar.step), self.kinds[chosen]
        stop = skipped + len(drivers)
        found = _of_a_region(self, calendar, self.region_of(place), -(-stop // _STRIDE) * _STRIDE)[chosen, skipped:stop]
        if (kinds == "event").any() and len(stretches := self.events.of_series(place)):
            grid = _Days(calendar, start, len(drivers))
            for row in np.flatnonzero(kinds == "event"):
                column = self.columns[chosen[row]]
                own = stretches[stretches[:, 1] == self.events.names.index(column.name)]
                firsts, stops = (own[:, 4:] if column.reach else own[:, 2:4]).T
                found[row] = grid.counts(grid.within(firsts, stops), column.reach) / column.unit
        for row in np.flatnonzero(kinds == "promotion"):
            is_on = drivers[:, self.promotions[(self.kinds[: chosen[row]] == "promotion").sum()]] != 0
            found[row, :-1] = is_on[1:] & ~is_on[:-1]
        return found


class _Days:
    """All the days of some periods."""

    def __init__(self, calendar: Calendar, start: float, periods: int) -> None:
        firsts, stops = calendar.days(start + calendar.step * np.arange(periods))
        self.days = np.arange(firsts[0] - _MARGIN, stops[-1] + _MARGIN)
        self._firsts, self._stops = firsts - self.days[0], stops - self.days[0]

    def within(self, firsts: Days, stops: Days) -> Flags:
        started, stopped = (np.searchsorted(np.sort(ends), self.days, "right") for ends in (firsts, stops))
        return started > stopped

    def counts(self, is_on: Flags, reach: int = 0, is_taken: Flags | bool = False) -> Float[np.ndarray, " periods"]:
        """Of the days, or of the others within their reach that are not taken."""
        if reach:
            running, places = np.r_[0, is_on.cumsum()], np.arange(len(is_on))
            near, far = (places + 1, places + 1 - reach) if reach < 0 else (places, places - reach)
            is_on = (running[near] != running[far.clip(0, len(is_on))]) & ~(is_on | is_taken)
        running = np.r_[0, is_on.cumsum()]
        return (running[self._stops] - running[self._firsts]).astype(float)


@functools.lru_cache(maxsize=32)
def _of_a_region(regressors: CalendarRegressors, calendar: Calendar, region: int, periods: int) -> Table:
    """Zero for events and promotions, which are each series' own."""
    holidays = regressors.holidays[region] if regressors.holidays else Holidays()
    grid, found = _Days(calendar, regressors.first, periods), np.zeros((len(regressors.columns), periods))
    is_off, is_worked = np.isin(grid.days, holidays.days_off), holidays.are_worked(grid.days)
    is_taken = is_off & calendar.has_days
    trading = {
        "working days": is_worked,
        "opening days": holidays.weekdays(grid.days) != holidays.rest_day,
        "weekend days": np.isin(weekday_of(grid.days), holidays.weekend),
        "days": np.ones_like(is_off),
    }
    for values, column in zip(found, regressors.columns, strict=True):
        if column.kind == "trading days":
            values[:] = np.log(grid.counts(trading[column.name]).clip(min=0.5) / column.unit)
        elif column.kind == "date":
            values[:] = grid.counts(_dates(column.name, grid.days, is_worked)) / column.unit
        elif column.kind == "day off" and not column.reach:
            # Once for each holiday on it, since a holiday's own effect is what it has beyond this one.
            feasts = (np.isin(grid.days, days) for name, days in holidays.feasts.items() if name != RAMADAN)
            values[:] = grid.counts(is_off * np.maximum(1, sum(feasts)))
        elif column.kind in ("day off", "own weekday"):
            values[:] = grid.counts(is_off, column.reach) / column.unit
        elif column.kind == "holiday" and column.name in holidays.feasts:
            is_on = np.isin(grid.days, holidays.feasts[column.name])
            values[:] = grid.counts(is_on, column.reach, is_taken) / column.unit
    return found


def _dates(name: str, days: Days, is_worked: Flags) -> Flags:
    """The name is such as "last working day of the quarter"."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    spans, is_open = months.astype(np.int64) // (3 if "quarter" in name else 1), is_worked | ("working" not in name)
    if "15th" in name:
        is_open &= days - months.astype("datetime64[D]").astype(np.int64) < 15
    places, found = np.flatnonzero(is_open), np.zeros(len(days), dtype=bool)
    changes = np.flatnonzero(np.diff(spans[places]))
    found[places[changes + name.startswith("first")]] = True
    return found
