"""The anomalies of a history, as they are used and as they are stored: outliers, level shifts and an off-season."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.caching import cached_property

Values = Float[np.ndarray, " periods"]


class Shift(NamedTuple):
    """From `start` to the end of the history, the values are ratio·usual + offset.

    The model sees the history without it. The forecast gets it back as far as it is likely to last.
    """

    start: int
    ratio: float = 1.0
    offset: float = 0.0
    """Only a history with negative values has an offset, and then no ratio."""
    credence: float = 1.0
    """The chance that it is more than noise. Only this share of it is taken out."""
    lasting: float = 1.0
    """The chance that it lasts."""
    is_common: bool = False
    """Whether it is one event in most of the table's series."""

    @property
    def is_fall(self) -> bool:
        return self.ratio < 1 or self.offset < 0

    @property
    def is_notable(self) -> bool:
        return self.credence > 0.5

    @property
    def is_settled(self) -> bool:
        """So likely to last that no usual range has room for its passing."""
        return self.lasting > 0.95

    @property
    def is_doubtful(self) -> bool:
        return self.is_notable and not self.is_settled

    @property
    def has_ended(self) -> bool:
        return self.ratio == 0 and self.lasting >= 0.5

    @property
    def taken(self) -> tuple[float, float]:
        """The ratio and the offset that are taken out."""
        return self.ratio**self.credence, self.credence * self.offset


@dataclass(frozen=True)
class Anomalies:
    places: Int[np.ndarray, " outliers"] = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    expected: Float[np.ndarray, " outliers"] = field(default_factory=lambda: np.empty(0))
    """The outliers in order, and what each would have been."""
    shifts: tuple[Shift, ...] = ()
    on_sale: Float[np.ndarray, " slots"] | None = None
    """For an item with an off-season: the share of years in which each period of the year was in season."""
    year: float = 0.0
    """Its periods."""
    obsolete: int = 0
    """The first periods, from before the sales collapsed."""

    def __bool__(self) -> bool:
        return bool(len(self.places) or self.shifts or self.on_sale is not None or self.obsolete)

    def revised(self, expected: Values, shifts: tuple[Shift, ...]) -> "Anomalies":
        """With these outliers and shifts. `expected` is NaN for ordinary periods."""
        places = np.flatnonzero(np.isfinite(expected))
        return replace(self, places=places, expected=expected[places], shifts=shifts)

    def size_of(self, shift: Shift, target: Values) -> float:
        """About how much one of the shifts moves a period, in the target's units."""
        before = target[self.obsolete : shift.start]
        before = before[np.isfinite(before)]
        return abs(shift.offset) + abs(shift.ratio - 1) * float(before.sum()) / max(1, len(before))

    def dense(self, periods: int) -> Values:
        """The expected values, and NaN for ordinary periods."""
        found = np.full(periods, np.nan)
        found[self.places] = self.expected
        return found

    def in_season(self, periods: Int[np.ndarray, " periods"]) -> Values:
        return np.ones(len(periods)) if self.on_sale is None else self.on_sale[slots_of(periods, self.year)]

    def removed_from(self, target: Values) -> Values:
        """Obsolete periods, outliers, the off-season and final zeros become unknown. Other shifts are undone."""
        found = target.copy()
        found[: self.obsolete] = np.nan
        found[self.places] = np.nan
        if self.on_sale is not None:
            found[(target == 0) & (self.in_season(np.arange(len(target))) < 1)] = np.nan
        for shift in self.shifts:
            ratio, offset = shift.taken
            found[shift.start :] = (found[shift.start :] - offset) / (ratio or np.nan)
        return found

    def discounted(self, target: Values) -> "Anomalies":
        """The outliers as a user is told them: with those of a shift that will probably pass, and without the
        zeros of an item that has probably ended."""
        expected = self.dense(len(target))
        for shift in (shift for shift in self.shifts if shift.is_notable):
            own = slice(shift.start, None)
            if shift.ratio and shift.lasting < 0.5:
                usual = (target[own] - shift.offset) / shift.ratio
                expected[own] = np.where(np.isnan(expected[own]), usual, expected[own])
            elif shift.has_ended:
                expected[own] = np.nan
        return NO_ANOMALIES.revised(expected, ())


NO_ANOMALIES = Anomalies()


def slots_of(periods: Int[np.ndarray, " periods"], year: float) -> Int[np.ndarray, " periods"]:
    """Each period's place in a year that starts with the history."""
    return ((periods + 0.5) % year).astype(np.int64).clip(max=round(year) - 1)


@dataclass(frozen=True)
class AllAnomalies:
    """Every series' `Anomalies`, as few arrays. Each row starts with its series, and the rows are in that order."""

    outliers: Float[np.ndarray, "outliers 3"]
    """Then the place in the history, and the expected value."""
    shifts: Float[np.ndarray, "shifts 7"]
    """Then the fields of a `Shift`."""
    off_seasons: Float[np.ndarray, "slots 4"]
    """Then the periods in a year, one of them that is not always in season, and the share of years in which it was."""
    collapses: Float[np.ndarray, "collapses 2"]
    """Then the obsolete periods."""

    @classmethod
    def of(cls, by_series: Iterable[Anomalies]) -> "AllAnomalies":
        found = [(row, own) for row, own in enumerate(by_series) if own]
        outliers = [(row, *outlier) for row, own in found for outlier in zip(own.places, own.expected, strict=True)]
        shifts = [(row, *shift) for row, own in found for shift in own.shifts]
        off_seasons = [
            (row, own.year, slot, own.on_sale[slot])
            for row, own in found
            if own.on_sale is not None
            for slot in np.flatnonzero(own.on_sale < 1)
        ]
        collapses = [(row, own.obsolete) for row, own in found if own.obsolete]
        widths = ((outliers, 3), (shifts, 7), (off_seasons, 4), (collapses, 2))
        return cls(*(np.array(rows, dtype=float).reshape(-1, width) for rows, width in widths))

    def __getitem__(self, index: int) -> Anomalies:
        outliers, shifts, off, collapse = (
            rows[slice(*np.searchsorted(owners, [index, index + 1])), 1:]
            for rows, owners in zip(self._tables, self._owners, strict=True)
        )
        on_sale, year = None, float(off[0, 0]) if len(off) else 0.0
        if year:
            on_sale = np.ones(round(year))
            on_sale[off[:, 1].astype(int)] = off[:, 2]
        places, expected = outliers.T
        return Anomalies(places.astype(int), expected, tuple(map(_shift, shifts)), on_sale, year, int(collapse.sum()))

    def all_shifts(self) -> list[tuple[int, Shift]]:
        return [(int(row[0]), _shift(row[1:])) for row in self.shifts]

    @property
    def _tables(self) -> tuple[np.ndarray, ...]:
        return self.outliers, self.shifts, self.off_seasons, self.collapses

    @cached_property
    def _owners(self) -> list[Int[np.ndarray, " rows"]]:
        return [rows[:, 0].astype(int) for rows in self._tables]


def _shift(row: Float[np.ndarray, " 6"]) -> Shift:
    start, ratio, offset, credence, lasting, is_common = row.tolist()
    return Shift(int(start), ratio, offset, credence, lasting, bool(is_common))
