"""From a fitted state to one forecast: unknown and novel drivers, what siblings say, and very short histories."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.covariances import lasting
from iigatorch.forecasting.models.forecasts import FutureDrivers, Path
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.predict.combine import mixed
from iigatorch.forecasting.predict.drivers import forecast_drivers, within_reach
from iigatorch.forecasting.predict.siblings import pooled_forecasts
from iigatorch.forecasting.rules import Rules


class Outlook(NamedTuple):
    mixture: Mixture
    drivers: FutureDrivers
    """As given or forecast."""
    bounded: FutureDrivers
    """As they act."""
    is_novel: Bool[Tensor, "histories horizon drivers"]
    """Where a driver lay beyond its reach."""


def look_ahead(
    model: Model,
    context: Context,
    series: Sequence[Series],
    state: Any,
    drivers: Float[np.ndarray, "series horizon drivers"],
    held: Float[np.ndarray, "series 1 drivers"] | None = None,
) -> Outlook:
    """Drivers that are NaN are forecast, which widens the range.

    For an explanation, any number in `held` replaces its driver, and the members keep their weights.
    """
    rules, horizon = context.rules, drivers.shape[1]
    histories, given = model.histories(context, series, horizon), torch.tensor(drivers, device=context.device)
    unknown, deviation = given.isnan(), None
    if unknown.any():
        expected, deviation = forecast_drivers(model, context, histories, horizon)
        given, deviation = torch.where(unknown, expected, given), deviation * unknown
    if held is not None:
        given = torch.where(given.new_tensor(held).isnan(), given, given.new_tensor(held))
    bounded, excess = within_reach(histories, given, rules.drivers)
    excess = excess * ~unknown

    forecasts = model.forecast(histories, state, bounded, deviation, context.query)
    if any(one.shared for one in series):
        forecasts = forecasts.joined(*pooled_forecasts(model, context, series, bounded, deviation))
    counts = given.new_tensor([np.isfinite(one.target).sum() for one in series])[:, None]
    share = _share_without_drivers(series, counts, unknown, rules)
    if share.any() and (without := model.forecast_without_drivers(histories, horizon, context.query)):
        forecasts = forecasts.joined(without, share)

    least_size = rules.ranges.least_size * histories.target.abs().nanmean(dim=1, keepdim=True)
    forecasts = forecasts.widened(_variance_of_the_unseen(excess, counts, rules), lasting, least_size)
    mixture = mixed(model, context, forecasts, histories)
    # The model knows nothing of an off-season, and since ranges never narrow, that would widen the next season's.
    in_season = np.array([one.upsets.in_season(len(one.target) + np.arange(horizon)) > 0 for one in series])
    mixture = replace(mixture, deviation=mixture.deviation * given.new_tensor(in_season)[:, None])
    if any(one.lifts for one in series):
        # A promotion that had to be forecast has no period before it.
        planned = zip(series, (given * ~unknown).cpu().numpy(), strict=True)
        mixture = mixture.with_lifts(given.new_tensor(np.stack([_lifts_ahead(*own, context) for own in planned], 1)))
    return Outlook(mixture, given, bounded, excess > 0)


def _lifts_ahead(
    series: Series, drivers: Float[np.ndarray, "horizon drivers"], context: Context
) -> Float[np.ndarray, "4 horizon"]:
    lifts, calendar, occasions = series.lifts, context.calendar, context.occasions
    if lifts is None or series.place is None:
        return np.outer([1.0, 0, 0, 0], np.ones(len(drivers)))
    first = series.start + calendar.step * len(series.target)
    is_seasonal = np.isin(occasions.kinds[lifts.columns], ("date", "trading days"))
    is_on = np.where(is_seasonal, context.query.has_seasons, context.query.has_holidays)
    return lifts.ahead(occasions.table(calendar, series.place, first, drivers, lifts.columns), is_on)


def _share_without_drivers(
    series: Sequence[Series],
    counts: Float[Tensor, "histories 1"],
    unknown: Bool[Tensor, "histories horizon drivers"],
    rules: Rules,
) -> Path:
    own, least = rules.drivers, rules.pool.least_weight
    share = 1 / (1 + (counts / (own.periods_per_driver * unknown.shape[2])) ** own.steepness)
    # What siblings say of a new product holds whatever its drivers do.
    newness = counts.new_tensor([(one.shared.weight - least) / (1 - least) if one.shared else 0.0 for one in series])
    return torch.where(share > own.negligible_share, share * (1 - newness[:, None]), 0.0) * unknown.all(dim=2)


def _variance_of_the_unseen(excess: FutureDrivers, counts: Float[Tensor, "histories 1"], rules: Rules) -> Path:
    """Relative to the forecast: for drivers beyond their reach, and for a history too short to show its own spread."""
    novelty = rules.drivers.novelty_deviation * (excess.sum(dim=2) / rules.drivers.novelty_ranges).tanh()
    newness = rules.ranges.new_product_deviation * (1 - counts / rules.ranges.new_product_periods).clamp(min=0)
    steps = torch.arange(1, excess.shape[1] + 1, device=excess.device)
    return novelty.square() + newness.square() * steps.sqrt()
