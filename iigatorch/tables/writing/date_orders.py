"""Which comes first in dates such as 01/02/03. Each order is tried, and the one that gives a likely history wins."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iigatorch.core.errors import InputError, note, warn

Moments = list[datetime.datetime | None]
_DAY, _MONTH, _YEAR = "day", "month", "year"
# An order in which only a few periods are missing wins over those that are so many times as uneven.
_NEARLY_EVEN, _CLEARLY_LESS_EVEN = 1.15, 1.5
# So many gaps at either end may be those of stray dates.
_STRAYS = 2
# A wrong order spreads the dates over at least so many times the span of the right one.
_SPREAD = 3
_FEWEST_DATES, _SHORTEST_SPAN = 5, 28


class Time(NamedTuple):
    """A cell's start under each order; None where that is no date."""

    kind: str
    day_first: datetime.datetime | None
    month_first: datetime.datetime | None
    year_first: datetime.datetime | None
    has_an_order: bool = False
    """Whether it is written as numbers that could come in several orders."""


def in_likeliest_order(
    cells: Sequence[str], times: Sequence[Time], day_first: bool | None, where: str
) -> list[datetime.datetime]:
    """Of a column's distinct cells."""
    times = _unswapped(times, where)
    readings: dict[str, Moments] = {
        _DAY: [time.day_first for time in times],
        _MONTH: [time.month_first for time in times],
        _YEAR: [time.year_first for time in times],
    }
    allowed = list(readings) if day_first is None else [_DAY if day_first else _MONTH]
    orders = [order for order in allowed if None not in readings[order]]
    if not orders:
        clashes = (f'"{cells[readings[order].index(None)]}"' for order in allowed[:2])
        raise InputError(
            f"{where}: no one order of day and month fits {' and '.join(clashes)}. Correct that, or data.day_first."
        )
    # Orders that give the same dates are one reading.
    orders = [
        order for place, order in enumerate(orders) if all(readings[order] != readings[o] for o in orders[:place])
    ]
    if len(times) < _FEWEST_DATES and len(orders) > 1 and _YEAR in orders:
        orders.remove(_YEAR)
    if len(orders) > 1:
        orders = _likeliest({order: np.unique([own.toordinal() for own in readings[order] if own]) for order in orders})
    doubtful = (cell for place, cell in enumerate(cells) if len({readings[order][place] for order in orders}) > 1)
    if {_DAY, _MONTH} <= set(orders):
        raise InputError(
            f'{where}: in "{next(doubtful)}" the day or the month could come first. Set data.day_first=true or false.'
        )
    if len(orders) > 1:
        warn(f'{where}: "{next(doubtful)}" was read with its year last. If the year comes first, write it in full.')
    elif orders == [_YEAR]:
        note(f'{where}: dates such as "{cells[-1]}" were read as year, month and day.')
    return [moment for moment in readings[orders[0]] if moment]


def _likeliest(days: dict[str, np.ndarray]) -> list[str]:
    """Even spacing counts most, then nearly even spacing, and last a short span."""
    orders = [order for order in days if _are_even(np.diff(days[order]))]
    if orders:
        return orders
    inner = {order: own[_STRAYS:-_STRAYS] if len(own) > 6 * _STRAYS else own for order, own in days.items()}
    unevenness = {order: _unevenness(np.diff(own)) for order, own in inner.items()}
    least = min(unevenness.values())
    orders = [order for order in days if least > _NEARLY_EVEN or unevenness[order] < _CLEARLY_LESS_EVEN * least]
    if _YEAR in orders and len(orders) > 1:
        own, others = np.ptp(inner[_YEAR]), min(np.ptp(inner[order]) for order in orders if order != _YEAR)
        if _SHORTEST_SPAN <= own <= others / _SPREAD:
            return [_YEAR]
        if own >= _SPREAD * others:
            orders.remove(_YEAR)
    return orders


def _are_even(gaps: np.ndarray) -> bool:
    # The slack allows for months of unequal length, and for weekends.
    return len(gaps) > 1 and gaps.max() - gaps.min() <= 3


def _unevenness(gaps: np.ndarray) -> float:
    """1 for even spacing, and about 2 for orders that come at random."""
    return float(np.mean(gaps**2.0) / gaps.mean() ** 2) if len(gaps) >= _FEWEST_DATES else np.inf


def _unswapped(times: Sequence[Time], where: str) -> Sequence[Time]:
    """A spreadsheet that expects the other order turns 02/01 into the wrong date, and leaves 13/01 as text."""
    texts, dates = ([time for time in times if time.has_an_order == flag] for flag in (True, False))
    if (
        min(len(texts), len(dates)) < _FEWEST_DATES
        or any((moment := time.day_first or time.month_first) is None or moment.day <= 12 for time in texts)
        or any(time.day_first is None or time.day_first.day > 12 for time in dates)
    ):
        return times
    warn(
        f"{where}: the days up to 12 are dates and the later ones are text, so a spreadsheet has swapped day and "
        "month in the first kind. They were swapped back. To be sure, export the file again."
    )

    def swapped(time: Time) -> Time:
        moment = time.day_first and time.day_first.replace(day=time.day_first.month, month=time.day_first.day)
        return Time(time.kind, moment, moment, moment)

    return [time if time.has_an_order else swapped(time) for time in times]
