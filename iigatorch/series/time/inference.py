"""Finding the calendar of a column of times."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.series.time.calendar import DAY, HOUR, Calendar, whole_days
from iigatorch.series.time.fiscal import fiscal_months
from iigatorch.series.time.values import YEARS, axis_values
from iigatorch.tables.writing.zones import zone_name

# Times off the commonest spacing are mistakes up to this share. More show that the periods are shorter.
_MOST_STRAYS = 0.1
# A period counts as closed once chance would explain its absence less often than this.
_BY_CHANCE = 1e-3
# Of a week that starts on Thursday, as 1970 did.
_WEEKEND = [2, 3]


def infer_calendar(times: pd.Series, owners: Int[np.ndarray, " rows"], step: float | None = None) -> Calendar:
    """The step, unless it is known, is the commonest gap within a series, so that an absent period shows as one."""
    calendar = _unit_of(times, is_summed=step is not None)
    ordinals = calendar.ordinals(times)
    calendar = replace(calendar, step=step or _step(ordinals, owners) or calendar.step)
    if not calendar.slots_per_day:
        return calendar
    closed = closed_slots(np.unique(calendar.slots(pd.unique(ordinals))), calendar.slots_per_day)
    if not closed.any():
        return calendar
    offset = int(ordinals[0] % calendar.step) if calendar.unit == "second" else calendar.offset
    return replace(calendar, open_slots=tuple(np.flatnonzero(~closed).tolist()), offset=offset)


def closed_slots(present: Int[np.ndarray, " rows"], per_day: int) -> Bool[np.ndarray, " week"]:
    """The periods of the week that are always absent from these sorted, distinct slots, and not by chance."""
    week = 7 * per_day
    seen = np.bincount(present % week, minlength=week).reshape(7, per_day)
    whole, rest = divmod(present[-1] - present[0] + 1, week)
    chances = (whole + ((np.arange(week) - present[0]) % week < rest)).reshape(7, per_day)
    missed = 1 - seen.sum() / chances[seen > 0].sum()

    def is_closed(axis: int | tuple[()]) -> Bool[np.ndarray, "..."]:
        tries = chances.sum(axis, keepdims=True)
        enough = chances.max(axis, keepdims=True) > 1 if axis == 1 else tries > 1
        return (seen.sum(axis, keepdims=True) == 0) & enough & (missed**tries < _BY_CHANCE)

    closed = is_closed(()) | is_closed(0) | is_closed(1)
    # One weekend is proof enough.
    closed[_WEEKEND] |= not seen[_WEEKEND].any() and chances[_WEEKEND].all() and missed < _MOST_STRAYS
    return closed.ravel()


def _unit_of(times: pd.Series, is_summed: bool) -> Calendar:
    if times.dtype.kind in "iuf":
        return Calendar("number", 1, counts_years=bool(times.between(*YEARS).all()))
    period = times.array.freqstr if isinstance(times.dtype, pd.PeriodDtype) else None
    zone = None if period else zone_name(pd.DatetimeIndex(times))
    seconds = np.unique(pd.unique(axis_values(times))).astype("datetime64[s]").astype(np.int64)
    if np.diff(seconds).min(initial=DAY) < DAY - 4 * HOUR:
        return Calendar("second", HOUR, 0, period, zone)
    clocks, counts = np.unique(seconds % DAY, return_counts=True)
    # Where the clocks change, midnight is the time that was meant.
    clock = 0 if clocks[0] == 0 else int(clocks[counts.argmax()])
    days = np.unique(whole_days(seconds, clock))
    daily = Calendar("day", 1, clock, period, zone)
    if period and period[0] in "MQYA":
        return Calendar("month", {"M": 1, "Q": 3}.get(period[0], 12), 0, period)
    if is_summed or len(days) < 2 or np.median(np.diff(days)) < 28:
        return daily
    if not (np.diff(days) % 7).any() and np.median(np.diff(days)) < 57:
        months = fiscal_months(days)
        return daily if months is None else replace(daily, unit="fiscal month", fiscal_days=months)
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    day = 31 if dates.is_month_end.all() else int(pd.Series(dates.day).mode().iloc[0])
    return replace(daily, unit="month", offset=(day - 1) * DAY + clock)


def _step(ordinals: np.ndarray, owners: np.ndarray) -> float | None:
    order = np.lexsort([ordinals, owners])
    gaps = np.diff(ordinals[order])[np.diff(owners[order]) == 0].round(6)
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    if not len(sizes):
        return None
    commonest = float(sizes[counts.argmax()])
    multiples = sizes / commonest
    strays = counts[np.abs(multiples - multiples.round()) > 0.02].sum()
    # One wrong time makes two odd gaps.
    if strays <= max(2, _MOST_STRAYS * counts.sum()) or (sizes % 1).any():
        return commonest
    return float(np.gcd.reduce(sizes.astype(np.int64)))
