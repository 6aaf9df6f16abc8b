"""Future drivers that are unknown, or far from their past."""

import torch

from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.forecasts import FutureDrivers
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.predict.combine import own_forecast
from iigatorch.forecasting.rules import DriverRules


def forecast_drivers(
    model: Model, context: Context, histories: Histories, horizon: int
) -> tuple[FutureDrivers, FutureDrivers]:
    """Each from its own past, and the deviations."""
    found = own_forecast(model, context, histories.of_drivers(), horizon)
    mean, deviation = (part.unflatten(0, (len(histories), -1)).mT for part in found)
    return torch.where(histories.is_indicator, mean.clamp(0, 1), mean), deviation


def within_reach(
    histories: Histories, drivers: FutureDrivers, rules: DriverRules
) -> tuple[FutureDrivers, FutureDrivers]:
    """The drivers, levelling off beyond their reach, and how many past ranges beyond it they were.

    A positive driver may also go as far in logs, which lets steady growth continue.
    """
    if (reach := rules.reach) is None:
        return drivers, torch.zeros_like(drivers)
    past = histories.past[..., None]
    low = histories.drivers.masked_fill(~past, torch.inf).amin(dim=1, keepdim=True)
    high = histories.drivers.masked_fill(~past, -torch.inf).amax(dim=1, keepdim=True)
    span = high - low
    highest = torch.where(low > 0, high * (high / low).clamp(max=rules.most_growth) ** reach, high).maximum(
        high + reach * span
    )
    inside = drivers.clamp(low - reach * span, highest)
    # A driver that never varied has no effect, and so no limit.
    excess = torch.where(span > 0, (drivers - inside) / span, 0.0)
    return torch.where(span > 0, inside + reach * span * excess.tanh(), drivers), excess.abs()
