"""Fiscal months of 4, 4 and 5 weeks in any order, with a 53rd week every five or six years."""

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.limits import MAX_HORIZON

_MONTH = 365.25 / 12
# A year ends on the weekday nearest to a month's end, or on the month's last; and the next starts a day later.
_USUAL_WINDOWS = (-3, -6, -2, -5)


def fiscal_months(days: Int[np.ndarray, " dates"]) -> tuple[int, ...] | None:
    """For sorted dates on one weekday: the date of every month, absent ones too, or None if they are not such."""
    gaps = np.diff(days)
    months = np.round(gaps / _MONTH).astype(int)
    single = gaps[months == 1]
    if 2 * len(single) <= len(gaps) or months.min() < 1 or not 0.2 <= np.mean(single > 28) <= 0.5:
        return None
    ordinals = np.r_[0, months.cumsum()]
    found = days[0] + 7 * np.interp(np.arange(ordinals[-1] + 1), ordinals, (days - days[0]) / 7).round().astype(int)
    for absent in np.setdiff1d(np.arange(len(found)), ordinals):
        # It is as long as the same month of another year.
        if other := next(
            (other for other in (absent - 12, absent + 12) if np.isin([other - 1, other], ordinals).all()), 0
        ):
            found[absent] = found[absent - 1] + found[other] - found[other - 1]
    return tuple(found.tolist())


def continued(known: tuple[int, ...]) -> Int[np.ndarray, " months"]:
    """With the months that follow. Each is as long as the one a year before.

    If the history has a 53rd week, it returns to that month whenever the year would otherwise end too early.
    """
    days, lengths = list(known), np.diff(known)
    cycle = 12 if len(lengths) >= 12 else min(3, len(lengths))
    by_month = [lengths[month::cycle] for month in range(cycle)]
    last = next((month for month, seen in enumerate(by_month) if cycle == 12 and np.ptp(seen) == 7), None)
    earliest = 0 if last is None else _earliest_year_end(known[(last + 1) % 12 :: 12])
    for index in range(len(lengths), len(lengths) + 2 * MAX_HORIZON):
        month = index % cycle
        days.append(days[-1] + int(by_month[month].min() if month == last else by_month[month][-1]))
        if month == last and _from_month_end(days[-1]) < earliest:
            days[-1] += 7
    return np.array(days)


def _earliest_year_end(ends: tuple[int, ...]) -> int:
    """The first of the seven days on which a year may end, counted from the end of a calendar month."""
    seen = [_from_month_end(day) for day in ends]
    return next((first for first in _USUAL_WINDOWS if first <= min(seen) <= max(seen) < first + 7), max(seen) - 6)


def _from_month_end(day: int) -> int:
    month = np.datetime64(day + 15, "D").astype("datetime64[M]")
    return day + 1 - int(month.astype("datetime64[D]").astype(int))


def nearest(dates: Int[np.ndarray, " months"], days: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The ordinal of the nearest month, so that a plan with a 53rd week that we could not foresee still fits."""
    before = np.minimum(days - dates[0], 0) / _MONTH
    return np.round(np.interp(days, dates, np.arange(len(dates))) + before)
