"""Totals as tables."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int

from iigatorch.core.errors import note, warn
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.future import up_to
from iigatorch.forecasting.predict.cautions import Cautions
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.predict.prediction import number_columns
from iigatorch.forecasting.rules import TotalRules
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.paths import Sparse, Sums, weighted_sums
from iigatorch.forecasting.totals.spans import Span, Spans


class Grouping(NamedTuple):
    by: tuple[str, ...]
    """The series columns or attributes that are kept apart."""
    spans: Spans


def total_tables(
    state: ForecastState,
    bottom: BottomLevel,
    groupings: Sequence[Grouping],
    levels: Sequence[float],
    device: torch.device,
    monitor: Monitor = UNWATCHED,
    also: Sequence[Callable[[Distribution], None]] = (),
) -> list[pd.DataFrame]:
    """One for each grouping, all from the same sample paths. A rate is averaged instead.

    A row's index is group·spans + span. Each of `also` is shown each batch of forecasts that the paths are drawn from.
    """
    from scipy import sparse

    sums = [_Sums(bottom, grouping, state.rules.totals.most_unknown) for grouping in groupings]
    weights = [own.weights() for own in sums]
    cautions = Cautions(bottom.panel, bottom.requests)
    found = weighted_sums(state, bottom, sparse.vstack(weights, "csr"), levels, device, monitor, [cautions.take, *also])
    cautions.warn()
    if bottom.panel.is_rate and bottom.panel.aggregate is None:
        name = bottom.panel.target_name
        note(f'"{name}" looks like a rate or a price, so totals are its plain means. To sum it, set aggregate=sum.')
    if any(own.has_unknown_values() for own in sums):
        warn("Some past periods of a total have no value. Each counts as lying on a line between its neighbours.")
    numbers = np.column_stack([found.point, found.bounds.reshape(len(found.point), -1)])
    parts = np.split(numbers, np.cumsum([own.size for own in sums])[:-1])
    if of_all := [place for place, own in enumerate(sums) if len(own.keys) == 1 and levels]:
        spans = [groupings[place].spans for place in of_all]
        for place, direct in zip(of_all, _direct_sums(state, bottom, spans, levels, device), strict=False):
            widest = _widest_series(weights[place], found)
            parts[place] = _with_combined_range(parts[place], direct, widest, state.rules.totals)
    return [own.table(part, levels) for own, part in zip(sums, parts, strict=True)]


def sums_of(
    bottom: BottomLevel, grouping: Grouping, tables: Sequence[Float[np.ndarray, "series columns"]]
) -> list[Float[np.ndarray, " sums"]]:
    """Of each table of values, as `total_tables` numbers its rows. For a rate they are means."""
    return list(map(_Sums(bottom, grouping, 0.0).of, tables)) if tables else []


def _direct_sums(
    state: ForecastState, bottom: BottomLevel, spans: Sequence[Spans], levels: Sequence[float], device: torch.device
) -> list[Float[np.ndarray, "sums columns"]]:
    """The forecast and bounds that the total's own model gives, or nothing if it is not of these series."""
    from scipy import sparse

    if not (found := state.reconciliation) or not np.array_equal(found.series, bottom.series):
        return []
    # It knows nothing of the drivers, so its range says little of a forecast that does.
    if state.panel.can_be_unknown.any():
        return []
    total, future = found.total, slice(bottom.ends.min(), None)
    requests = up_to(total.panel, None, {0: len(bottom.ordinals[future])})
    first = total.panel.calendar.positions(np.array([total.panel[0].start]), bottom.ordinals[0])[0]
    own = BottomLevel(total.panel, requests, bottom.ordinals[first:], bottom.asked - first)
    is_ahead = sparse.diags_array((bottom.occurrences * ~bottom.is_past)[:, future].max(axis=0).astype(float))
    weights = [_indicator(one.columns, len(bottom.ordinals))[:, future] @ is_ahead for one in spans]
    sums = weighted_sums(total, own, sparse.vstack(weights, "csr"), levels, device, UNWATCHED, ())
    numbers = np.column_stack([sums.point, sums.bounds.reshape(len(sums.point), -1)])
    return np.split(numbers, np.cumsum([len(one.columns) for one in spans])[:-1])


def _widest_series(weights: Sparse, found: Sums) -> Float[np.ndarray, "sums bounds"]:
    """For each sum, the furthest that one series' part of it lies from its bounds: √(ρ·(Σd)² + (1 − ρ)·Σd²)."""
    from scipy import sparse

    series, rho = len(found.persistence), found.persistence
    owners = sparse.kron(sparse.eye_array(series), np.ones((weights.shape[1] // series, 1)), "csr")
    widest = []
    for distances in found.distances.T:
        terms = weights.multiply(distances).tocsr()
        squares = rho * (terms @ owners).toarray() ** 2 + (1 - rho) * (terms.power(2) @ owners).toarray()
        widest.append(np.sqrt(squares.max(axis=1)))
    return np.column_stack(widest)


def _with_combined_range(
    numbers: Float[np.ndarray, "sums columns"],
    direct: Float[np.ndarray, "sums columns"],
    widest: Float[np.ndarray, "sums bounds"],
    rules: TotalRules,
) -> Float[np.ndarray, "sums columns"]:
    """Each bound lies the harmonic mean of the two distances from the forecast, times the combined width."""
    width = rules.combined_width
    own, other = (part[:, 1:] - part[:, :1] for part in (numbers, direct))
    mean = np.divide(2 * own * other, own + other, out=own / width, where=own * other > 0)
    least = np.minimum(rules.least_width * widest, np.abs(own))
    distances = np.where(np.abs(width * mean) < least, np.sign(own) * least, width * mean)
    return np.column_stack([numbers[:, 0], (numbers[:, :1] + distances).clip(min=0)])


def total_history(bottom: BottomLevel) -> Float[np.ndarray, " columns"]:
    """Of all the series that count, up to the horizon. NaN where they are all unknown or closed."""
    past = slice(min(bottom.asked[0], bottom.ends.min()))
    counts = bottom.occurrences[:, past].sum(axis=0)
    has_value = (bottom.occurrences * ~bottom.is_unknown)[:, past].any(axis=0)
    sums = np.where(has_value, bottom.actual[:, past].sum(axis=0), np.nan)
    return sums / counts.clip(min=1) if bottom.panel.is_rate else sums


def outlier_excess(state: ForecastState, bottom: BottomLevel) -> tuple[Span, Float[np.ndarray, " columns"]]:
    """For each discounted period of the series that count: its column, and how far it lay above the expected."""
    owners, steps, actual, expected = state.outliers()
    counts = np.isin(owners, bottom.series)
    return bottom.ends[np.searchsorted(bottom.series, owners[counts])] + steps[counts], (actual - expected)[counts]


class _Sums:
    """One for each group of series and each span, in that order."""

    def __init__(self, bottom: BottomLevel, grouping: Grouping, most_unknown: float) -> None:
        self.bottom, self.by, self.spans, self.most_unknown = bottom, grouping.by, grouping.spans, most_unknown
        self.owners, self.keys = bottom.panel.groups(grouping.by, bottom.series)
        self.groups = _indicator([np.array([owner]) for owner in self.owners], len(self.keys)).T.tocsr()
        self.now, self.earlier = (
            _indicator(own, len(bottom.ordinals)) for own in (self.spans.columns, self.spans.earlier)
        )
        self.size = len(self.keys) * len(self.spans.columns)

    def weights(self) -> Sparse:
        from scipy import sparse

        bottom, future = self.bottom, slice(self.bottom.ends.min(), None)
        counts = (bottom.occurrences * ~bottom.is_past)[:, future].ravel()
        weights = sparse.kron(self.groups, self.now[:, future], "csr") @ sparse.diags_array(counts.astype(float))
        return sparse.diags_array(1 / self._divisor(self.now)) @ weights

    def of(self, values: Float[np.ndarray, "series columns"]) -> Float[np.ndarray, " sums"]:
        return self._summed(values, self.now) / self._divisor(self.now)

    def has_unknown_values(self) -> bool:
        return bool(self._summed(self.bottom.is_unknown, self.now).any())

    def table(self, numbers: Float[np.ndarray, "sums columns"], levels: Sequence[float]) -> pd.DataFrame:
        bottom, count = self.bottom, len(self.spans.columns)
        known = self.of(bottom.actual)
        table = pd.DataFrame(numbers + known[:, None], columns=number_columns(levels))
        table["year_before"] = before = self._year_before()
        table["change"] = (table["forecast"] - before) / np.where(before == 0, np.nan, np.abs(before))
        if self.spans.is_whole is not None:
            past = self._summed(bottom.occurrences * bottom.is_past, self.now).clip(min=1)
            table["known"] = self._summed(bottom.actual, self.now) / (past if bottom.panel.is_rate else 1)
            table["complete"] = np.tile(self.spans.is_whole, len(self.keys))
        names: list[tuple[str, Any]] = [
            (name, pd.Index([key[place] for key in self.keys]).repeat(count)) for place, name in enumerate(self.by)
        ]
        names += [(name, pd.Index(times)[np.arange(self.size) % count]) for name, times in self.spans.times.items()]
        for name, values in reversed(names):
            table.insert(0, f"{name} (input)" if name in table else name, values)
        # A shop has no total for a day on which it is closed.
        return table[self._summed(bottom.occurrences, self.now) > 0]

    def _year_before(self) -> Float[np.ndarray, " sums"]:
        """A series that is newer counts as zero, but some series of the group must be old enough."""
        bottom, oldest = self.bottom, pd.Series(self.bottom.starts).groupby(self.owners).min().to_numpy()
        firsts = np.array([columns.min() if len(columns) else -1 for columns in self.spans.earlier])
        unknown, counts = (self._summed(part, self.earlier) for part in (bottom.is_unknown, bottom.occurrences))
        is_known = (oldest[:, None] <= firsts).ravel() & (unknown <= self.most_unknown * counts)
        return np.where(is_known, self._summed(bottom.actual, self.earlier) / self._divisor(self.earlier), np.nan)

    def _divisor(self, spans: Sparse) -> Float[np.ndarray, " sums"]:
        counts = self._summed(self.bottom.occurrences, spans).clip(min=1)
        return counts if self.bottom.panel.is_rate else np.ones_like(counts)

    def _summed(self, values: np.ndarray, spans: Sparse) -> Float[np.ndarray, " sums"]:
        used: Int[np.ndarray, " columns"] = np.unique(spans.indices)
        return (self.groups @ values[:, used].astype(float) @ spans[:, used].T).ravel()


def _indicator(sets: Sequence[Span], width: int) -> Sparse:
    """One row for each set, with ones in its columns."""
    from scipy import sparse

    columns = np.concatenate(sets)
    return sparse.csr_array((np.ones(len(columns)), columns, np.cumsum([0, *map(len, sets)])), (len(sets), width))
