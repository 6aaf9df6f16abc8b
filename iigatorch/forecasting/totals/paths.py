"""Joint sample paths of all series, summed as they are drawn.

Each period of each series keeps its own distribution, and a grouped t copula ties them together:

    yᵢ = quantileᵢ(T(sᵢ·zᵢ)),        zᵢ = Lᵢ·(Σₖ Bᵢₖ·ηₖ + √(1 − |Bᵢ|²)·εᵢ)

Lᵢ·Lᵢᵀ is the model's correlation across the horizon, and B holds the series' loadings on the common factors. The
vectors η and ε are independent and standard normal. T is Student's distribution function, and sᵢ = √(ν/χ²) is the
uncertain scale that gives a series its heavy tails, the same in all its periods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from iigatorch.core.monitor import Monitor
from iigatorch.forecasting.combine.ranges import tails_of
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.models.forecasts import Query
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.rules import TotalRules
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.dependence import factor_loadings
from iigatorch.forecasting.totals.draws import correlation_roots, errors_at

Sparse = Any
"""A SciPy sparse array."""


class Sums(NamedTuple):
    point: Float[np.ndarray, " sums"]
    bounds: Float[np.ndarray, "sums levels 2"]
    distances: Float[np.ndarray, "cells bounds"]
    """From each summed value's forecast to its own bounds."""
    persistence: Float[np.ndarray, " series"]
    """The mean correlation of each series' errors in two periods."""


def weighted_sums(
    state: ForecastState,
    bottom: BottomLevel,
    weights: Sparse,
    levels: Sequence[float],
    device: torch.device,
    monitor: Monitor,
    also: Sequence[Callable[[Distribution], None]],
) -> Sums:
    """`weights` is [sums, series·future], where the future is the bottom level's columns from its earliest end on.

    A sum of a single value has that value's own bounds.
    """
    unknown = np.mean([np.isnan(request.drivers).sum(axis=1).mean() for request in bottom.requests.values()])
    loadings = factor_loadings(state, bottom, bool(2 * unknown <= state.panel.can_be_unknown.sum()))
    is_drawn = (weights.count_nonzero(axis=1) > 1) & bool(levels)
    rules, drawn = state.rules.totals, weights[np.flatnonzero(is_drawn)]
    future = len(bottom.ordinals) - bottom.ends.min()
    common = _normal(np.random.default_rng([state.seed, 0]), loadings.shape[1], future, rules.draws // 2)
    # The sums are kept in float32, so in units that it can hold.
    unit = np.abs(bottom.actual).max() or 1.0
    sampler = _Sampler(bottom, drawn.tocsc(), loadings, common, unit, levels, rules)
    numbers, paths = np.zeros((weights.shape[1], 1 + 2 * len(levels))), _OpenSums(drawn, levels)
    context = state.context(device, Query(is_joint=True))
    persistence = np.zeros(len(bottom.series))

    def drawn_from(batch: Distribution) -> _Part:
        for take in also:
            take(batch)
        persistence[np.searchsorted(bottom.series, list(batch.requests))] = _persistence(batch)
        return sampler.draw(batch)

    for part in by_batch(drawn_from, state, context, bottom.requests, monitor, "totals"):
        paths.add(part)
        numbers[part.cells] = part.numbers
    summed = weights @ numbers
    point, bounds = summed[:, 0], summed[:, 1:].reshape(len(summed), -1, 2)
    if is_drawn.any():
        bounds[is_drawn] = point[is_drawn, None, None] + unit * paths.ranges
        # No path passes the limits of its values, and no bound may.
        floor, cap = state.settings.limits
        if numbers.min() >= 0 and bottom.actual.min() >= 0:
            # Nor is a sum of such values ever below one of them.
            largest = [drawn.multiply(lowest).max(axis=1).toarray().ravel() for lowest in numbers[:, 1::2].T]
            bounds[is_drawn, :, 0] = np.maximum(bounds[is_drawn, :, 0], np.transpose(largest))
            floor = max(floor, 0.0)
        total_weight = drawn.sum(axis=1)[:, None, None]
        bounds[is_drawn] = bounds[is_drawn].clip(floor * total_weight, cap * total_weight)
    return Sums(point, bounds, np.abs(numbers[:, 1:] - numbers[:, :1]), persistence)


def _persistence(batch: Distribution) -> Float[np.ndarray, " series"]:
    correlation, horizon = batch.forecast.mixture.correlation, batch.forecast.horizon
    assert correlation is not None
    between_periods = correlation.nan_to_num().triu(1).sum(dim=(1, 2))
    return (2 * between_periods / max(1, horizon * (horizon - 1))).clamp(0, 1).cpu().numpy()


class _Part(NamedTuple):
    """What one batch of series adds."""

    cells: Int[np.ndarray, " cells"]
    numbers: Float[np.ndarray, "cells columns"]
    """The forecast and bounds of each series and period."""
    sums: Int[np.ndarray, " touched"]
    terms: Int[np.ndarray, " touched"]
    """How many of each sum's values the batch holds."""
    errors: Float[np.ndarray, "touched draws"]


class _OpenSums:
    """A sum keeps its draws only until its last value has come, so memory does not grow with the series."""

    def __init__(self, weights: Sparse, levels: Sequence[float]) -> None:
        self.ranges = np.zeros((weights.shape[0], len(levels), 2))
        self._levels, self._lacking = levels, weights.count_nonzero(axis=1)
        self._errors: dict[int, Float[np.ndarray, " draws"]] = {}

    def add(self, part: _Part) -> None:
        for place, errors in zip(part.sums.tolist(), part.errors, strict=True):
            self._errors[place] = self._errors.get(place, 0) + errors
        self._lacking[part.sums] -= part.terms
        if whole := part.sums[self._lacking[part.sums] == 0].tolist():
            self.ranges[whole] = _ranges(np.stack([self._errors.pop(place) for place in whole]), self._levels)


@dataclass(frozen=True)
class _Sampler:
    bottom: BottomLevel
    weights: Sparse
    loadings: Float[np.ndarray, "series factors"]
    common: Float[np.ndarray, "factors future half_the_draws"]
    unit: float
    levels: Sequence[float]
    rules: TotalRules

    def draw(self, batch: Distribution) -> _Part:
        bottom, future = self.bottom, self.common.shape[1]
        rows = np.searchsorted(bottom.series, list(batch.requests))
        # A series that ends later than others has no forecast for the first columns, and no weight there.
        steps = np.arange(future) - (bottom.ends[rows] - bottom.ends.min())[:, None]
        own, cells = (
            (np.arange(len(rows))[:, None], steps.clip(0)),
            (rows[:, None] * future + np.arange(future)).ravel(),
        )
        numbers = np.dstack([batch.point, batch.bounds(self.levels).reshape(*batch.point.shape, -1)])[own]
        weights = self.weights[:, cells].tocsr()
        terms = weights.count_nonzero(axis=1)
        sums = np.flatnonzero(terms)
        errors = np.empty((0, self.rules.draws), dtype=np.float32)
        if len(sums):
            paths = errors_at(batch, self._scores(batch, rows, steps), steps, rows, self.unit)
            paths = paths.reshape(len(cells), -1)
            errors = weights[sums].astype(np.float32) @ paths
        return _Part(cells, numbers.reshape(len(cells), -1), sums, terms[sums], errors)

    def _scores(
        self, batch: Distribution, rows: Int[np.ndarray, " series"], steps: Int[np.ndarray, "series future"]
    ) -> Float[np.ndarray, "series future half_the_draws"]:
        loadings = self.loadings[rows].astype(np.float32)
        alone = np.sqrt((1 - np.square(loadings).sum(axis=1)).clip(0))[:, None, None]
        random, half = np.random.default_rng([batch.state.seed, 1 + rows[0]]), self.rules.draws // 2
        freedom = batch.state.rules.ranges.degrees_of_freedom
        # Torch keeps to one thread here. NumPy's own would fight those of the other batches.
        shocks = torch.from_numpy(_normal(random, *steps.shape, half)).mul_(torch.from_numpy(alone))
        shocks.flatten(1).addmm_(torch.from_numpy(loadings), torch.from_numpy(self.common).flatten(1))
        scores = correlation_roots(batch, steps) @ shocks
        scales = np.sqrt(freedom / random.chisquare(freedom, (len(rows), 1, half)))
        return scores.mul_(torch.from_numpy(scales).float()).numpy()


def _normal(random: np.random.Generator, *shape: int) -> Float[np.ndarray, "..."]:
    return random.standard_normal(shape, dtype=np.float32)


def _ranges(errors: Float[np.ndarray, "sums draws"], levels: Sequence[float]) -> Float[np.ndarray, "sums levels 2"]:
    """Forecasts are medians, and many skewed errors add up to more than zero. Their sum's own quantiles could then
    leave the forecast outside, so each range also holds the same range centred on the forecast."""
    tails = tails_of(levels)
    quantiles = np.quantile(np.sort(errors), [0.5, *tails.ravel()], axis=1, overwrite_input=True).T.astype(float)
    median, ranges = quantiles[:, :1], quantiles[:, 1:].reshape(len(errors), -1, 2)
    return ranges - np.stack([median.clip(min=0), median.clip(max=0)], axis=2)
