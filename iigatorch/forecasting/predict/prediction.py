"""From a fitted forecaster and what is known of the future to tables of forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int

from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.settings import checked
from iigatorch.forecasting.data.future import Future, futures
from iigatorch.forecasting.predict.cautions import Cautions
from iigatorch.forecasting.predict.coherence import coherent
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.predict.following import Following
from iigatorch.forecasting.settings import checked_horizon
from iigatorch.forecasting.state import ForecastState


@dataclass(frozen=True)
class Prediction:
    table: pd.DataFrame
    drivers: pd.DataFrame
    """The same rows, with the drivers that were given or forecast."""
    assumed: list[str]
    """The drivers that had to be forecast."""
    owners: Int[np.ndarray, " rows"]
    steps: Int[np.ndarray, " rows"]
    """Each row's series and period."""
    requests: dict[int, Future]


@dataclass(frozen=True)
class _Rows:
    """One series' part of a prediction."""

    numbers: Float[np.ndarray, "rows columns"]
    """The forecast, and the bounds of each level."""
    drivers: Float[np.ndarray, "rows drivers"]


def checked_levels(levels: Sequence[float] | float | None) -> list[float]:
    listed = [levels] if isinstance(levels, int | float) else [] if levels is None else list(levels)
    return list(dict.fromkeys(checked("levels, in percent,", listed, tuple[float, ...], at_least=1, below=100)))


class Predictor:
    """Gathers a prediction. It can take its rows from the batches that the totals need anyway."""

    def __init__(
        self,
        state: ForecastState,
        future: pd.DataFrame | None,
        levels: Sequence[float] | float | None,
        horizon: int | None,
    ) -> None:
        self._state, self._levels = state, checked_levels(levels)
        self._requests = futures(state.panel, future, checked_horizon(horizon), state.horizon)
        self._rows: dict[int, _Rows] = {}
        self._cautions = Cautions(state.panel, self._requests)
        self._following = Following(state, self._requests)

    def take(self, batch: Distribution) -> None:
        """Of the series for which the batch has the same periods and drivers. Any thread may call it."""
        numbers = np.dstack([batch.point, batch.bounds(self._levels).reshape(*batch.point.shape, -1)])
        used, taken = batch.forecast.drivers.values.cpu().numpy(), []
        for row, (index, theirs) in enumerate(batch.requests.items()):
            steps, drivers = self._requests[index]
            if np.array_equal(drivers, theirs.drivers, equal_nan=True):
                self._rows[index] = _Rows(numbers[row, steps], used[row, steps])
                taken.append(row)
        self._cautions.take(batch, taken)
        self._following.take(batch, taken)

    def prediction(self, device: torch.device, monitor: Monitor = UNWATCHED) -> Prediction:
        state = self._state
        if rest := {index: request for index, request in self._requests.items() if index not in self._rows}:
            list(by_batch(self.take, state, state.context(device), rest, monitor, "forecast"))
        self._cautions.warn()
        self._following.warn()
        rows = [self._rows[index] for index in self._requests]
        return _tables(state, self._requests, rows, self._levels, self._cautions.assumed)


def number_columns(levels: Sequence[float]) -> list[str]:
    return ["forecast", *(f"{side}_{level:g}" for level in levels for side in ("lo", "hi"))]


def _tables(
    state: ForecastState, requests: dict[int, Future], rows: list[_Rows], levels: list[float], assumed: list[str]
) -> Prediction:
    panel, encoding = state.panel, state.panel.encoding
    owners = np.concatenate([np.full(len(request.steps), index) for index, request in requests.items()])
    steps = np.concatenate([request.steps for request in requests.values()])
    numbers = coherent(state, requests, {index: own.numbers for index, own in zip(requests, rows, strict=True)})
    table = pd.DataFrame(np.concatenate(list(numbers.values())), columns=number_columns(levels))
    table = panel.with_attributes(table, owners)
    drivers = np.concatenate([own.drivers for own in rows])[:, : len(encoding.owners)]
    used = pd.DataFrame(drivers, columns=encoding.column_names)
    return Prediction(
        panel.labelled(table, owners, steps), panel.labelled(used, owners, steps), assumed, owners, steps, requests
    )
