"""Which tables are catalogues, and which have enough for the pooled network to learn from."""

from collections.abc import Sized

from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.settings import ForecastSettings

# With fewer periods in the whole table, the network did harm or no good. Months never gained from it.
_FEWEST_HOURS, _FEWEST_DAYS, _FEWEST_WEEKS = 1000, 10_000, 3000
_MOST_DRIVERS = 20
_CATALOGUE = 16


def is_catalogue(series: Sized) -> bool:
    return len(series) >= _CATALOGUE


def suits_the_pooled_network(panel: Panel, settings: ForecastSettings) -> bool:
    """By the table's shape alone, so that no backtest depends on a later value."""
    calendar = panel.calendar
    if not settings.pool or panel.driver_columns > _MOST_DRIVERS or not (calendar.slots_per_day or calendar.is_weekly):
        return False
    fewest = _FEWEST_WEEKS if calendar.is_weekly else _FEWEST_HOURS if calendar.slots_per_day > 1 else _FEWEST_DAYS
    return bool(panel.lengths.sum() >= fewest)
