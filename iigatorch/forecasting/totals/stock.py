"""What to order, for a stock that is reviewed at regular times and topped up to a level.

An order must last until the next one has arrived, so the level is a quantile of the demand over the lead time and the
review period. That sum is taken along joint sample paths, so errors that last add up, and a lumpy item keeps its shape.
The safety stock is then scaled to what would have given the wanted service in the table's backtests.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from iigatorch.core.caching import cached_property
from iigatorch.core.errors import InputError, quoted, warn
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.settings import SettingError, Settings, setting
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.future import up_to
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.forecasts import Query
from iigatorch.forecasting.predict.cautions import Cautions
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.draws import correlation_roots, errors_at
from iigatorch.series.items.table import as_service_levels

BySeries = Float[np.ndarray, " series"]
# Of Sobol points, which have their mirror images too.
_HALF_THE_DRAWS = 1024
# A need that passes a whole number of packs by less than this is rounding.
_ROUNDING = 1e-6
# The backtests of n series count as those of n to this power, since they err together. They get half the say once they
# should have had so many stock-outs, and can scale the safety stock within these limits.
_INDEPENDENCE, _TELLING_STOCK_OUTS, _FACTORS = 0.75, 1.5, (0.6, 1.6)
# A backtest's safety stock is today's, in proportion to their forecasts, within these limits.
_PROPORTIONS = (0.5, 2.0)
# One that lacks a larger share of the history errs more than a forecast does today.
_MOST_BACK = 0.25


@dataclass(frozen=True, kw_only=True)
class StockSettings(Settings):
    lead_time: float | None = setting(
        None, "Periods until an order arrives. It gives `stock.csv`.", at_least=0, at_most=MAX_HORIZON
    )
    review: float = setting(1.0, "Periods between two orders.", at_least=0, at_most=MAX_HORIZON)
    service_level: float = setting(0.95, "The chance of not running out before the next order arrives.", above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if as_service_levels(np.array(self.service_level)) >= 1:
            raise SettingError(f"service_level must be a chance below 1, such as 0.95, not {self.service_level:g}.")

    def has_stock(self, panel: Panel) -> bool:
        return self.lead_time is not None or "lead_time" in panel.items.numbers

    def require_a_stock(self, panel: Panel) -> None:
        if not self.has_stock(panel):
            raise InputError('Give a lead_time, or a column "lead_time" in the table of items.')
        if panel.is_rate:
            raise InputError(f'"{panel.target_name}" is averaged like a rate, so it has no stock. Set aggregate=sum.')


class Stock:
    """Of the series that count towards the totals. It can use their batches, if those reach far enough."""

    def __init__(
        self, state: ForecastState, bottom: BottomLevel, future: pd.DataFrame | None, settings: StockSettings
    ) -> None:
        settings.require_a_stock(state.panel)
        self._state, self._bottom, self._future = state, bottom, future
        self._lead_times = self._of_items("lead_time", np.nan if settings.lead_time is None else settings.lead_time)
        self._service_levels = self._of_items(
            "service_level", float(as_service_levels(np.array(settings.service_level)))
        )
        self._covers = np.nan_to_num(self._lead_times + settings.review)
        self._periods = max(1, int(np.ceil(self._covers.max())))
        if self._periods > MAX_HORIZON:
            raise InputError(f"lead_time and review together may be at most {MAX_HORIZON:,} periods.")
        self._skipped = (bottom.asked[0] - bottom.ends).clip(min=0)
        """The periods between a series' end and the order."""
        self._points = np.zeros((len(bottom.series), self._periods))
        self._excess = np.full(len(bottom.series), np.nan)
        """Of the quantile over the sum of the forecasts."""
        self._are_whole, self._are_counts = np.zeros((2, len(bottom.series)), dtype=bool)

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        rows = np.searchsorted(self._bottom.series, list(batch.requests))
        if (self._skipped[rows] + self._periods > [len(own.drivers) for own in batch.requests.values()]).any():
            return
        steps = self._skipped[rows, None] + np.arange(self._periods)
        occurrences = self._occurrences(rows, steps)
        self._points[rows] = occurrences * np.take_along_axis(batch.point, steps, axis=1)
        self._are_whole[rows] = batch.forecast.rule.are_whole
        self._are_counts[rows] = batch.forecast.rule.are_counts
        unit = np.abs(batch.point).max() or 1.0
        errors = errors_at(batch, (correlation_roots(batch, steps) @ self._scores).numpy(), steps, rows, unit)
        weights = (occurrences * self._shares(self._covers[rows])).astype(np.float32)
        sums = np.sort(np.einsum("sp,spd->sd", weights, errors), axis=1)
        places = (self._service_levels[rows] * sums.shape[1]).astype(int)
        self._excess[rows] = unit * sums[np.arange(len(rows)), places].astype(float)

    def complete(self, device: torch.device, monitor: Monitor = UNWATCHED) -> None:
        """Forecasts the series that no batch has served."""
        state, rows = self._state, np.flatnonzero(np.isnan(self._excess))
        lengths = {
            index: max(len(self._bottom.requests[index].drivers), skipped + self._periods)
            for index, skipped in zip(self._bottom.series[rows].tolist(), self._skipped[rows].tolist(), strict=True)
        }
        if requests := up_to(state.panel, self._future, lengths):
            cautions, context = Cautions(state.panel, requests), state.context(device, Query(is_joint=True))

            def take(batch: Distribution) -> None:
                self.take(batch)
                cautions.take(batch)

            list(by_batch(take, state, context, requests, monitor, "stock"))
            cautions.warn()
        if len(lacking := self._bottom.series[np.isnan(self._lead_times)]):
            names = quoted((state.panel.labels[index] for index in lacking), 5)
            warn(f"There is no stock level for {names}. Give each a lead time in the table of items, or set lead_time.")

    def table(self, edits: Float[np.ndarray, "series columns"] | None = None) -> pd.DataFrame:
        """`edits` are what a plan adds to the forecast, in the bottom level's columns."""
        demand = np.where(np.isnan(self._lead_times), np.nan, self._demand(self._covers, edits))
        level = (demand + self._excess * self._factors).clip(min=0)
        level = np.where(self._are_whole, level.round(), level)
        need = (level - self._position).clip(min=0)
        pack = self._of_items("pack", np.where(self._are_whole, 1.0, np.nan))
        order = np.where(np.isnan(pack), need, pack * np.ceil(need / pack - _ROUNDING) + 0.0)
        table = pd.DataFrame({"demand": demand, "safety_stock": level - demand, "order_up_to": level, "order": order})
        return self._state.panel.labelled(table, self._bottom.series)

    def shortfalls(self, edits: Float[np.ndarray, "series columns"] | None = None) -> BySeries:
        """By how much the demand until an order could arrive exceeds what is on hand and on order."""
        return np.nan_to_num(self._demand(self._lead_times, edits) - self._position).clip(min=0)

    @cached_property
    def _factors(self) -> BySeries:
        """On the safety stock: one for the slow movers, and one for the others."""
        needed, found = self._needed_factors(), np.ones(len(self._excess))
        for is_of_a_kind in (self._are_counts, ~self._are_counts):
            is_tested = np.isfinite(needed) & is_of_a_kind[:, None]
            risks = np.broadcast_to(1 - self._service_levels[:, None], needed.shape)[is_tested]
            if risks.sum() >= _TELLING_STOCK_OUTS:
                stock_outs = risks.sum() * is_tested.any(axis=1).sum() ** (_INDEPENDENCE - 1)
                factor = np.quantile(needed[is_tested], 1 - risks.mean()).clip(*_FACTORS)
                found[is_of_a_kind] = 1 + (factor - 1) * stock_outs / (stock_outs + _TELLING_STOCK_OUTS)
        return np.where(self._excess > 0, found, 1.0)

    def _needed_factors(self) -> Float[np.ndarray, "series backtests"]:
        """The least with which each backtest would not have run out. NaN for one that did not look far enough."""
        panel, series, tests = self._state.panel, self._bottom.series, self._state.fits.backtests
        back, steps = tests.periods_back[series], np.arange(min(self._periods, tests.forecasts.shape[3]))
        are_known = not any(np.isnan(own.drivers[0]).any() for own in self._bottom.requests.values())
        places = (panel.extents[series, 1, None] - back)[..., None] + steps
        weights = self._shares(self._covers)[:, None, steps]
        actual, forecast = (
            (weights * values).sum(axis=2, where=weights > 0)
            for values in (
                panel.values[:, 0].take(places, mode="clip"),
                tests.forecasts[series, int(not are_known)][..., steps],
            )
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            proportions = (forecast / self._demand(self._covers, None)[:, None]).clip(*_PROPORTIONS)
            excess = self._excess[:, None] * proportions
            # A level is rounded to a whole number.
            needed = (actual - self._are_whole[:, None] / 2 - forecast) / excess
        is_recent = (back > 0) & (back <= _MOST_BACK * panel.lengths[series, None])
        return np.where(is_recent & (excess > 0) & (tests.ahead[series] >= self._covers)[:, None], needed, np.nan)

    def _demand(self, periods: BySeries, edits: Float[np.ndarray, "series columns"] | None) -> BySeries:
        points = self._points
        if edits is not None:
            columns = (self._bottom.ends + self._skipped)[:, None] + np.arange(self._periods)
            within = np.take_along_axis(edits, columns.clip(max=edits.shape[1] - 1), axis=1)
            points = points + within * (columns < edits.shape[1])
        return (points * self._shares(periods)).sum(axis=1)

    def _shares(self, periods: BySeries) -> Float[np.ndarray, "series periods"]:
        """The last period counts in part."""
        return (periods[:, None] - np.arange(self._periods)).clip(0, 1)

    def _occurrences(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        series = np.broadcast_to(self._bottom.series[rows, None], steps.shape)
        return self._state.panel.occurrences(series.ravel(), steps.ravel()).reshape(steps.shape)

    @property
    def _position(self) -> BySeries:
        return self._of_items("on_hand", np.nan) + self._of_items("on_order", 0.0)

    def _of_items(self, name: str, otherwise: BySeries | float) -> BySeries:
        panel = self._state.panel
        own = panel.items.numbers.get(name, np.full(len(panel), np.nan))[self._bottom.series]
        return np.where(np.isnan(own), otherwise, own)

    @cached_property
    def _scores(self) -> Float[torch.Tensor, "periods half_the_draws"]:
        """Uncorrelated, with the one uncertain scale that a series has in all periods. Every series takes the same."""
        from scipy.special import chdtri, ndtri

        freedom = self._state.rules.ranges.degrees_of_freedom
        engine = torch.quasirandom.SobolEngine(1 + self._periods, scramble=True, seed=self._state.seed % 2**32)
        uniform = engine.draw(_HALF_THE_DRAWS, dtype=torch.float64).cpu().numpy().T.clip(_ROUNDING, 1 - _ROUNDING)
        scores = ndtri(uniform[1:]) * np.sqrt(freedom / chdtri(freedom, uniform[0]))
        return torch.from_numpy(scores.astype(np.float32))
