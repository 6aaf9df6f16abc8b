"""The predictive distribution of a batch of series: the model's, calibrated and within the limits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float

from iigatorch.core.workers import run_all
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.histories import padded_futures
from iigatorch.forecasting.models.states import mapped
from iigatorch.forecasting.predict.outlook import Outlook, look_ahead
from iigatorch.forecasting.predict.ranges import count_quantiles, deviations_for, limited
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.zeros import are_counts

T = TypeVar("T")


@dataclass(frozen=True)
class Distribution:
    """Its horizon is the longest of the requests'."""

    state: ForecastState
    context: Context
    requests: dict[int, Future]
    held: Float[np.ndarray, "all_series 1 drivers"] | None = None
    """See `look_ahead`."""

    @cached_property
    def outlook(self) -> Outlook:
        chosen = list(self.requests)
        fitted = mapped(self.state.fits.state, lambda tensor: tensor[chosen].to(self.context.device))
        held = None if self.held is None else self.held[chosen]
        return look_ahead(self.state.model, self.context, self._series, fitted, self._drivers, held)

    @cached_property
    def point(self) -> Float[np.ndarray, "series horizon"]:
        return self._limited(self.outlook.mixture.point.cpu().numpy())

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """The lower and upper quantile that hold each level, in percent, between them."""
        mixture, rules = self.outlook.mixture, self.state.rules.ranges
        # The factor lies between those for known and for unknown drivers, by the share that is unknown.
        unknown = np.isnan(self._drivers).sum(axis=2) / max(1, self.state.panel.can_be_unknown.sum())
        if_known, if_unknown = self.state.fits.backtests.calibration[list(self.requests)].T[..., None]
        factor = mixture.point.new_tensor(if_known + (if_unknown - if_known) * np.minimum(unknown, 1))
        found = np.empty((*factor.shape, len(levels), 2))
        for place, level in enumerate(levels):
            found[:, :, place] = (
                mixture.bounds(factor * deviations_for(level, rules.degrees_of_freedom)).permute(1, 2, 0).cpu().numpy()
            )
        tails = 0.5 + np.multiply.outer(levels, [-1, 1])[..., None] / 200
        means, deviations = mixture.point.cpu().numpy(), mixture.half_widths(1.0)[1].cpu().numpy()
        for place in np.flatnonzero(self._are_counts).tolist():
            counts = count_quantiles(self._known(place), means[place], deviations[place], tails, rules)
            found[place] = counts.transpose(2, 0, 1)
        return self._limited(found)

    def bounds(self, levels: Sequence[float]) -> Float[np.ndarray, "series horizon levels 2"]:
        """Each range also holds the forecast, and so for whole numbers the counts on either side of it."""
        found = self.quantiles(levels)
        for place in np.flatnonzero(self._are_counts).tolist():
            point = below = above = self.point[place, :, None]
            if not (self._known(place) % 1).any():
                below, above = np.floor(point), np.maximum(np.ceil(point.round(9)), point)
            found[place, ..., 0] = np.minimum(found[place, ..., 0], below)
            found[place, ..., 1] = np.maximum(found[place, ..., 1], above)
        return self._limited(found)

    @cached_property
    def _series(self) -> list[Series]:
        return [self.state.series(index) for index in self.requests]

    @cached_property
    def _drivers(self) -> Float[np.ndarray, "series horizon drivers"]:
        return padded_futures([request.drivers for request in self.requests.values()])

    @cached_property
    def _are_counts(self) -> Bool[np.ndarray, " series"]:
        share = self.state.rules.ranges.count_share
        return np.array([share is not None and are_counts(series.target, share) for series in self._series])

    def _known(self, place: int) -> Float[np.ndarray, " values"]:
        target = self._series[place].target
        return target[np.isfinite(target)]

    def _limited(self, numbers: np.ndarray) -> np.ndarray:
        return limited(numbers, self.state.settings.limits)


def by_batch(
    work: Callable[[Distribution], T], state: ForecastState, context: Context, requests: dict[int, Future]
) -> Iterator[T]:
    """The work's result for each batch of the requested series."""
    indices, longest = list(requests), max(len(request.drivers) for request in requests.values())
    lengths = (state.panel.lengths[indices] + longest).tolist()

    @torch.no_grad()
    def on_batch(batch: list[int]) -> T:
        return work(Distribution(state, context, {indices[place]: requests[indices[place]] for place in batch}))

    # Twice the members, for those that forecast without training.
    places = batches(state.model, lengths, state.panel.driver_columns, 2, state.rules.batch_elements)
    return run_all(on_batch, [(batch,) for batch in places], None, context.device.type == "cuda")
