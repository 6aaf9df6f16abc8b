"""The predictive distribution of a batch of series: the combined forecast, calibrated and within the limits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.monitor import Monitor
from iigatorch.core.workers import run_all
from iigatorch.forecasting.combine.forecast import Forecast
from iigatorch.forecasting.combine.point import PointRule, Points, finished
from iigatorch.forecasting.combine.ranges import deviations_for, limited, tails_of
from iigatorch.forecasting.combine.weights import NETWORK, TOTAL, combined
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.forecasts import Query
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

    def asked(self, requests: dict[int, Future]) -> "Distribution":
        """For other futures of the same series, without the covariances that sample paths need."""
        forecast = replace(self.forecast, given=_padded_drivers(requests), query=Query())
        return replace(self, requests=requests, forecast=forecast)

    @cached_property
    def point(self) -> Points:
        point = self._rule.restorer.points(combined(self.forecast.points, self.forecast.weights) * self._factors)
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

    def unshifted_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """For sample paths, each of which draws whether a shift lasts. Only then can the limits hold."""
        found = self._rule.restorer.in_season(self._usual_quantiles(levels))
        is_final = np.array([not anomalies.shifts for anomalies in self._rule.windows.anomalies])
        found[is_final] = limited(found[is_final], self.state.settings.limits)
        return found

    def _usual_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        tails = tails_of(levels)
        found = self._own_quantiles(levels, tails)
        forecast = self.forecast
        if network := forecast.network:
            # The network takes the drivers for certain. For those that are not, it moves the range but keeps its width.
            moved = found + np.nan_to_num(forecast.points[NETWORK] - self._mixture_point)[..., None, None]
            theirs = network.at(tails, self.state.rules.ranges.degrees_of_freedom)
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
    def _factors(self) -> Float[np.ndarray, "#series #horizon"]:
        """By which reconciling with the total moves each number."""
        state = self.state
        if state.reconciliation is None:
            return np.ones((1, 1))
        factors = state.reconciliation.factors_for(state.panel, list(self.requests), self.forecast.horizon)
        return 1 + self.forecast.weights[TOTAL] * (factors - 1)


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
    indices, longest = list(requests), max(len(request.drivers) for request in requests.values())
    lengths = (state.panel.lengths[indices] + longest).tolist()

    @torch.no_grad()
    def on_batch(batch: list[int]) -> T:
        return work(Distribution.of(state, context, {indices[place]: requests[indices[place]] for place in batch}))

    # Twice the members, for those that forecast without training.
    places = batches(state.model, lengths, state.panel.driver_columns, 2, state.rules.batch_elements)
    monitor.begin(stage, len(places))
    for done, result in enumerate(
        run_all(on_batch, [(batch,) for batch in places], None, context.device.type == "cuda")
    ):
        yield result
        monitor.advance(1 + done, dict)
