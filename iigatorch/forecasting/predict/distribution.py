"""The predictive distribution of a batch of series: the combined forecast, calibrated and within the limits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int

from iigatorch.core.caching import cached_property
from iigatorch.core.monitor import Monitor
from iigatorch.core.workers import run_all
from iigatorch.forecasting.combine.forecast import Forecast
from iigatorch.forecasting.combine.point import PointRule, Points, finished
from iigatorch.forecasting.combine.ranges import deviations_for, limited, tails_of, widened
from iigatorch.forecasting.combine.weights import NETWORK, combined
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.forecasts import Query
from iigatorch.forecasting.predict.ceilings import ceilings
from iigatorch.forecasting.state import ForecastState

T = TypeVar("T")


@dataclass(frozen=True)
class Distribution:
    """Its horizon is the longest of the requests'."""

    state: ForecastState
    requests: dict[int, Future]
    forecast: Forecast

    @classmethod
    def of(cls, state: ForecastState, context: Context, requests: dict[int, Future]) -> "Distribution":
        series = np.array(list(requests))
        forecast = Forecast(
            state.fitted(series, context.device),
            _padded_drivers(requests),
            state.weights,
            context.query,
            are_skewed=state.fits.are_skewed[series],
        )
        return cls(state, requests, forecast)

    def variants(self, changes: Iterable[tuple[Query, np.ndarray]]) -> list["Distribution"]:
        """Under other queries and held drivers of all series. They need no new work on the histories."""
        return [
            replace(self, forecast=replace(self.forecast, query=query, held=held[list(self.requests)]))
            for query, held in changes
        ]

    def under(self, drivers: Float[np.ndarray, "series horizon drivers"], is_trial: bool = False) -> Points:
        """The forecast of the same series for another future."""
        return replace(self, forecast=replace(self.forecast, given=drivers, query=Query(), is_trial=is_trial)).point

    @cached_property
    def point(self) -> Points:
        point = self._rule.restorer.points(self._combined * self._factors)
        return finished(point, self._rule.are_rounded[:, None], self.state.settings.limits)

    @cached_property
    def point_without_network(self) -> Points:
        return self._rule.restorer.points(self._mixture_point * self._factors)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """The lower and upper quantile that hold each level, in percent, between them."""
        found = self._rule.restorer.quantiles(self._usual_quantiles(levels), tails_of(levels))
        are_whole_counts = self._rule.are_counts & self._rule.are_whole
        found[are_whole_counts] = found[are_whole_counts].round()
        return limited(found, self.state.settings.limits)

    @cached_property
    def quantiles_by_score(self) -> Float[np.ndarray, "series horizon scores"]:
        """For sample paths, each of which draws whether a shift lasts. Only then can the limits hold."""
        from scipy.special import stdtr

        rules = self.state.rules
        scores = np.sinh(rules.totals.score_step * np.arange(rules.totals.score_steps + 1))
        levels = 200 * stdtr(rules.ranges.degrees_of_freedom, scores) - 100
        found = self._rule.restorer.in_season(self._usual_quantiles(levels))
        is_final = np.array([not anomalies.shifts for anomalies in self._rule.windows.anomalies])
        found[is_final] = limited(found[is_final], self.state.settings.limits)
        return np.concatenate([found[:, :, :0:-1, 0], found[..., 1]], axis=2)

    def _usual_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        tails = tails_of(levels)
        found = self._own_quantiles(levels, tails)
        forecast = self.forecast
        if network := forecast.network:
            # The network takes the drivers for certain. For those that are not, it moves the range but keeps its width.
            moved = found + np.nan_to_num(forecast.points[NETWORK] - self._mixture_point)[..., None, None]
            theirs = network.at(tails, self.state.rules.ranges.degrees_of_freedom)
            if forecast.responses:
                theirs = widened(theirs, network.medians, np.sqrt(forecast.responses.of_sizes), tails)
            theirs += forecast.unknown_share[..., None, None] * (moved - theirs)
            found += forecast.weights[NETWORK][..., None, None] * (theirs - found)
            found = np.maximum(found, forecast.mixture.floor.cpu().numpy()[..., None, None])
            are_whole_counts = self._rule.are_counts & self._rule.are_whole
            found[are_whole_counts] = found[are_whole_counts].round()
        return found * self._factors[..., None, None]

    def bounds(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """Each range also holds the forecast, and so for counts the whole numbers on either side of it."""
        found, point = self.quantiles(levels), self.point[..., None]
        are_whole_counts = (self._rule.are_counts & self._rule.are_whole)[:, None, None]
        below = np.where(are_whole_counts, np.floor(point), point)
        above = np.where(are_whole_counts, np.maximum(np.ceil(point.round(9)), point), point)
        found = np.stack([np.minimum(found[..., 0], below), np.maximum(found[..., 1], above)], axis=3)
        return limited(found, self.state.settings.limits)

    def _own_quantiles(
        self, levels: Sequence[float], tails: Float[np.ndarray, "levels 2"]
    ) -> Float[np.ndarray, "series horizon levels 2"]:
        mixture, rules = self.forecast.mixture, self.state.rules.ranges
        factor = mixture.point.new_tensor(
            self.forecast.by_case(self.state.fits.backtests.calibration[list(self.requests)])
        )
        found = np.empty((*factor.shape, len(levels), 2))
        for place, level in enumerate(levels):
            bounds = mixture.bounds(factor * deviations_for(level, rules.degrees_of_freedom))
            found[:, :, place] = bounds.permute(1, 2, 0).cpu().numpy()
        if self._rule.are_counts.any():
            counts = self._rule.count_quantiles(mixture, tails.ravel())
            found[self._rule.are_counts] = counts.reshape(*counts.shape[:2], *tails.shape)
        return found

    @property
    def _rule(self) -> PointRule:
        return self.forecast.rule

    @cached_property
    def _mixture_point(self) -> Points:
        return self._rule.of(self.forecast.mixture)

    @cached_property
    def is_limited(self) -> Bool[np.ndarray, "series horizon"]:
        """Where the forecast would have been far beyond anything that was sold."""
        return (self.forecast.is_limited | (self._within_ceilings < 1)) & (self._on_sale > 0)

    @cached_property
    def _factors(self) -> Points:
        """On each number: from reconciling, from the last check, and from the item's life."""
        return self._reconciling * self._within_ceilings * self._on_sale

    @cached_property
    def _combined(self) -> Points:
        return combined(self.forecast.points, self.forecast.weights)

    @cached_property
    def _reconciling(self) -> Points:
        state, found = self.state, np.ones_like(self._combined)
        for name, level in state.factors.items():
            factors = level.factors_for(state.panel, list(self.requests), self.forecast.horizon)
            found *= 1 + self.forecast.weights[name] * (factors - 1)
        return found

    @cached_property
    def _within_ceilings(self) -> Points:
        sizes = np.abs(self._rule.restorer.points(self._combined * self._reconciling))
        return 1 / np.maximum(1, sizes / ceilings(self.state, list(self.requests), self.forecast))

    @cached_property
    def _on_sale(self) -> Points:
        panel, series = self.state.panel, list(self.requests)
        return panel.items.on_sale(series, panel.ordinals(np.array(series)[:, None], np.arange(self.forecast.horizon)))


def _padded_drivers(requests: dict[int, Future]) -> Float[np.ndarray, "series horizon drivers"]:
    """Each series keeps its last drivers up to the longest one's end."""
    steps = np.arange(max(len(request.drivers) for request in requests.values()))
    return np.stack([request.drivers.take(steps, axis=0, mode="clip") for request in requests.values()])


def by_batch(
    work: Callable[[Distribution], T],
    state: ForecastState,
    context: Context,
    requests: dict[int, Future],
    monitor: Monitor,
    stage: str,
) -> Iterator[T]:
    """The work's result for each batch of the requested series."""
    indices, lengths = _in_order(state.panel, np.array(list(requests)))
    lengths += max(len(request.drivers) for request in requests.values())

    @torch.no_grad()
    def on_batch(batch: list[int]) -> T:
        return work(Distribution.of(state, context, {indices[place]: requests[indices[place]] for place in batch}))

    # Twice the members, for those that forecast without training.
    places = batches(state.model, lengths.tolist(), state.panel.driver_columns, 2, state.rules.batch_elements)
    monitor.begin(stage, len(places))
    for done, result in enumerate(
        run_all(on_batch, [(batch,) for batch in places], None, context.device.type == "cuda")
    ):
        yield result
        monitor.advance(1 + done, dict)


def _in_order(panel: Panel, series: Int[np.ndarray, " series"]) -> tuple[list[int], Int[np.ndarray, " series"]]:
    """With the length that each counts as. A group stays together, so that few sums of paths are open at once."""
    for groups in panel.level_groups.values():
        series = series[np.argsort(groups.owners[series], kind="stable")]
        longest = pd.Series(panel.lengths[series]).groupby(groups.owners[series]).transform("max")
        return series.tolist(), longest.to_numpy(copy=True)
    return series.tolist(), panel.lengths[series]
