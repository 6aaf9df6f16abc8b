"""A forecaster's histories and forecasts as charts."""

from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, suggestion
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.predict.prediction import Prediction
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.tables import outlier_excess, total_history
from iigatorch.reporting.forecast_charts import Fan, fan_chart
from iigatorch.series.keys import label_of
from iigatorch.series.time.values import axis_values
from iigatorch.tables.columns import as_names

_VISIBLE_SHARE = 0.02


def total_fan(state: ForecastState, bottom: BottomLevel, by_period: pd.DataFrame) -> Fan:
    """An outlier is marked if it moved the total."""
    panel, history = state.panel, total_history(bottom)
    columns, amounts = outlier_excess(state, bottom)
    excess = np.bincount(columns, amounts, len(history))[: len(history)]
    is_outlier = np.abs(excess) / (len(bottom.series) if panel.is_rate else 1) > _VISIBLE_SHARE * np.abs(history)
    shown, times = slice(bottom.starts.min(), len(history)), axis_values(panel.calendar.times(bottom.ordinals))
    title = panel.target_name + (", all series" if panel.series_names else "")
    numbers = by_period.loc[:, "forecast":"year_before"].iloc[:, :-1]
    return Fan(title, times[shown], history[shown], is_outlier[shown], times[bottom.asked], numbers, panel.unit)


def forecast_chart(state: ForecastState, prediction: Prediction, series: Any = None) -> Any:
    """Of many series, by default the six largest. With several series columns, a tuple names one series."""
    panel, (outlier_owners, outlier_steps, _, _) = state.panel, state.outliers()
    forecast, known = prediction.table.loc[:, "forecast":], {panel.labels[index]: index for index in prediction.owners}
    is_one_key = isinstance(series, tuple) and len(series) == len(panel.series_names) > 1
    wanted = [
        label_of(key) if isinstance(key, tuple) else str(key) for key in ([series] if is_one_key else as_names(series))
    ]
    if series is None:
        largest = forecast["forecast"].abs().groupby(prediction.owners).sum().nlargest(6)
        wanted = [panel.labels[index] for index in largest.index]
    fans = []
    for label in wanted:
        if label not in known:
            raise InputError(f'There is no forecast for the series "{label}". {suggestion(label, known)}')
        index = known[label]
        history, rows = panel[index].target, prediction.owners == index
        earlier, later = (
            axis_values(panel.times(index, steps)) for steps in (np.arange(-len(history), 0), prediction.steps[rows])
        )
        is_outlier = np.isin(np.arange(-len(history), 0), outlier_steps[outlier_owners == index])
        fans.append(Fan(label or panel.target_name, earlier, history, is_outlier, later, forecast[rows], panel.unit))
    return fan_chart(fans)
