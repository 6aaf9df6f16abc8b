"""The predictive distribution of a batch of series: the model's, calibrated and within the limits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.monitor import Monitor
from iigatorch.core.workers import run_all
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.forecasts import Query
from iigatorch.forecasting.models.histories import padded_futures
from iigatorch.forecasting.models.states import mapped
from iigatorch.forecasting.predict.blend import SecondOpinion
from iigatorch.forecasting.predict.outlook import Outlook, look_ahead
from iigatorch.forecasting.predict.point import PointRule, Points, finished
from iigatorch.forecasting.predict.ranges import count_quantiles, deviations_for, limited, tails_of
from iigatorch.forecasting.state import ForecastState

T = TypeVar("T")


@dataclass(frozen=True)
class Distribution:
    """Its horizon is the longest of the requests'."""

    state: ForecastState
    context: Context
    requests: dict[int, Future]
    held: Float[np.ndarray, "all_series 1 drivers"] | None = None
    """See `look_ahead`."""
    fitted: Any = None
    """The model's state for this batch with the work on the histories done, if it is at hand."""

    @cached_property
    def outlook(self) -> Outlook:
        held = None if self.held is None else self.held[list(self.requests)]
        return look_ahead(self.state.model, self.context, self.series, self._fitted, self._drivers, held)

    def variants(self, changes: Iterable[tuple[Query, np.ndarray]]) -> list["Distribution"]:
        """Under other queries and held drivers. They share the work on the histories."""
        return [
            replace(self, context=replace(self.context, query=query), held=held, fitted=self._fitted)
            for query, held in changes
        ]

    def asked(self, requests: dict[int, Future]) -> "Distribution":
        """For other futures of the same series."""
        return replace(self, requests=requests, fitted=self._fitted)

    @cached_property
    def own_point(self) -> Points:
        """The per-series model's."""
        return self._rule.restorer.points(self._usual_point * self._factors)

    @cached_property
    def point(self) -> Points:
        correction = self._weight * self._second.correction(self._rule, self._usual_point) if self._second else 0.0
        point = self._rule.restorer.points((self._usual_point + correction) * self._factors)
        return finished(point, self._rule.are_rounded[:, None], self.state.settings.limits)

    @property
    def deviation(self) -> Points:
        """About that of each period's error."""
        return self._rule.restorer.points(self.outlook.mixture.half_widths(1.0).mean(dim=0).cpu().numpy())

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """The lower and upper quantile that hold each level, in percent, between them."""
        found = self._rule.restorer.quantiles(self._usual_quantiles(levels), tails_of(levels))
        are_whole_counts = self._rule.are_counts & self._rule.are_whole
        found[are_whole_counts] = found[are_whole_counts].round()
        return limited(found, self.state.settings.limits)

    def unshifted_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """For sample paths, each of which draws whether a shift lasts. Only then can the limits hold."""
        found = self._rule.restorer.in_season(self._usual_quantiles(levels))
        is_final = np.array([not one.upsets.shifts for one in self.series])
        found[is_final] = limited(found[is_final], self.state.settings.limits)
        return found

    def _usual_quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        tails = tails_of(levels)
        found = self._own_quantiles(levels, tails)
        if second := self._second:
            # The network takes the drivers for certain. For those that are not, it moves the range but keeps its width.
            moved = found + (second.points(self._rule) - self._usual_point)[..., None, None]
            theirs = second.at(tails, self.state.rules.ranges.degrees_of_freedom)
            theirs += self._unknown_share[..., None, None] * (moved - theirs)
            found += (self._weight * second.say)[..., None, None] * (theirs - found)
            found = np.maximum(found, self.outlook.mixture.floor.cpu().numpy()[..., None, None])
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
        mixture, rules = self.outlook.mixture, self.state.rules.ranges
        factor = mixture.point.new_tensor(self._by_case(self.state.fits.backtests.calibration[list(self.requests)]))
        found = np.empty((*factor.shape, len(levels), 2))
        for place, level in enumerate(levels):
            bounds = mixture.bounds(factor * deviations_for(level, rules.degrees_of_freedom))
            found[:, :, place] = bounds.permute(1, 2, 0).cpu().numpy()
        means, deviations = mixture.point.cpu().numpy(), mixture.half_widths(1.0)[1].cpu().numpy()
        for place in np.flatnonzero(self._rule.are_counts).tolist():
            counts = count_quantiles(self._rule.counts(place), means[place], deviations[place], tails[..., None], rules)
            found[place] = counts.transpose(2, 0, 1)
        return found

    @cached_property
    def _usual_point(self) -> Points:
        """The per-series model's, for a history without upsets."""
        return self._rule.of(self.outlook.mixture)

    @cached_property
    def _fitted(self) -> Any:
        if self.fitted is not None:
            return self.fitted
        chosen, device = list(self.requests), self.context.device
        own = mapped(self.state.fits.state, lambda tensor: tensor[chosen].to(device))
        return self.state.model.conditioned(self.context, self.series, own)

    @cached_property
    def _rule(self) -> PointRule:
        skewed = self.state.fits.are_skewed
        own = False if skewed is None else skewed[list(self.requests)]
        return PointRule(self.series, self.state.settings, self.state.rules.ranges, own)

    @cached_property
    def _factors(self) -> Float[np.ndarray, "#series #horizon"]:
        found = self.state.reconciliation
        return (
            found.factors_for(self.state.panel, list(self.requests), self._drivers.shape[1])
            if found
            else np.ones((1, 1))
        )

    @cached_property
    def _second(self) -> SecondOpinion | None:
        """The network cannot say what a future without seasons would be."""
        if self.state.blend is None or not self.context.query.has_seasons:
            return None
        return SecondOpinion.of(self.state.blend.network, self.context, self.series, self.outlook)

    @property
    def _weight(self) -> Points:
        assert self.state.blend is not None
        return self._by_case(self.state.blend.weights[None])

    def _by_case(self, values: Float[np.ndarray, "#series 2"]) -> Points:
        """Between those for known and for unknown drivers, by the share that is unknown."""
        if_known, if_unknown = values.T[..., None]
        return if_known + (if_unknown - if_known) * self._unknown_share

    @cached_property
    def _unknown_share(self) -> Points:
        return np.minimum(np.isnan(self._drivers).sum(axis=2) / max(1, self.state.panel.can_be_unknown.sum()), 1)

    @cached_property
    def series(self) -> list[Series]:
        return [self.state.series(index) for index in self.requests]

    @cached_property
    def _drivers(self) -> Float[np.ndarray, "series horizon drivers"]:
        return padded_futures([request.drivers for request in self.requests.values()])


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
        return work(Distribution(state, context, {indices[place]: requests[indices[place]] for place in batch}))

    # Twice the members, for those that forecast without training.
    places = batches(state.model, lengths, state.panel.driver_columns, 2, state.rules.batch_elements)
    monitor.begin(stage, len(places))
    for done, result in enumerate(
        run_all(on_batch, [(batch,) for batch in places], None, context.device.type == "cuda")
    ):
        yield result
        monitor.advance(1 + done, dict)
