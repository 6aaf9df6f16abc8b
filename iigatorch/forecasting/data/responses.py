"""A series' response to its drivers, as it is used and as it is stored.

    y = usual·exp(f),    f = Σₖ bₖ·zₖ        or, for a series of both signs,    y = usual + scale·f

Each column z is a driver, the driver a period earlier, or its running mean. A running mean may be bent, and multiplied
by a wave of the day. All models see only the usual series, and their forecasts get f back.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from iigatorch.forecasting.data.smoothing import PeriodTables, running_means
from iigatorch.series.time.calendar import DAY, Calendar

ByPeriod = Float[np.ndarray, "histories periods"]
NO_KNOT = -np.inf


class Term(NamedTuple):
    driver: int
    unit: float
    """The column is divided by this, which is about its deviation."""
    delay: int = 0
    half_life: float = 0.0
    """Of the running mean, in periods. 0 is the driver itself."""
    knot: float = NO_KNOT
    """In units. The column is flat below it, and rises above it."""
    wave: int = 0
    """The cosine of this many turns a day, or if negative the sine."""

    @property
    def is_plain(self) -> bool:
        return not self.half_life and self.knot == NO_KNOT


class Stretches(NamedTuple):
    """Consecutive periods of some series."""

    calendar: Calendar
    starts: Float[np.ndarray, " histories"]
    drivers: Float[np.ndarray, "histories periods drivers"]
    exist: Bool[np.ndarray, "histories periods"]

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Stretches":
        return Stretches(self.calendar, self.starts[rows], self.drivers[rows], self.exist[rows])

    def angles_of_the_day(self) -> ByPeriod:
        ordinals = self.starts[:, None] + self.calendar.step * np.arange(self.exist.shape[1])
        seconds = self.calendar.wall_clock(ordinals.ravel()).astype("datetime64[s]").astype(np.int64)
        return 2 * np.pi / DAY * (seconds % DAY).reshape(ordinals.shape)


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of a table's responses."""

    table: Float[np.ndarray, "terms 6"]
    """The fields of each `Term`."""
    is_relative: Bool[np.ndarray, " drivers"]
    """A driver that was always positive counts as a share of its mean in the series, and any other as a difference."""
    limits: Float[np.ndarray, "2 drivers"]
    """Of that share or difference. Beyond them a driver has no further effect."""
    knee: float = 0.25
    """Such a share acts in logs, down to this."""
    bend_width: float = 0.3
    remembered_half_lives: int = 24

    @property
    def terms(self) -> list[Term]:
        return [
            Term(int(driver), unit, int(delay), half_life, knot, int(wave))
            for driver, unit, delay, half_life, knot, wave in self.table.tolist()
        ]

    @property
    def owners(self) -> Int[np.ndarray, " terms"]:
        return self.table[:, 0].astype(int)

    @property
    def longest_half_life(self) -> float:
        return max((term.half_life for term in self.terms), default=0.0)

    @property
    def memory(self) -> int:
        """The latest periods of a history on which a forecast's columns depend."""
        return 1 + int(self.remembered_half_lives * self.longest_half_life)

    def with_terms(self, terms: Collection[Term]) -> "Basis":
        return replace(self, table=np.reshape(np.array(terms, dtype=float), (-1, len(Term._fields))))

    def columns(self, stretches: Stretches, centres: Float[np.ndarray, "histories drivers"]) -> PeriodTables:
        """0 in the periods that do not exist."""
        departures = (stretches.drivers - centres[:, None]) / np.where(self.is_relative, centres, 1.0)[:, None]
        departures = departures.clip(*self.limits)
        terms, inputs = self.terms, dict[tuple[int, int, float], ByPeriod]()
        angles = stretches.angles_of_the_day() if any(term.wave for term in terms) else 0.0
        waves = {wave: np.cos(wave * angles) if wave > 0 else np.sin(wave * angles) for *_, wave in terms if wave}
        found = np.empty((len(terms), *stretches.exist.shape))
        for place, term in enumerate(terms):
            if (key := (term.driver, term.delay, term.half_life)) not in inputs:
                inputs[key] = self._input(term, departures[..., term.driver], stretches.exist)
            column = inputs[key] / term.unit
            if term.knot != NO_KNOT:
                column = (column - term.knot + np.hypot(column - term.knot, self.bend_width)) / 2
            found[place] = column * waves.get(term.wave, 1.0) * stretches.exist
        return found.transpose(1, 2, 0)

    def _input(self, term: Term, departures: ByPeriod, exist: Bool[np.ndarray, "histories periods"]) -> ByPeriod:
        if term.half_life:
            half_lives = np.full(len(departures), term.half_life)
            means = np.nan_to_num(running_means(departures[..., None], 1.0 * exist, half_lives)[..., 0])
            # Before its history, a driver counts as having been at its mean.
            return means * (1 - 0.5 ** (exist.cumsum(axis=1) / term.half_life))
        if self.is_relative[term.driver]:
            ratios = 1 + departures
            departures = np.log(ratios.clip(min=self.knee)) + (ratios / self.knee - 1).clip(max=0)
        return np.hstack([departures[:, :1], departures[:, :-1]]) if term.delay else departures


@dataclass(frozen=True, eq=False)
class Response:
    basis: Basis
    centres: Float[np.ndarray, " drivers"]
    means: Float[np.ndarray, " terms"]
    """Both over the history, so that f is 0 on average."""
    sizes: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    is_borrowed: Bool[np.ndarray, " drivers"]
    """The history tells so little of these drivers that no model may fit them again."""
    scale: float
    """0 where the effects multiply."""

    def typical_change(self, driver: int) -> float:
        """Its deviation in the table's median series, at this one's size."""
        unit = next((term.unit for term in self.basis.terms if term.driver == driver), 0.0)
        return unit * (self.centres[driver] if self.basis.is_relative[driver] else 1.0)


Responses = Shaped[np.ndarray, " histories"]
"""`Response`, or None."""


def logs_of(responses: Responses, stretches: Stretches) -> ByPeriod:
    """f, which is 0 without a response."""
    found = np.zeros(stretches.exist.shape)
    for rows, columns in centred_columns(responses, stretches):
        found[rows] = np.einsum("hpk,hk->hp", columns, np.array([own.sizes for own in responses[rows]]))
    return found


def centred_columns(responses: Responses, stretches: Stretches) -> Iterator[tuple[np.ndarray, PeriodTables]]:
    """The rows that have each basis, with their columns."""
    by_basis: dict[Basis, list[int]] = {}
    for row in np.flatnonzero(responses).tolist():
        by_basis.setdefault(responses[row].basis, []).append(row)
    for basis, listed in by_basis.items():
        rows = np.array(listed)
        columns = basis.columns(stretches.take(rows), np.array([own.centres for own in responses[rows]]))
        yield rows, columns - np.array([own.means for own in responses[rows]])[:, None]


@dataclass(frozen=True)
class AllResponses:
    """Every series' `Response`, as few arrays. Those with fewer terms than others are padded."""

    bases: tuple[Basis, ...]
    basis_of: Int[np.ndarray, " series"]
    """−1 for a series without a response."""
    centres: Float[np.ndarray, "series drivers"]
    means: Float[np.ndarray, "series terms"]
    sizes: Float[np.ndarray, "series terms"]
    covariances: Float[np.ndarray, "series terms terms"]
    are_borrowed: Bool[np.ndarray, "series drivers"]
    scales: Float[np.ndarray, " series"]

    @classmethod
    def of(cls, responses: Collection[Response | None]) -> "AllResponses | None":
        present = {index: own for index, own in enumerate(responses) if own}
        if not present:
            return None
        places = {basis: place for place, basis in enumerate(dict.fromkeys(own.basis for own in present.values()))}
        series = len(responses)
        terms = max(len(basis.table) for basis in places)
        drivers = len(next(iter(places)).is_relative)
        found = cls(
            tuple(places),
            basis_of=np.full(series, -1),
            centres=np.zeros((series, drivers)),
            means=np.zeros((series, terms)),
            sizes=np.zeros((series, terms)),
            covariances=np.zeros((series, terms, terms)),
            are_borrowed=np.zeros((series, drivers), dtype=bool),
            scales=np.zeros(series),
        )
        for index, own in present.items():
            used = slice(len(own.sizes))
            found.basis_of[index] = places[own.basis]
            found.centres[index] = own.centres
            found.means[index, used] = own.means
            found.sizes[index, used] = own.sizes
            found.covariances[index, used, used] = own.covariance
            found.are_borrowed[index] = own.is_borrowed
            found.scales[index] = own.scale
        return found

    def __getitem__(self, index: int) -> Response | None:
        if self.basis_of[index] < 0:
            return None
        basis = self.bases[self.basis_of[index]]
        used = slice(len(basis.table))
        return Response(
            basis,
            self.centres[index],
            self.means[index, used],
            self.sizes[index, used],
            self.covariances[index, used, used],
            self.are_borrowed[index],
            float(self.scales[index]),
        )
