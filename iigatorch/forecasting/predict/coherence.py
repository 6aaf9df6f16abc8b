"""Making a table's own subtotals, such as "All stores", the sums of their parts' forecasts."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.predict.ranges import limited
from iigatorch.forecasting.state import ForecastState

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
        for part, factor in zip(parts.astype(int).tolist(), factors, strict=True):
            steps = panel.calendar.positions(wanted, panel.next_ordinals[part])
            own = np.searchsorted(requests[part].steps, steps).clip(max=len(numbers[part]) - 1)
            is_open = panel.occurrences(part, steps) > 0
            total += is_open * np.where(
                ~is_open | (requests[part].steps[own] == steps), factor * numbers[part][own, 0], np.nan
            )
        moved = numbers[whole] + np.nan_to_num(total - numbers[whole][:, 0])[:, None]
        floor, cap = state.settings.limits
        found[whole] = limited(
            moved, (max(floor, 0) if min(numbers[whole].min(), moved[:, 0].min()) >= 0 else floor, cap)
        )
    return found
