"""Making a table's own subtotals, such as "All stores", the sums of their parts' forecasts."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.combine.ranges import limited
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.time.calendar import Ordinals

Numbers = Float[np.ndarray, "rows columns"]
"""A series' forecast, and then its bounds."""


def coherent(state: ForecastState, requests: dict[int, Future], numbers: dict[int, Numbers]) -> dict[int, Numbers]:
    """A subtotal keeps the width of its own range. One whose parts are not all forecast keeps its own forecast."""
    if state.subtotals is None:
        return numbers
    panel, found = state.panel, dict(numbers)
    for whole in np.unique(state.subtotals[:, 0]).astype(int).tolist():
        _, parts, factors = state.subtotals[state.subtotals[:, 0] == whole].T
        if not {whole, *parts.tolist()} <= requests.keys():
            continue
        wanted, total = panel.ordinals(whole, requests[whole].steps), np.zeros(len(numbers[whole]))
        for part in parts.astype(int).tolist():
            total += _forecast_at(panel, part, requests[part], numbers[part], wanted)
        moved = numbers[whole] + np.nan_to_num(factors[0] * total - numbers[whole][:, 0])[:, None]
        is_never_negative = min(numbers[whole].min(), moved[:, 0].min()) >= 0
        found[whole] = limited(moved.clip(min=0 if is_never_negative else -np.inf), state.settings.limits)
    return found


def _forecast_at(
    panel: Panel, index: int, request: Future, numbers: Numbers, ordinals: Ordinals
) -> Float[np.ndarray, " periods"]:
    """Zero while the series is closed, and NaN where it was not forecast."""
    steps = panel.calendar.positions(ordinals, panel.next_ordinals[index])
    rows = np.searchsorted(request.steps, steps).clip(max=len(numbers) - 1)
    found = np.where(request.steps[rows] == steps, numbers[rows, 0], np.nan)
    return np.where(panel.occurrences(index, steps) > 0, found, 0.0)
