"""The forecast that a series' siblings suggest.

With x its drivers and the log of its pool's index, less their centres, and b ~ N(b̂, diag V) its coefficients,

    log yₜ = b·xₜ + log rₜ

The remainder r is forecast from its own past and multiplied by exp(b̂·x). Where the future x has the deviations s, the
logarithm has the further variance Σₖ xₖ²·Vₖ from the coefficients, which lasts, and Σₖ (b̂ₖ·sₖ)², which accumulates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.logs import log_with_knee
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.shared import Shared, transformed
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.covariances import accumulating, lasting
from iigatorch.forecasting.models.forecasts import Forecasts, FutureDrivers, Path
from iigatorch.forecasting.predict.combine import own_forecast


def pooled_forecasts(
    model: Model, context: Context, series: Sequence[Series], drivers: FutureDrivers, deviation: FutureDrivers | None
) -> tuple[Forecasts, Float[Tensor, "histories 1"]]:
    """The forecasts, and their weight. At least one of the series must share something."""
    shares, horizon, largest = _shares_of(series), drivers.shape[1], context.rules.pool.largest_effect
    log_index, index_deviation = _future_index(model, context, shares, horizon)
    moves, move_deviation = _future_moves(series, shares, drivers, deviation)
    inputs = torch.cat([moves, log_index[..., None]], dim=2)
    input_deviation = torch.cat([move_deviation, index_deviation[..., None]], dim=2)
    coefficients = _by_history([share.coefficients for share in shares], drivers)
    variances = _by_history([share.variances for share in shares], drivers)

    remainders = model.histories(context, list(map(_remainder, series, shares)), horizon)
    forecasts = model.forecast_alone(remainders, horizon, context.query, [share.pool.prior for share in shares])
    forecasts = forecasts.multiplied((inputs * coefficients).sum(dim=2).clamp(-largest, largest))
    forecasts = forecasts.widened((inputs.square() * variances).sum(dim=2), lasting)
    forecasts = forecasts.widened((input_deviation * coefficients).square().sum(dim=2), accumulating)
    return forecasts, _by_history([share.weight for share in shares], drivers)


def _shares_of(series: Sequence[Series]) -> list[Shared]:
    """A series that shares nothing gets a share of no effect and no weight, so that the batch keeps one shape."""
    some = next(one.shared for one in series if one.shared)
    zeros = np.zeros_like(some.coefficients)
    return [one.shared or Shared(some.pool, np.zeros(len(one.target)), zeros, zeros, 0.0) for one in series]


def _centre(series: Series, share: Shared) -> Float[np.ndarray, " drivers"]:
    return transformed(series.drivers, share.pool.knees).mean(axis=0)


def _remainder(series: Series, share: Shared) -> Series:
    moves = transformed(series.drivers, share.pool.knees) - _centre(series, share)
    remainder = Series.alone(series.target / np.exp(share.index_effect + moves @ share.coefficients[:-1]), series.start)
    return replace(remainder, place=series.place, keeps_weekdays=series.keeps_weekdays)


def _future_index(model: Model, context: Context, shares: Sequence[Shared], horizon: int) -> tuple[Path, Path]:
    """The logarithm of each series' index, and its deviation."""
    pools = list(dict.fromkeys(share.pool for share in shares))
    indices = model.histories(context, [Series.alone(pool.index, pool.start) for pool in pools], horizon)
    rows = [pools.index(share.pool) for share in shares]
    index, deviation = (part[rows] for part in own_forecast(model, context, indices, horizon))
    index = index.clamp(min=np.exp(-context.rules.pool.largest_effect))
    return index.log(), deviation / index


def _future_moves(
    series: Sequence[Series], shares: Sequence[Shared], drivers: FutureDrivers, deviation: FutureDrivers | None
) -> tuple[FutureDrivers, FutureDrivers]:
    """The drivers as the pooled regression takes them, less their centres, and their deviations."""
    knees = _by_history([share.pool.knees for share in shares], drivers)
    in_logs, knees = knees > 0, torch.where(knees > 0, knees, 1.0)
    centres = _by_history(list(map(_centre, series, shares)), drivers)
    moves = torch.where(in_logs, log_with_knee(drivers, knees), drivers) - centres
    if deviation is None:
        return moves, torch.zeros_like(moves)
    return moves, deviation / torch.where(in_logs, drivers.maximum(knees), 1.0)


def _by_history(values: list, like: Tensor) -> Tensor:
    """With an axis of length 1 for the horizon."""
    return like.new_tensor(np.array(values))[:, None]
