"""Future drivers that are unknown, or far from their past."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.forecasts import FutureDrivers, Path
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.rules import DriverRules


class Drivers(NamedTuple):
    values: FutureDrivers
    """As given or forecast."""
    bounded: FutureDrivers
    """As they act."""
    is_unknown: Bool[Tensor, "histories horizon drivers"]
    deviation: FutureDrivers | None
    """Of those that were forecast, if any were."""
    excess: FutureDrivers
    """By how many of its past ranges a given driver lies beyond its reach."""
    is_outside: Bool[Tensor, "histories horizon"]
    """Where a given driver lies outside its past range."""

    @property
    def is_novel(self) -> Bool[np.ndarray, "histories horizon drivers"]:
        return (self.excess > 0).cpu().numpy()


def future_drivers(
    model: Model,
    context: Context,
    histories: Histories,
    given: Float[np.ndarray, "histories horizon drivers"],
    held: Float[np.ndarray, "histories 1 drivers"] | None,
) -> Drivers:
    """Those that are NaN are forecast from their own past. For an explanation, any number in `held` then replaces its
    driver, which still counts as unknown."""
    values = histories.target.new_tensor(given)
    is_unknown, deviation = values.isnan(), None
    if is_unknown.any():
        found = untrained_forecast(model, context, histories.of_drivers(), given.shape[1])
        mean, deviation = (part.unflatten(0, (len(histories), -1)).mT for part in found)
        values = torch.where(is_unknown, torch.where(histories.is_indicator, mean.clamp(0, 1), mean), values)
        deviation = deviation * is_unknown
    if held is not None:
        values = torch.where(values.new_tensor(held).isnan(), values, values.new_tensor(held))
    low, high = histories.driver_range
    bounded, excess = within_reach(histories, values, context.rules.drivers)
    is_outside = (((values < low) | (values > high)) & ~is_unknown).any(dim=2)
    return Drivers(values, bounded, is_unknown, deviation, excess * ~is_unknown, is_outside)


def untrained_forecast(model: Model, context: Context, histories: Histories, horizon: int) -> tuple[Path, Path]:
    """The forecast from each history's own past, and its deviation."""
    forecasts = model.predict_untrained(histories, horizon, context.query._replace(is_joint=False))
    mixture = Mixture.of(forecasts, histories, model.season_length > 1, context.rules.ranges)
    return mixture.point, mixture.half_widths(1.0).mean(dim=0)


def within_reach(
    histories: Histories, drivers: FutureDrivers, rules: DriverRules
) -> tuple[FutureDrivers, FutureDrivers]:
    """The drivers, levelling off beyond their reach, and how many past ranges beyond it they were.

    A positive driver may also go as far in logs, which lets steady growth continue.
    """
    if (reach := rules.reach) is None:
        return drivers, torch.zeros_like(drivers)
    low, high = histories.driver_range
    span = high - low
    highest = torch.where(low > 0, high * (high / low).clamp(max=rules.most_growth) ** reach, high).maximum(
        high + reach * span
    )
    inside = drivers.clamp(low - reach * span, highest)
    # A driver that never varied has no effect, and so no limit.
    excess = torch.where(span > 0, (drivers - inside) / span, 0.0)
    return torch.where(span > 0, inside + reach * span * excess.tanh(), drivers), excess.abs()
