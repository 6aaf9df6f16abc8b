"""The backtests' forecasts as a table."""

import numpy as np
import pandas as pd

from iigatorch.core.errors import warn
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.time.values import labels


def backtest_table(state: ForecastState, drivers_known: bool) -> pd.DataFrame:
    panel, results = state.panel, state.fits.backtests
    if results.count.any() and not results.periods_back.size:
        warn("This model was saved by a release that did not keep its backtests' forecasts. Fit it again to get them.")
    rows = backtest_rows(state, drivers_known)
    owners, first_steps, steps = (rows.pop(name).to_numpy() for name in ("owner", "first", "step"))
    origins = panel.calendar.times(panel.ordinals(owners, first_steps - 1))
    rows.insert(0, "origin", labels(origins) if panel.time.as_text else origins)
    return panel.labelled(rows, owners, steps)


def backtest_rows(state: ForecastState, drivers_known: bool) -> pd.DataFrame:
    """By series, then origin, then period. Periods that did not happen to a series are left out.

    `first` and `step` are the backtest's first period and this one, counted from the end of the history.
    """
    panel, results = state.panel, state.fits.backtests
    periods_back, forecasts = results.periods_back[:, ::-1], results.forecasts[:, int(not drivers_known), ::-1]
    is_kept = (periods_back[..., None] > 0) & (np.arange(forecasts.shape[2]) < results.ahead[:, None, None])
    owners, backtests, ahead = np.nonzero(is_kept)
    happened = panel.occurrences(owners, ahead - periods_back[owners, backtests]) > 0
    owners, backtests, ahead = owners[happened], backtests[happened], ahead[happened]
    first_steps = -periods_back[owners, backtests]
    return pd.DataFrame({
        "owner": owners,
        "first": first_steps,
        "step": first_steps + ahead,
        "actual": panel.values[panel.extents[owners, 1] + first_steps + ahead, 0],
        "forecast": forecasts[owners, backtests, ahead],
    })  # fmt: skip
