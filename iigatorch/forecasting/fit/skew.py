"""Finding the series whose medians add up to clearly less than their expected total."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.fit.cases import Plan
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.predict.blend import SecondOpinion
from iigatorch.forecasting.predict.outlook import Outlook, look_ahead

Opinions = tuple[Outlook, SecondOpinion | None]
_MOST_SHORTFALL = 0.03


def opinions_of(
    model: Model, plan: Plan, series: Sequence[Series], state: Any, drivers: Float[np.ndarray, "series horizon drivers"]
) -> Opinions:
    """The per-series model's, and that of the backtests' pooled network."""
    outlook = look_ahead(model, plan.context, series, state, drivers)
    return outlook, SecondOpinion.of(plan.network, plan.context, series, outlook) if plan.network else None


def latest_drivers(series: Sequence[Series], horizon: int) -> Float[np.ndarray, "series horizon drivers"]:
    """Repeated. Skew is judged with these, so that no plan decides what kind of number a forecast is."""
    return np.stack([np.resize(one.drivers[-horizon:], (horizon, one.drivers.shape[1])) for one in series])


def are_skewed(series: Sequence[Series], outlook: Outlook, second: SecondOpinion | None) -> Bool[np.ndarray, " series"]:
    """By either model, over the part of the horizon that is in season."""
    medians, means = outlook.mixture.point.cpu().numpy(), outlook.mixture.mean.cpu().numpy()
    share = np.stack([one.upsets.in_season(len(one.target) + np.arange(means.shape[1])) for one in series])
    found = _fall_short(share * medians, share * means)
    if second:
        found |= _fall_short(share * second.say * second.medians, share * second.say * second.means)
    return found


def _fall_short(
    medians: Float[np.ndarray, "series horizon"], means: Float[np.ndarray, "series horizon"]
) -> Bool[np.ndarray, " series"]:
    return (means - medians).sum(axis=1) > _MOST_SHORTFALL * np.abs(means).sum(axis=1)
