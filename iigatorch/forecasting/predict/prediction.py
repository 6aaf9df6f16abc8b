"""From a fitted forecaster and what is known of the future to tables of forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import quoted, warn
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.settings import checked
from iigatorch.forecasting.data.future import Future, futures
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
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


def predict(
    state: ForecastState,
    future: pd.DataFrame | None,
    levels: Sequence[float] | float | None,
    horizon: int | None,
    device: torch.device,
    monitor: Monitor = UNWATCHED,
) -> Prediction:
    levels, requests = checked_levels(levels), futures(state.panel, future, checked_horizon(horizon), state.horizon)
    parts = by_batch(lambda batch: _rows(batch, levels), state, state.context(device), requests, monitor, "forecast")
    found = {index: rows for part in parts for index, rows in part.items()}
    return _tables(state, requests, [found[index] for index in requests], levels)


def number_columns(levels: Sequence[float]) -> list[str]:
    return ["forecast", *(f"{side}_{level:g}" for level in levels for side in ("lo", "hi"))]


def warn_of_drivers(panel: Panel, requests: dict[int, Future], is_novel: Bool[np.ndarray, " drivers"]) -> list[str]:
    """Of those that were not given, which it returns, and of those far outside the history."""
    encoding = panel.encoding

    def drivers_where(flags: np.ndarray) -> list[str]:
        return [encoding.names[owner] for owner in np.unique(encoding.owners[flags[: len(encoding.owners)]])]

    assumed = drivers_where(np.any([np.isnan(request.drivers).any(axis=0) for request in requests.values()], axis=0))
    if assumed:
        warn(
            f"Future values of {quoted(assumed, 10)} were not given, so they were forecast too, and the range is wider."
        )
    if novel := drivers_where(is_novel):
        warn(
            f"The plan takes {quoted(novel)} far outside the history, which cannot say what happens there. "
            "The effect was limited, and the range is wider."
        )
    return assumed


def _rows(batch: Distribution, levels: list[float]) -> dict[int, _Rows]:
    numbers = np.dstack([batch.point, batch.bounds(levels).reshape(*batch.point.shape, -1)])
    used, is_novel = batch.outlook.drivers.cpu().numpy(), batch.outlook.is_novel.cpu().numpy()
    parts = zip(batch.requests.items(), numbers, used, is_novel, strict=True)
    return {
        index: _Rows(own[steps], x[steps], novel[steps].any(axis=0)) for (index, (steps, _)), own, x, novel in parts
    }


def _tables(state: ForecastState, requests: dict[int, Future], rows: list[_Rows], levels: list[float]) -> Prediction:
    panel, encoding = state.panel, state.panel.encoding
    owners = np.concatenate([np.full(len(request.steps), index) for index, request in requests.items()])
    steps = np.concatenate([request.steps for request in requests.values()])
    assumed = warn_of_drivers(panel, requests, np.any([own.is_novel for own in rows], axis=0))
    table = pd.DataFrame(np.concatenate([own.numbers for own in rows]), columns=number_columns(levels))
    drivers = np.concatenate([own.drivers for own in rows])[:, : len(encoding.owners)]
    used = pd.DataFrame(drivers, columns=encoding.column_names)
    return Prediction(panel.labelled(table, owners, steps), panel.labelled(used, owners, steps), assumed, owners, steps)
