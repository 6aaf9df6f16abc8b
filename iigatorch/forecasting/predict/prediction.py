"""From a fitted forecaster and what is known of the future to tables of forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import Doubt, quoted, warn
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.settings import checked
from iigatorch.forecasting.data.future import Future, futures
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.coherence import coherent
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.predict.growth import GrowthCheck
from iigatorch.forecasting.settings import checked_horizon
from iigatorch.forecasting.state import ForecastState

# The sway of a doubt that the range already allows for.
_IN_THE_RANGE = 0.01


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


@dataclass(frozen=True)
class _Rows:
    """One series' part of a prediction."""

    numbers: Float[np.ndarray, "rows columns"]
    """The forecast, and the bounds of each level."""
    drivers: Float[np.ndarray, "rows drivers"]
    is_novel: Bool[np.ndarray, " drivers"]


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
        self._growth = GrowthCheck(state.panel)

    def take(self, batch: Distribution) -> None:
        """Of the series for which the batch has the same periods and drivers. Any thread may call it."""
        self._growth.take(batch)
        numbers = np.dstack([batch.point, batch.bounds(self._levels).reshape(*batch.point.shape, -1)])
        used, is_novel = batch.forecast.drivers.values.cpu().numpy(), batch.forecast.drivers.is_novel
        for row, (index, theirs) in enumerate(batch.requests.items()):
            steps, drivers = self._requests[index]
            if np.array_equal(drivers, theirs.drivers, equal_nan=True):
                self._rows[index] = _Rows(numbers[row, steps], used[row, steps], is_novel[row, steps].any(axis=0))

    def prediction(self, device: torch.device, monitor: Monitor = UNWATCHED) -> Prediction:
        state = self._state
        if rest := {index: request for index, request in self._requests.items() if index not in self._rows}:
            list(by_batch(self.take, state, state.context(device), rest, monitor, "forecast"))
        self._growth.warn()
        return _tables(state, self._requests, [self._rows[index] for index in self._requests], self._levels)


def number_columns(levels: Sequence[float]) -> list[str]:
    return ["forecast", *(f"{side}_{level:g}" for level in levels for side in ("lo", "hi"))]


def warn_of_drivers(panel: Panel, requests: dict[int, Future], is_novel: Bool[np.ndarray, " drivers"]) -> list[str]:
    """Of those that were not given, which it returns, and of those far outside the history."""
    encoding = panel.encoding

    def drivers_where(flags: np.ndarray) -> list[str]:
        return [encoding.names[owner] for owner in np.unique(encoding.owners[flags[: len(encoding.owners)]])]

    assumed = drivers_where(np.any([np.isnan(request.drivers).any(axis=0) for request in requests.values()], axis=0))
    if assumed:
        names = quoted(assumed, 10)
        warn(
            Doubt(
                f"Future values of {names} were not given, so they were forecast too, and the range is wider.",
                _IN_THE_RANGE,
            )
        )
    if novel := drivers_where(is_novel):
        warn(
            f"The plan takes {quoted(novel)} far outside the history, which cannot say what happens there. "
            "The effect was limited, and the range is wider."
        )
    _warn_of_unknown_years(panel, requests)
    return assumed


def _warn_of_unknown_years(panel: Panel, requests: dict[int, Future]) -> None:
    if known := [own.known_until for own in panel.regressors.holidays if own.known_until]:
        last = max(panel.ordinals(index, request.steps[-1:])[0] for index, request in requests.items())
        if panel.calendar.wall_clock(np.array([last]))[0] >= np.datetime64(f"{min(known) + 1}"):
            warn(f"The holidays package lacks some feasts after {min(known)}, and so does the forecast.")


def _tables(state: ForecastState, requests: dict[int, Future], rows: list[_Rows], levels: list[float]) -> Prediction:
    panel, encoding = state.panel, state.panel.encoding
    owners = np.concatenate([np.full(len(request.steps), index) for index, request in requests.items()])
    steps = np.concatenate([request.steps for request in requests.values()])
    assumed = warn_of_drivers(panel, requests, np.any([own.is_novel for own in rows], axis=0))
    numbers = coherent(state, requests, {index: own.numbers for index, own in zip(requests, rows, strict=True)})
    table = pd.DataFrame(np.concatenate(list(numbers.values())), columns=number_columns(levels))
    drivers = np.concatenate([own.drivers for own in rows])[:, : len(encoding.owners)]
    used = pd.DataFrame(drivers, columns=encoding.column_names)
    return Prediction(panel.labelled(table, owners, steps), panel.labelled(used, owners, steps), assumed, owners, steps)
