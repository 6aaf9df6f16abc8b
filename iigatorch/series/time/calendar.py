"""Times as period ordinals, which are evenly spaced numbers, and back. It relies on no frequency name of pandas."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import ChoiceNeeded, InputError, listing
from iigatorch.series.request import SUMMING
from iigatorch.series.time import fiscal
from iigatorch.series.time.values import axis_values, labels

HOUR, DAY = 3600, 86_400
Unit = Literal["number", "month", "fiscal month", "day", "second"]
Ordinals = Float[np.ndarray, " rows"]

# A daily row may move this far when the clocks change, even across midnight.
_CLOCK_CHANGE = 2 * HOUR
WEEKS_IN_A_YEAR = 365.25 / 7
# A time this share of a period off the grid still counts as on it.
_TOLERANCE = 0.02
_NAMES = {
    ("month", 1): ("month", 12), ("month", 3): ("quarter", 4), ("month", 6): ("half-year", 2),
    ("month", 12): ("year", 1), ("fiscal month", 1): ("fiscal month", 12), ("day", 1): ("day", 7),
    ("day", 7): ("week", 52), ("day", 14): ("fortnight", 26), ("day", 28): ("four-week period", 13),
    ("second", HOUR): ("hour", 24), ("second", 1800): ("half-hour", 48), ("second", 900): ("quarter-hour", 96),
}  # fmt: skip


@dataclass(frozen=True)
class Calendar:
    """Periods are `step` units apart, by the user's own clock."""

    unit: Unit
    step: float
    offset: int = 0
    """Seconds from the start of a month or day to its time, or of a slot to its time. Day 30 is a month's last."""
    period: str | None = None
    """The times were pandas Periods, and this is their `freqstr`."""
    zone: str | None = None
    counts_years: bool = False
    open_slots: tuple[int, ...] = ()
    """If some are closed, the periods of the week that are open, from Thursday 00:00. Only they have ordinals."""
    fiscal_days: tuple[int, ...] = ()
    """The date of each fiscal month so far, in days since 1970."""
    in_utc: bool = False
    """Whether hours count on through a clock change, which shifts a daily pattern by an hour."""

    @property
    def name(self) -> str:
        """What one period is called."""
        if self.counts_years:
            return {1.0: "year", 0.25: "quarter"}.get(self.step, "period")
        if self.open_slots and self.unit == "day":
            return "business day"
        return _NAMES.get((self.unit, int(self.step)), ("period", 1))[0]

    @property
    def season_length(self) -> int:
        """Periods in the shortest season."""
        if self.counts_years:
            return 4 if self.step == 0.25 else 1
        if self.open_slots:
            by_day = set(np.bincount(np.array(self.open_slots) // self.slots_per_day)) - {0}
            return int(by_day.pop()) if self.unit == "second" and len(by_day) == 1 else len(self.open_slots)
        return _NAMES.get((self.unit, int(self.step)), ("period", self.slots_per_day or 1))[1]

    @property
    def is_weekly(self) -> bool:
        return (self.unit, self.step) == ("day", 7)

    @property
    def slots_per_day(self) -> int:
        """0 unless the periods are days or divide them."""
        if self.unit == "second" and DAY % self.step == 0 and self.step >= 300:
            return int(DAY // self.step)
        return int(self.unit == "day" and self.step == 1)

    @property
    def has_days(self) -> bool:
        """Whether each period lies within one day."""
        return self.unit == "second" or (self.unit, self.step) == ("day", 1)

    @property
    def periods_per_week(self) -> int:
        """The open ones. 0 unless the periods are days or divide them."""
        return len(self.open_slots) or 7 * self.slots_per_day

    def periods_per_year(self, season_length: int) -> float:
        """Or 0. Where periods are longer than weeks or have no dates, the season is taken for the year."""
        return (self.periods_per_week or self.is_weekly) * WEEKS_IN_A_YEAR or season_length * (season_length > 1)

    def ordinals(self, times: pd.Series) -> Ordinals:
        """Units since a fixed origin. A closed time lies halfway between two."""
        if (self.unit == "number") != (times.dtype.kind in "iuf"):
            raise InputError(f'"{labels(times[:1])[0]}" is not the kind of time that the history has.')
        if self.unit == "number":
            return times.to_numpy(float)
        seconds = self._seconds(times)
        if self.unit == "second":
            return self._among_open((seconds - self.offset) / self.step) if self.open_slots else seconds.astype(float)
        days = whole_days(seconds, self.offset % DAY)
        if self.unit == "month":
            return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64).astype(float)
        if self.unit == "fiscal month":
            return fiscal.nearest(self._fiscal_dates, days)
        return self._among_open(days) if self.open_slots else days.astype(float)

    def wall_clock(self, ordinals: Ordinals) -> np.ndarray:
        """The periods' times without a zone. Not for plain numbers."""
        whole = ordinals.round().astype(np.int64)
        days, clock = divmod(self.offset, DAY)
        if self.unit == "month":
            months = whole.astype("datetime64[M]")
            starts = np.minimum(months.astype("datetime64[D]") + days, (months + 1).astype("datetime64[D]") - 1)
        elif self.unit == "fiscal month":
            starts = self._fiscal_dates[whole].astype("datetime64[D]")
        elif self.unit == "day":
            starts = self.slots(ordinals).astype("datetime64[D]") if self.open_slots else whole.astype("datetime64[D]")
        else:
            starts = (self.slots(ordinals) * int(self.step) if self.open_slots else whole).astype("datetime64[s]")
        return (starts + np.timedelta64(clock, "s")).astype("datetime64[us]")

    def days(self, ordinals: Ordinals) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Each period's first day since 1970, and the day after its last. A plain number counts as one day.

        Weeks start on their date if that is a Monday, and otherwise end on it.
        """
        if self.unit == "number":
            whole = np.floor(ordinals / self.step + _TOLERANCE).astype(np.int64)
            return whole, whole + 1
        if self.unit == "month":
            months = ordinals - (self.step - 1) * (self.offset >= 27 * DAY) + np.array([[0], [self.step]])
            first, stop = (
                months.round().astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            )
            return first, stop
        own = self._days_of(ordinals)
        if self.has_days:
            return own, own + 1
        if self.period or (own[0] + 3) % 7 == 0:
            return own, self._days_of(ordinals + self.step)
        # Nothing is known of the fiscal month before the first.
        before = self._days_of(ordinals - self.step)
        return np.where(before < own, before, own - 28) + 1, own + 1

    def times(self, ordinals: Ordinals, summer_time: Bool[np.ndarray, " rows"] | None = None) -> pd.Index:
        """Of an hour that comes twice, the first, unless `summer_time` says otherwise."""
        if self.unit == "number":
            return pd.Index(ordinals.round().astype(np.int64) if np.allclose(ordinals % 1, 0) else ordinals.round(6))
        moments = pd.DatetimeIndex(self.wall_clock(ordinals))
        if self.period:
            return moments.to_period(self.period)
        if self.zone and self.in_utc:
            return moments.tz_localize("UTC").tz_convert(self.zone)
        is_first = np.ones(len(moments), dtype=bool) if summer_time is None else summer_time
        return moments.tz_localize(self.zone, ambiguous=is_first, nonexistent="shift_forward") if self.zone else moments

    def occurrences(self, ordinals: Ordinals) -> Int[np.ndarray, " rows"]:
        """How often each period happens: 0 or 2 for the hour that a clock change skips or repeats, and otherwise 1."""
        if self.unit != "second" or not self.zone or self.in_utc:
            return np.ones(len(ordinals), dtype=np.int64)
        first, second = self.times(ordinals), self.times(ordinals, np.zeros(len(ordinals), dtype=bool))
        return (axis_values(first) == self.wall_clock(ordinals)).astype(np.int64) + (first != second)

    def slots(self, ordinals: Ordinals) -> Int[np.ndarray, " rows"]:
        """Periods since 1970, the closed ones included."""
        periods = np.floor(ordinals / self.step + _TOLERANCE).astype(np.int64)
        if not self.open_slots:
            return periods
        weeks, rank = np.divmod(periods, len(self.open_slots))
        return weeks * 7 * self.slots_per_day + np.array(self.open_slots)[rank]

    def is_closed(self, ordinals: Ordinals) -> Bool[np.ndarray, " rows"]:
        return (ordinals / self.step % 1 == 0.5) & bool(self.open_slots)

    def positions(self, ordinals: Ordinals, origin: float) -> Int[np.ndarray, " rows"]:
        """Whole periods since `origin`."""
        periods = (ordinals - origin) / self.step
        if (stray := np.abs(periods - periods.round()) > _TOLERANCE).any():
            raise ChoiceNeeded(
                f"The periods are not evenly spaced: {listing(labels(self.times(ordinals[stray][:9])))} lie between "
                "two. Correct that, or sum the rows into periods with data.frequency.",
                *([] if self.unit == "number" else SUMMING),
            )
        return periods.round().astype(np.int64)

    def require_consecutive(self, ordinals: Ordinals) -> None:
        """For sorted ordinals."""
        gaps = np.diff(self.positions(ordinals, ordinals[0]))
        if (gaps == 0).any():
            repeated = labels(self.times(np.unique(ordinals[1:][gaps == 0])))
            raise InputError(f"These periods appear more than once: {listing(repeated)}.")
        if (gaps > 1).any():
            starts = zip(ordinals[:-1][gaps > 1], gaps[gaps > 1], strict=True)
            missing = np.concatenate([start + self.step * np.arange(1, min(gap, 10)) for start, gap in starts])
            raise InputError(f"These periods are missing: {listing(labels(self.times(missing)))}. Add a row for each.")

    @cached_property
    def _fiscal_dates(self) -> Int[np.ndarray, " months"]:
        return fiscal.continued(self.fiscal_days)

    def _days_of(self, ordinals: Ordinals) -> Int[np.ndarray, " rows"]:
        return self.wall_clock(ordinals).astype("datetime64[D]").astype(np.int64)

    def _seconds(self, times: pd.Series) -> Int[np.ndarray, " rows"]:
        if self.zone and getattr(times.dtype, "tz", None):
            times = times.dt.tz_convert("UTC" if self.in_utc else self.zone)
        return axis_values(times).astype("datetime64[s]").astype(np.int64)

    def _among_open(self, slots: np.ndarray) -> Ordinals:
        whole = np.round(slots).astype(np.int64)
        weeks, slot = np.divmod(whole, 7 * self.slots_per_day)
        rank = weeks * len(self.open_slots) + np.searchsorted(self.open_slots, slot)
        return self.step * np.where(np.isin(slot, self.open_slots), rank + slots - whole, rank - 0.5)


def whole_days(seconds: Int[np.ndarray, " rows"], clock: int) -> Int[np.ndarray, " rows"]:
    """Days since 1970 of times that are usually at `clock`."""
    near, off_by = np.divmod(seconds - clock + _CLOCK_CHANGE, DAY)
    return np.where(off_by <= 2 * _CLOCK_CHANGE, near, seconds // DAY)
