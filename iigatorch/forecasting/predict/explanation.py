"""Why this forecast: its trend, seasons, holidays and drivers, which add up to it.

The drivers, the holidays and the seasons are switched off in turn, and each is credited with the difference. What
remains is the trend. Where effects multiply, a later part so includes its interplay with those before it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from iigatorch.forecasting.data.ledger import Ledger
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.forecasts import USUAL, Query
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.state import ForecastState

PARTS = ("trend", "seasons", "holidays", "drivers")


def explanation(
    state: ForecastState, ledger: Ledger, total: Float[np.ndarray, " horizon"], device: torch.device
) -> pd.DataFrame:
    """The parts of `total`, which is the forecast of all the ledger's series in each period of the horizon."""
    panel, own_columns = state.panel, len(state.panel.encoding.owners)
    usual = _usual_drivers(panel, state.rules.drivers.event_share)
    with_feasts = np.where(np.arange(usual.shape[2]) < own_columns, usual, np.nan)

    def forecast(query: Query, held: np.ndarray) -> Float[np.ndarray, " horizon"]:
        def summed(batch: Distribution) -> np.ndarray:
            rows = np.searchsorted(ledger.series, list(batch.requests))
            steps = ledger.asked - ledger.ends[rows, None]
            point = np.take_along_axis(replace(batch, held=held).point, steps.clip(0), axis=1)
            return (point * (steps >= 0) * ledger.occurrences[rows][:, ledger.asked]).sum(axis=0)

        sums = sum(by_batch(summed, state, state.context(device, query), ledger.requests))
        sums += ledger.actual[:, ledger.asked].sum(axis=0)
        return sums / (ledger.occurrences[:, ledger.asked].sum(axis=0) if panel.is_rate else 1)

    with_holidays = forecast(USUAL, with_feasts) if own_columns else total
    with_seasons = forecast(Query(has_holidays=False), usual) if panel.holidays else with_holidays
    trend = forecast(Query(has_holidays=False, has_seasons=False), usual)
    parts = np.diff([trend, with_seasons, with_holidays, total], axis=0, prepend=0.0)
    return pd.DataFrame(parts.T, columns=PARTS)


def _usual_drivers(panel: Panel, event_share: float) -> Float[np.ndarray, "series 1 drivers"]:
    """Each driver's mean in the latest year. Promotions, other things that are mostly zero, and feasts are off."""
    calendar, found = panel.calendar, []
    year = 52 * calendar.periods_per_week or calendar.season_length
    for drivers in (series.drivers for series in panel):
        is_event = (np.mean(drivers == 0, axis=0) > event_share) | np.isin(drivers, (0, 1)).all(axis=0)
        is_event[len(panel.encoding.owners) :] = True
        found.append(np.where(is_event, 0.0, drivers[-year:].mean(axis=0)))
    return np.array(found)[:, None]
