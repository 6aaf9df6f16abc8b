"""Laying out a panel as its table of items says: launches, ends, and histories that are handed over or lent.

The panel's values stay what was really sold. `Panel.modelled` gives what the models see.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from iigatorch.core.errors import listing, note
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.forecasting.data.bottom_level import usual_end
from iigatorch.forecasting.data.items import Items, Loan
from iigatorch.forecasting.data.panel import Panel, Series
from iigatorch.forecasting.rules import BottomLevelRules
from iigatorch.series.items.links import Links
from iigatorch.series.items.table import Item, ItemTable
from iigatorch.series.keys import Key, label_of
from iigatorch.series.zeros import SPARSE_SHARE

LIKE_DEVIATION = 0.3
"""Of the logarithm of a new item's level, round that of the item that it should sell like."""
# An item's own sales set half of its level after this share of a year, and after a year they stand for themselves.
_HALF_OWN = 1 / 8
_LEAST_RATIO = 0.02


@dataclass(frozen=True)
class _Life:
    """One series, in periods of the table."""

    key: Key
    place: int
    """Of the series whose calendar it has."""
    start: int
    rows: Float[np.ndarray, "periods target_and_drivers"]
    planned: Float[np.ndarray, "later drivers"]
    launch: float
    end: float

    @property
    def stop(self) -> int:
        return self.start + len(self.rows)

    @property
    def sales(self) -> np.ndarray:
        """The periods that have any."""
        return self.start + np.flatnonzero(np.abs(self.rows[:, 0]) > 0)

    def over(self, start: int, stop: int, beyond: float = 0.0) -> Float[np.ndarray, "periods target_and_drivers"]:
        """With this target, and the nearest drivers, outside its own history."""
        places = np.arange(start, stop) - self.start
        found = self.rows.take(places, axis=0, mode="clip")
        found[(places < 0) | (places >= len(self.rows)), 0] = beyond
        return found


class Periods:
    """From days to periods of the table."""

    def __init__(self, panel: Panel) -> None:
        calendar = panel.calendar
        self.ends = calendar.positions(panel.next_ordinals, panel.first_ordinal)
        self.now = usual_end(self.ends, calendar, BottomLevelRules().most_early)
        """The first to forecast."""
        ordinals = panel.first_ordinal + calendar.step * np.arange(self.now + MAX_HORIZON // 2)
        self._firsts, self._stops = calendar.days(ordinals)

    def life_of(self, item: Item | None) -> tuple[float, float]:
        """The first and the last period that have one of its days."""
        if item is None:
            return -np.inf, np.inf
        launch, end = self._stops.searchsorted(item.launch, "right"), self._firsts.searchsorted(item.stop) - 1
        return float(launch or -np.inf), float(end if end < len(self._firsts) - 1 else np.inf)


class Lives:
    def __init__(self, panel: Panel, table: ItemTable, periods: Periods, doubts: dict[str, float]) -> None:
        """`doubts` are the deviations of the items whose donor is only a typical one, by their names."""
        self._panel, self._periods, self._links = panel, periods, Links(table, panel.keys)
        self._lives = [self._life(index, table.item_of(key)) for index, key in enumerate(self._links.keys)]
        self._heirs: dict[int, int] = {}
        self._loans: dict[int, Loan] = {}
        self._handovers: list[tuple[int, int]] = []
        for series, donor in self._links.donors.items():
            if self._links.item_of(series).replaces:
                self._hand_over(donor, series)
        for series, donor in self._links.donors.items():
            if series not in self._heirs and self._holder(donor) != series:
                item = self._links.item_of(series)
                self._lend(self._holder(donor), series, doubts.get(item.name, LIKE_DEVIATION))

    def panel(self) -> tuple[Panel, list[int]]:
        """With the place that each of its series, or that series' donor, had in the old one."""
        panel, now = self._panel, self._periods.now
        kept = [index for index in range(len(self._lives)) if index not in self._heirs]
        places = {index: place for place, index in enumerate(kept)}
        lives = [self._lives[index] for index in kept]
        lives = [self._after_its_end(life) if life.end < now else life for life in lives]
        bounds = self._ordinals([(life.launch, life.end) for life in lives])
        loans = [(places[index], places[loan.donor], *loan[1:]) for index, loan in self._loans.items()]
        pairs = [(places[old], places[new]) for old, new in self._handovers if old in places and new in places]
        items = Items(
            lives=bounds if np.isfinite(bounds).any() else bounds[:0],
            loans=np.reshape(loans, (-1, 6)).astype(float),
            handovers=np.reshape(pairs, (-1, 2)).astype(np.int64),
        )
        series = [
            Series(life.rows[:, 0], life.rows[:, 1:], life.planned, float(self._ordinals(life.start)), life.place)
            for life in lives
        ]
        if self._heirs:
            names = (f'"{self._name(new)}" from "{self._name(old)}"' for old, new in self._heirs.items())
            note(f"Histories that were handed over now stand under the new name: {listing(names, 5)}.")
        found = replace(panel.with_series([life.key for life in lives], series), items=items)
        return found, [life.place for life in lives]

    def donor_of(self, key: Key) -> Key | None:
        donor = self._links.donors.get(self._links.place_of(key))
        return None if donor is None else self._links.keys[donor]

    def _life(self, index: int, item: Item | None) -> _Life:
        panel, key = self._panel, self._links.keys[index]
        launch, end = self._periods.life_of(item)
        if index >= len(panel):
            rows = np.zeros((1, 1 + panel.driver_columns))
            return _Life(key, -1, self._periods.now - 1, rows, rows[:0, 1:], launch, end)
        first, split, _ = panel.extents[index]
        start = int(self._periods.ends[index] - panel.lengths[index])
        return _Life(key, index, start, panel.values[first:split], panel[index].planned, launch, end)

    def _hand_over(self, old: int, new: int) -> None:
        """Once both have sold, they are one series. Until then the successor borrows, and the other's life ends."""
        before, after, now = self._lives[old], self._lives[new], self._periods.now
        if len(after.sales) and len(before.sales):
            self._lives[new], self._heirs[old] = _joined(before, after), new
        elif not len(after.sales):
            launch = after.launch if np.isfinite(after.launch) else before.end + 1 if np.isfinite(before.end) else now
            end = before.end if np.isfinite(before.end) else max(launch, now) - 1
            self._lives[old], self._lives[new] = replace(before, end=end), replace(after, launch=launch)
            self._handovers.append((old, new))

    def _holder(self, series: int) -> int:
        """The series that has its history."""
        return self._holder(self._heirs[series]) if series in self._heirs else series

    def _lend(self, donor: int, series: int, doubt: float) -> None:
        """The donor's history goes in front, scaled towards the item's own latest sales."""
        lender, life, now = self._lives[donor], self._lives[series], self._periods.now
        sales = life.sales[life.sales >= life.launch]
        stop = life.stop if len(sales) else max(life.stop, now)
        first = int(sales[0]) if len(sales) else stop
        if lender.start >= first:
            return
        calendar = self._panel.calendar
        year = max(calendar.periods_per_year(calendar.season_length), 1 / _HALF_OWN)
        weight = 1.0 if stop - first >= year else 1 - 1 / (1 + ((stop - first) / (_HALF_OWN * year)) ** 2)
        # Its first periods may be a ramp. Where they stand for themselves, the donor's must join on to them.
        compared = (first, first + round(year)) if weight == 1 else ((first + stop) // 2, stop)
        ratio = _ratio(life.over(*compared, np.nan)[:, 0], self._modelled(donor, *compared))
        until = first if weight == 1 else stop
        start = min(lender.start, life.start)
        rows = life.over(start, stop)
        rows[: until - start, 1:] = lender.over(start, until)[:, 1:]
        planned = life.planned
        if not (len(planned) and stop == life.stop):
            planned = lender.planned[stop - lender.stop :] if stop >= lender.stop else planned[:0]
        place = lender.place if life.place < 0 else life.place
        self._lives[series] = replace(life, place=place, start=start, rows=rows, planned=planned)
        doubt = float(np.hypot(doubt * np.sqrt(1 - weight), (1 - weight) * np.log(ratio)))
        donor_stop, own_start = self._ordinals([_off_sale(lender), until]).tolist()
        self._loans[series] = Loan(donor, ratio**weight, donor_stop, own_start, doubt)

    def _modelled(self, series: int, start: int, stop: int) -> Float[np.ndarray, " periods"]:
        if loan := self._loans.get(series):
            return loan.scale * self._modelled(loan.donor, start, stop)
        return self._lives[series].over(start, stop, np.nan)[:, 0]

    def _after_its_end(self, life: _Life) -> _Life:
        """It has sold nothing since, and its drivers no longer matter."""
        rows = life.over(life.start, max(life.stop, self._periods.now))
        return replace(life, rows=rows, planned=rows[-1:, 1:].repeat(np.diff(self._panel.extents)[:, 1].max(), axis=0))

    def _ordinals(self, periods: int | Sequence[float | tuple[float, float]]) -> np.ndarray:
        return self._panel.first_ordinal + self._panel.calendar.step * np.asarray(periods)

    def _name(self, series: int) -> str:
        return label_of(self._links.keys[series])


def _joined(old: _Life, new: _Life) -> _Life:
    """The sum of their sales, with the new item's drivers from its first sale on."""
    start, stop, first = min(old.start, new.start), max(old.stop, new.stop), int(new.sales[0])
    rows, added = old.over(start, stop), new.over(start, stop)
    rows[:, 0] += added[:, 0]
    rows[first - start :, 1:] = added[first - start :, 1:]
    # Between the two, nothing was on sale.
    rows[old.sales[-1] + 1 - start : first - start, 0] = np.nan
    last = new if new.stop == stop and (len(new.planned) or old.stop < stop) else old
    return replace(new, start=start, rows=rows, planned=last.planned, launch=old.launch)


def _off_sale(life: _Life) -> float:
    """Final zeros say that an item has stopped, and not how it sold, unless it often had none."""
    sales = life.sales
    is_regular = len(sales) > (1 - SPARSE_SHARE) * (np.ptp(sales) if len(sales) else 0)
    return float(sales[-1] + 1) if is_regular else np.inf


def _ratio(own: Float[np.ndarray, " periods"], donors: Float[np.ndarray, " periods"]) -> float:
    """Over the periods that both have, or 1."""
    both = np.isfinite(own + donors)
    return max(_LEAST_RATIO, own[both].sum() / donors[both].sum()) if donors[both].sum() > 0 else 1.0
