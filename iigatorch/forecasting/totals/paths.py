"""Joint sample paths of all series, summed as they are drawn.

Each period of each series keeps its own distribution, and a grouped t copula ties them together:

    yᵢ = quantileᵢ(T(sᵢ·zᵢ)),        zᵢ = Lᵢ·(Σₖ Bᵢₖ·ηₖ + √(1 − |Bᵢ|²)·εᵢ)

Lᵢ·Lᵢᵀ is the model's correlation across the horizon, and B holds the series' loadings on the common factors. The
vectors η and ε are independent and standard normal. T is Student's distribution function, and sᵢ = √(ν/χ²) is the
uncertain scale that gives a series its heavy tails, the same in all its periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from iigatorch.core.limits import require_memory
from iigatorch.forecasting.data.ledger import Ledger
from iigatorch.forecasting.models.forecasts import Query
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.rules import TotalRules
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.dependence import factor_loadings

Sparse = Any
"""A SciPy sparse array."""


class Sums(NamedTuple):
    point: Float[np.ndarray, " sums"]
    bounds: Float[np.ndarray, "sums levels 2"]
    is_novel: Bool[np.ndarray, " drivers"]


def weighted_sums(
    state: ForecastState, ledger: Ledger, weights: Sparse, levels: Sequence[float], device: torch.device
) -> Sums:
    """`weights` is [sums, series·future], where the future is the ledger's columns from its earliest end on.

    A sum of a single value has that value's own bounds.
    """
    unknown = np.mean([np.isnan(request.drivers).sum(axis=1).mean() for request in ledger.requests.values()])
    loadings = factor_loadings(state, ledger, bool(2 * unknown <= state.panel.can_be_unknown.sum()))
    is_drawn = (weights.count_nonzero(axis=1) > 1) & bool(levels)
    rules = state.rules.totals
    require_memory(8 * rules.draws * int(is_drawn.sum()))
    future = len(ledger.ordinals) - ledger.ends.min()
    common = _normal(np.random.default_rng([state.seed, 0]), loadings.shape[1], future, rules.draws // 2)
    # The sums are kept in float32, so in units that it can hold.
    unit = np.abs(ledger.actual).max() or 1.0
    sampler = _Sampler(ledger, weights[np.flatnonzero(is_drawn)].tocsc(), loadings, common, unit, levels, rules)
    errors = np.zeros((is_drawn.sum(), rules.draws), dtype=np.float32)
    numbers, is_novel = np.zeros((weights.shape[1], 1 + 2 * len(levels))), []
    for part in by_batch(sampler.draw, state, state.context(device, Query(is_joint=True)), ledger.requests):
        errors[part.sums] += part.errors
        numbers[part.cells] = part.numbers
        is_novel.append(part.is_novel)
    summed = weights @ numbers
    point, bounds = summed[:, 0], summed[:, 1:].reshape(len(summed), -1, 2)
    if is_drawn.any():
        bounds[is_drawn] = point[is_drawn, None, None] + unit * _ranges(errors, levels)
        # No path passes the limits of its values, and no bound may.
        floor, cap = state.settings.limits
        floor = max(floor, 0.0) if numbers.min() >= 0 and ledger.actual.min() >= 0 else floor
        total_weight = weights[np.flatnonzero(is_drawn)].sum(axis=1)[:, None, None]
        bounds[is_drawn] = bounds[is_drawn].clip(floor * total_weight, cap * total_weight)
    return Sums(point, bounds, np.any(is_novel, axis=0))


class _Part(NamedTuple):
    """What one batch of series adds."""

    cells: Int[np.ndarray, " cells"]
    numbers: Float[np.ndarray, "cells columns"]
    """The forecast and bounds of each series and period."""
    sums: Int[np.ndarray, " touched"]
    errors: Float[np.ndarray, "touched draws"]
    is_novel: Bool[np.ndarray, " drivers"]


@dataclass(frozen=True)
class _Sampler:
    ledger: Ledger
    weights: Sparse
    loadings: Float[np.ndarray, "series factors"]
    common: Float[np.ndarray, "factors future half_the_draws"]
    unit: float
    levels: Sequence[float]
    rules: TotalRules

    def draw(self, batch: Distribution) -> _Part:
        ledger, future = self.ledger, self.common.shape[1]
        rows = np.searchsorted(ledger.series, list(batch.requests))
        # A series that ends later than others has no forecast for the first columns, and no weight there.
        steps = np.arange(future) - (ledger.ends[rows] - ledger.ends.min())[:, None]
        own, cells = (
            (np.arange(len(rows))[:, None], steps.clip(0)),
            (rows[:, None] * future + np.arange(future)).ravel(),
        )
        numbers = np.dstack([batch.point, batch.bounds(self.levels).reshape(*batch.point.shape, -1)])[own]
        is_novel = batch.outlook.is_novel.any(dim=1).any(dim=0).cpu().numpy()
        weights = self.weights[:, cells].tocsr()
        sums = np.flatnonzero(weights.count_nonzero(axis=1))
        errors = np.empty((0, self.rules.draws), dtype=np.float32)
        if len(sums):
            table = ((_quantile_table(batch, self.rules) - batch.point[..., None]) / self.unit)[own].reshape(
                len(cells), -1
            )
            scores = self._scores(batch, rows, steps).reshape(len(cells), -1)
            errors = weights[sums].astype(np.float32) @ _interpolated(table.astype(np.float32), scores, self.rules)
        return _Part(cells, numbers.reshape(len(cells), -1), sums, errors, is_novel)

    def _scores(
        self, batch: Distribution, rows: Int[np.ndarray, " series"], steps: Int[np.ndarray, "series future"]
    ) -> Float[np.ndarray, "series future draws"]:
        assert batch.outlook.mixture.correlation is not None
        by_step, own, is_ahead = batch.outlook.mixture.correlation.cpu().numpy(), steps.clip(0), steps >= 0
        correlation = by_step[np.arange(len(rows))[:, None, None], own[:, :, None], own[:, None]]
        correlation = np.nan_to_num(correlation) * is_ahead[:, :, None] * is_ahead[:, None]
        correlation[:, *np.diag_indices(steps.shape[1])] = 1 + self.rules.jitter
        loadings = self.loadings[rows].astype(np.float32)
        alone = np.sqrt((1 - np.square(loadings).sum(axis=1)).clip(0))[:, None, None]
        random, half = np.random.default_rng([batch.state.seed, 1 + rows[0]]), self.rules.draws // 2
        freedom = batch.state.rules.ranges.degrees_of_freedom
        shocks = np.tensordot(loadings, self.common, 1) + alone * _normal(random, *steps.shape, half)
        scores = np.linalg.cholesky(correlation).astype(np.float32) @ shocks
        scores *= np.sqrt(freedom / random.chisquare(freedom, (len(rows), 1, half)))
        return np.concatenate([scores, -scores], axis=2)


def _normal(random: np.random.Generator, *shape: int) -> Float[np.ndarray, "..."]:
    return random.standard_normal(shape, dtype=np.float32)


def _quantile_table(batch: Distribution, rules: TotalRules) -> Float[np.ndarray, "series horizon scores"]:
    from scipy.special import stdtr

    scores = np.sinh(rules.score_step * np.arange(rules.score_steps + 1))
    quantiles = batch.quantiles(200 * stdtr(batch.state.rules.ranges.degrees_of_freedom, scores) - 100)
    return np.concatenate([quantiles[:, :, :0:-1, 0], quantiles[..., 1]], axis=2)


def _interpolated(
    table: Float[np.ndarray, "cells scores"], scores: Float[np.ndarray, "cells draws"], rules: TotalRules
) -> Float[np.ndarray, "cells draws"]:
    place = (np.arcsinh(scores) / rules.score_step + rules.score_steps).clip(0, 2 * rules.score_steps - 1e-3)
    left = place.astype(np.int32)
    slopes = np.take_along_axis(np.diff(table, axis=1), left, axis=1)
    return np.take_along_axis(table, left, axis=1) + slopes * (place - left.astype(np.float32))


def _ranges(errors: Float[np.ndarray, "sums draws"], levels: Sequence[float]) -> Float[np.ndarray, "sums levels 2"]:
    """Forecasts are medians, and many skewed errors add up to more than zero. Their sum's own quantiles could then
    leave the forecast outside, so each range also holds the same range centred on the forecast."""
    tails = 0.5 + np.multiply.outer(levels, [-1, 1]) / 200
    quantiles = np.quantile(errors, [0.5, *tails.ravel()], axis=1, overwrite_input=True).T.astype(float)
    median, ranges = quantiles[:, :1], quantiles[:, 1:].reshape(len(errors), -1, 2)
    return ranges - np.stack([median.clip(min=0), median.clip(max=0)], axis=2)
