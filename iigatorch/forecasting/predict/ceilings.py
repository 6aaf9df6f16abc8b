"""The last check of a forecast, whatever made it: it stays within reach of what its series and its group have sold.

The ceiling is k times the highest of their values. A long steady trend raises it, at the slower of the rates between
the history's thirds, and so do the factors of holidays and events. A planned driver outside its past range lifts it.
"""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.combine.forecast import Forecast
from iigatorch.forecasting.models.growth import thirds_of
from iigatorch.forecasting.state import ForecastState


def ceilings(state: ForecastState, series: list[int], forecast: Forecast) -> Float[np.ndarray, "series horizon"]:
    rules, histories = state.rules.ranges, forecast.fitted.histories
    if rules.most_growth is None:
        return np.full((len(series), forecast.horizon), np.inf)
    early, middle, late = (np.abs(third.cpu().numpy()) for third in thirds_of(histories))
    counts = forecast.fitted.windows.counts[:, None]
    rise = np.minimum(middle - early, late - middle).clip(min=0) * (counts >= rules.new_product_periods)
    thirds_ahead = 3 * np.arange(1, forecast.horizon + 1) / counts
    highest = state.panel.highest_in_group[series, None]
    with np.errstate(over="ignore", invalid="ignore"):
        trend = np.nan_to_num(highest * (1 + rise / middle) ** (1 + thirds_ahead), nan=0.0, posinf=np.inf)
    found = rules.most_growth * np.maximum(highest, trend)
    if lifted := forecast.mixture.lifted:
        found *= lifted[1][0].cpu().numpy().clip(min=1)
    return np.where(forecast.drivers.is_outside.cpu().numpy() | (found == 0), np.inf, found)
