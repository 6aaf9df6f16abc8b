"""Why this forecast: its trend, seasons, holidays and drivers, which add up to it.

The drivers, the holidays and the seasons are switched off in turn, and each is credited with the difference. What
remains is the trend. Where effects multiply, a later part so includes its interplay with those before it.

The pooled network has no seasons to switch off. The running mean of what it adds counts as trend, and the rest as
seasons.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.forecasts import USUAL, Query
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.state import ForecastState

PARTS = ("trend", "seasons", "holidays", "drivers")


class Explainer:
    """Gathers an explanation from the batches that the totals need anyway."""

    def __init__(self, state: ForecastState, bottom: BottomLevel) -> None:
        self._state, self._bottom = state, bottom
        panel, own_columns = state.panel, len(state.panel.encoding.owners)
        self._has_holidays = bool(panel.regressors.holidays or panel.regressors.events.names)
        usual = usual_drivers(panel, state.rules.drivers.event_share)
        # Each forecast has the named part and those before it. One that could not differ from the next is not made.
        self._changes = {"trend": (Query(has_holidays=False, has_seasons=False), usual)}
        if self._has_holidays or own_columns or state.network:
            self._changes["seasons"] = (Query(has_holidays=False), usual)
        if self._has_holidays and own_columns:
            self._changes["holidays"] = (USUAL, np.where(np.arange(usual.shape[2]) < own_columns, usual, np.nan))
        self._planned = _planned_drivers(panel, bottom)
        if self._planned:
            # The planned drivers get their values one after another, and the last step is the forecast itself.
            owners = np.array(panel.encoding.names)[panel.encoding.owners]
            is_held = np.pad(np.isin(owners, self._planned), (0, usual.shape[2] - own_columns))
            self._steps = [next(reversed(self._changes))] if is_held[:own_columns].all() else []
            for place in range(len(self._steps), len(self._planned)):
                is_held[:own_columns] = np.isin(owners, self._planned[place:])
                self._steps.append(f"plan {place}")
                self._changes[self._steps[-1]] = (USUAL, np.where(is_held, usual, np.nan))
        self._sums: dict[int, Float[np.ndarray, "changes 2 horizon"]] = {}

    def take(self, batch: Distribution) -> None:
        """With the pooled network, and without. Any thread may call it."""
        points = np.array(
            [[variant.point, variant.point_without_network] for variant in batch.variants(self._changes.values())]
        )
        self._sums[min(batch.requests)] = self._bottom.aligned(list(batch.requests), points, self._bottom.asked).sum(
            axis=2
        )

    def parts(self, total: Float[np.ndarray, " horizon"]) -> pd.DataFrame:
        """Of `total`, which is the forecast of all the bottom level's series in each period of the horizon."""
        state, panel, sums = self._state, self._state.panel, self._summed()
        trend, with_seasons = sums[0, 0], sums[1, 0] if self._has_holidays or len(panel.encoding.owners) else total
        with_holidays = sums[2, 0] if "holidays" in self._changes else total if self._has_holidays else with_seasons
        if state.network:
            added, season = pd.Series(sums[1, 0] - sums[1, 1]), state.network.layout.memory.seasons[-1]
            trend += added.rolling(season, center=True, min_periods=1).mean().to_numpy()
        parts = np.diff([trend, with_seasons, with_holidays, total], axis=0, prepend=0.0)
        return pd.DataFrame(parts.T, columns=PARTS)

    def planned_moves(self, total: Float[np.ndarray, " horizon"]) -> pd.Series:
        """For each planned driver, its part of the total's sum, as a share of the sum with all of them as usual."""
        if not self._planned:
            return pd.Series(dtype=float)
        by_change = dict(zip(self._changes, self._summed()[:, 0].sum(axis=1), strict=True))
        sums = [*map(by_change.__getitem__, self._steps), total.sum()]
        return pd.Series(np.diff(sums) / (abs(sums[0]) or np.inf), self._planned)

    def _summed(self) -> Float[np.ndarray, "changes 2 horizon"]:
        bottom = self._bottom
        sums = sum(self._sums[first] for first in sorted(self._sums)) + bottom.actual[:, bottom.asked].sum(axis=0)
        return sums / (bottom.occurrences[:, bottom.asked].sum(axis=0) if bottom.panel.is_rate else 1)


def _planned_drivers(panel: Panel, bottom: BottomLevel) -> list[str]:
    is_given = np.any([np.isfinite(own.drivers).any(axis=0) for own in bottom.requests.values()], axis=0)
    is_planned = (is_given & panel.can_be_unknown)[: len(panel.encoding.owners)]
    return [panel.encoding.names[owner] for owner in np.unique(panel.encoding.owners[is_planned])]


def usual_drivers(panel: Panel, event_share: float) -> Float[np.ndarray, "series 1 drivers"]:
    """Each driver's mean in the latest year. Promotions, other things that are mostly zero, and feasts are off."""
    calendar, found = panel.calendar, []
    year = 52 * calendar.periods_per_week or calendar.season_length
    for drivers in (series.drivers for series in panel):
        is_event = (np.mean(drivers == 0, axis=0) > event_share) | np.isin(drivers, (0, 1)).all(axis=0)
        is_event[len(panel.encoding.owners) :] = True
        found.append(np.where(is_event, 0.0, drivers[-year:].mean(axis=0)))
    return np.array(found)[:, None]
