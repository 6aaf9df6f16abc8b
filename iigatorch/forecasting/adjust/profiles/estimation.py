"""Which folds get a profile, and from which group.

The levels are tried in the order in which they explain the established items' seasons. An item follows its group's
profile by a loading, which is 1 give or take ½ until its own sales show another.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.core.blocks import spans
from iigatorch.core.caching import cached_property
from iigatorch.forecasting.adjust.profiles.ramps import common_ramp, ramp_of
from iigatorch.forecasting.adjust.profiles.seasons import ESTABLISHED_YEARS, Owners, Seasons, slot_means, slots_in
from iigatorch.forecasting.adjust.zeros import on_sale
from iigatorch.forecasting.data.anomalies import Values
from iigatorch.forecasting.data.folds import ByFold, Folds
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.profiles import Profile
from iigatorch.forecasting.data.windows import Objects
from iigatorch.series.zeros import LOG_OFFSET, SPARSE_SHARE, mostly_zeros

_LOADING_DEVIATION, _LARGEST_LOADING = 0.5, 2.0
_SPREAD = 0.3
_SHORTEST_YEAR, _MOST_YEARS = 4, 6
# Without groups, so many of the items that were always there are enough to show the table's season and sizes.
_MOST_OTHERS = 512
# A series that starts within this share of a year after its table may be older.
_LATE = 1 / 12
_FEWEST_LAUNCHES = 3
# No season falls below the first factor, and no slow item's below the second. Under that, a zero counts as unknown.
_LOWEST_FACTOR, _LOW_FACTOR = 0.02, 0.1
# Of the established items' levels, this quantile is what a young one may reach.
_PEER_QUANTILE = 0.75


def fit_profiles(panel: Panel, folds: Folds, year: float, learns: bool) -> ByFold:
    """The backtests have what the table showed at its usual origin. Earlier ones have no profile."""
    found, usual = folds.profiles.copy(), folds.usual_origin
    if learns and len(folds) > 1 and year >= _SHORTEST_YEAR:
        levels = [groups.owners for groups in panel.level_groups.values()]
        found[:, -1] = _Learning.profiles(folds, levels, int(folds.origins.max()), year)
        if usual is not None:
            earlier = _Learning.profiles(folds, levels, usual, year)
            found = np.where(folds.are_backtests & (folds.origins >= usual), earlier[:, None], found)
    for index, loan in panel.items.loan_of.items():
        if loan.doubt:
            found[index] = Profile(doubt=loan.doubt)
    return found


def are_young(launches: Int[np.ndarray, " series"], origin: int, year: float) -> Bool[np.ndarray, " series"]:
    """Both count the table's periods."""
    return (launches > _LATE * year) & (origin - launches < ESTABLISHED_YEARS * year)


class _Learning:
    """From the table as it was at one origin."""

    @classmethod
    def profiles(cls, folds: Folds, levels: Sequence[Owners], origin: int, year: float) -> Objects:
        launches = folds.offsets + [np.isfinite(one.target).argmax() for one in folds.series]
        is_late = launches > _LATE * year
        is_young = are_young(launches, origin, year)
        found = np.full(len(folds), None)
        if levels or is_young.any():
            is_sampled = np.arange(len(folds)) % (1 + len(folds) // _MOST_OTHERS) == 0
            rows = np.flatnonzero(is_late | is_sampled | bool(levels))
            learning = cls(folds.take(rows), [owners[rows] for owners in levels], launches[rows], origin, year)
            for row, index in enumerate(rows.tolist()):
                found[index] = learning.of_a_young_item(row) if is_young[index] else learning.of_an_old_item(row)
        return found

    def __init__(self, folds: Folds, levels: list[Owners], launches: np.ndarray, origin: int, year: float) -> None:
        self._offsets, self._launches, self._year = folds.offsets, launches, year
        # The values start with a year, so that their slots are those of the table.
        self._first = round(year * max(0, origin // year - _MOST_YEARS))
        self._values = _on_the_calendar(folds, self._first, origin)
        self._is_slow = mostly_zeros(self._values, SPARSE_SHARE)
        self._seasons = Seasons(slot_means(self._values, year, slots_in(year)), slots_in(year))
        self._levels = [*sorted(levels, key=self._seasons.misfit), np.zeros(len(folds), dtype=int)]
        """The last is the whole table."""
        self._by_group = [self._seasons.of_groups(owners) for owners in self._levels]
        self._of_peers: dict[tuple[int, int], Float[np.ndarray, " slots"] | None] = {}

    def of_a_young_item(self, row: int) -> Profile | None:
        """Without a group, its season comes from its siblings."""
        if np.isnan(level := self._peer_level(row)) or (self._values[row] < 0).any():
            return None
        profile = replace(
            self._seasonal(row, in_a_group=True), spread=_SPREAD, peer_level=level, least_factor=_LOW_FACTOR
        )
        ramp = None if self._is_slow[row] and np.isfinite(self._values[row]).any() else self._ramp(row)
        if ramp is None:
            return profile
        own = self._since_launch(row)
        shape = Profile(ramp=ramp, year=self._year).logs(np.arange(len(own)))
        is_known = np.isfinite(own)
        logs = np.log(own[is_known].clip(min=LOG_OFFSET * own[is_known].mean())) if is_known.any() else own[:0]
        return replace(profile, ramp=ramp * _loading(logs, shape[is_known]), peer_level=0.0)

    def of_an_old_item(self, row: int) -> Profile | None:
        """Only a slow mover needs its group, unless its zeros are just a season of its own."""
        if len(self._levels) == 1 or not (self._is_slow[row] and self._seasons.weights[row]):
            return None
        profile = self._seasonal(row, in_a_group=True)
        if (
            not profile.has_season
            or (self._values[row] < 0).any()
            or on_sale(self._values[row], self._year) is not None
        ):
            return None
        ratios = self._seasons.ratios[row]
        shape = np.broadcast_to(np.expm1(profile.season), ratios.shape)
        loading = min(1.0, _loading(ratios[np.isfinite(ratios)], shape[np.isfinite(ratios)]))
        return replace(profile, season=np.log1p(loading * shape[0]).clip(min=np.log(_LOW_FACTOR)))

    def _seasonal(self, row: int, in_a_group: bool) -> Profile:
        """With the season of its best group that has one, or else of the table unless `in_a_group`."""
        offset = float(self._offsets[row])
        profile = Profile(year=self._year, offset=offset, launch=self._launches[row] - offset)
        for owners, seasons in zip(self._levels[: -1 if in_a_group else None], self._by_group, strict=False):
            if np.isfinite(factors := seasons[owners[row]]).all():
                return replace(profile, season=np.log(factors.clip(min=_LOWEST_FACTOR)), has_season=True)
        return profile

    def _since_launch(self, row: int) -> Values:
        """Without the season."""
        own = self._values[row, self._launches[row] - self._first :]
        periods = np.arange(len(own)) + self._launches[row] - self._offsets[row]
        return own / np.exp(self._seasonal(row, in_a_group=False).logs(periods))

    @cached_property
    def _ramps(self) -> dict[int, Float[np.ndarray, " slots"]]:
        """Of the launches that can teach."""
        rows = np.flatnonzero((self._launches > self._first + _LATE * self._year) & ~self._is_slow)
        rows = rows[self._launches[rows] < self._first + self._values.shape[1]]
        ramps = {row: ramp_of(self._since_launch(row), self._year) for row in rows.tolist()}
        return {row: ramp for row, ramp in ramps.items() if ramp is not None}

    def _ramp(self, row: int) -> Float[np.ndarray, " slots"] | None:
        for level, owners in enumerate(self._levels):
            if (key := (level, owners[row])) not in self._of_peers:
                ramps = [ramp for peer, ramp in self._ramps.items() if owners[peer] == owners[row]]
                self._of_peers[key] = common_ramp(np.array(ramps)) if len(ramps) >= _FEWEST_LAUNCHES else None
            if self._of_peers[key] is not None:
                return self._of_peers[key]
        return None

    @cached_property
    def _sizes(self) -> Float[np.ndarray, " series"]:
        """The latest year's mean. NaN for a series that is not established, or has stopped."""
        latest = self._seasons.means[:, -self._seasons.slots :]
        sizes = np.nansum(latest, axis=1) / np.isfinite(latest).sum(axis=1).clip(min=1)
        return np.where((self._seasons.weights > 0) & (sizes > 0), sizes, np.nan)

    def _peer_level(self, row: int) -> float:
        for owners in self._levels:
            if len(sizes := self._sizes[(owners == owners[row]) & np.isfinite(self._sizes)]):
                return float(np.quantile(sizes, _PEER_QUANTILE))
        return np.nan


def _on_the_calendar(folds: Folds, first: int, origin: int) -> Float[np.ndarray, "series periods"]:
    """Without their calendar effects, and NaN outside each history."""
    found = np.full((len(folds), origin - first), np.nan, dtype=np.float32)
    table = folds.at(origin)
    for span in spans(len(folds), 8 * int(folds.lengths.max()) * (2 + folds.driver_columns)):
        rows = np.arange(len(folds))[span]
        windows = table.take(rows).windows()
        for place, row in enumerate(rows[table.exist[rows, 0]].tolist()):
            start = int(folds.offsets[row]) - first
            history = windows.history(place)[max(0, -start) :]
            found[row, max(0, start) :][: len(history)] = history
    return found


def _loading(values: Values, shape: Values) -> float:
    """The posterior mean of the slope of the values on the shape."""
    if len(values) < 3:
        return 1.0
    moves, misses = shape - shape.mean(), values - shape
    noise = np.square(np.diff(misses)).mean() / 2 + LOG_OFFSET**2
    slope = 1 + moves @ misses / (moves @ moves + noise / _LOADING_DEVIATION**2)
    return float(np.clip(slope, 0, _LARGEST_LOADING))
