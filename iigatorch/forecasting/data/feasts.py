"""Moving feasts as driver columns, which the models of release 0.2.0 have for weeks, months and quarters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.series.time.calendar import DAY, Calendar, Ordinals
from iigatorch.series.time.holidays import Days

Window = Int[np.ndarray, "years days"]
"""The days of one stretch round a feast, in each year."""


def feast_columns(
    calendar: Calendar, ordinals: Ordinals, windows: Sequence[Window]
) -> Float[np.ndarray, "periods windows"]:
    """The share of each window that falls in each period.

    Months and quarters have their usual share taken off, which leaves the season its own part.
    """
    columns, season = np.empty((len(ordinals), len(windows))), calendar.season_length
    for column, days in zip(columns.T, windows, strict=True):
        periods, own = _periods_of(days.ravel(), calendar, ordinals[0]), calendar.positions(ordinals, ordinals[0])
        column[:] = (np.searchsorted(periods, own, "right") - np.searchsorted(periods, own)) / days.shape[1]
        if calendar.unit != "day":
            column -= (np.bincount(periods % season, minlength=season) / len(periods))[own % season]
    return columns


def _periods_of(days: Days, calendar: Calendar, origin: float) -> np.ndarray:
    """Sorted, and counted from `origin`. A week that is dated on a Monday starts then, and any other ends then."""
    if calendar.unit == "day":
        starts_then = (origin + 3) % 7 == 0 or calendar.period is not None
        periods = (days - origin + (0 if starts_then else calendar.step - 1)) // calendar.step
    else:
        ordinals = calendar.ordinals(pd.Series(days.astype("datetime64[D]").astype("datetime64[s]")))
        ends_then = calendar.offset >= 27 * DAY
        periods = (ordinals - origin + (calendar.step - 1 if ends_then else 0)) // calendar.step
    return np.sort(periods).astype(np.int64)
