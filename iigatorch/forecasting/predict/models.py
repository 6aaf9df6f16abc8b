"""The models that take part in a forecast, as a table."""

import numpy as np
import pandas as pd

from iigatorch.forecasting.combine.weights import NETWORK, PER_SERIES, SIBLINGS
from iigatorch.forecasting.state import ForecastState


def models_table(state: ForecastState, drivers_known: bool) -> pd.DataFrame:
    """A weight is the model's mean share of the series' forecasts, so the weights add up to 1."""
    case = int(not drivers_known)
    taken = {}
    if state.pooling:
        taken[SIBLINGS] = state.pooling.weights(state.weights[SIBLINGS][case]).mean()
    if state.network:
        taken[NETWORK] = state.weights[NETWORK][case]
    taken |= {name: state.weights[name][case] for name in state.factors}
    weights = {PER_SERIES: 1.0}
    for name, weight in taken.items():
        weights = {earlier: (1 - weight) * share for earlier, share in weights.items()} | {name: weight}
    mase = [state.mase[name][case] if name in state.mase else np.nan for name in weights]
    return pd.DataFrame({"model": list(weights), "weight": list(weights.values()), "mase": mase})
