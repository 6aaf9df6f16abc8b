"""All that fitting a forecaster leaves behind."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int

from iigatorch.forecasting.data.ledger import Ledger
from iigatorch.forecasting.data.panel import Panel, Series
from iigatorch.forecasting.data.shared import Pooling
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.forecasts import USUAL, Query
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.forecasting.rules import Rules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.search.base import Algorithm


@dataclass(frozen=True)
class BacktestResults:
    """An axis named `cases` is: future drivers known, and not known. A series with less than others is padded."""

    count: Int[np.ndarray, " series"]
    ahead: Int[np.ndarray, " series"]
    """How many backtests there were, and how far each looked."""
    periods_back: Int[np.ndarray, "series backtests"]
    """The periods of the history that follow each origin, or 0. Formats 1 and 2 kept neither these nor `forecasts`."""
    forecasts: Float[np.ndarray, "series cases backtests ahead"]
    errors: Float[np.ndarray, "series cases methods metrics"]
    """Ours, then the simple methods'."""
    calibration: Float[np.ndarray, "series cases"]
    recent_errors: Float[np.ndarray, "series cases periods"]
    """The mean standardised error in each period, latest first. Totals learn from them how series err together."""


@dataclass(frozen=True)
class SeriesFits:
    """On the CPU, with one row for each series."""

    state: Any
    """The model's own."""
    effects: Float[np.ndarray, "series drivers 3"]
    curves: dict[str, np.ndarray]
    """The members' median loss by generation and by epoch."""
    backtests: BacktestResults


@dataclass(frozen=True)
class Blend:
    network: PooledNetwork
    weights: Float[np.ndarray, " cases"]
    """Its share of a forecast."""


@dataclass(frozen=True)
class ForecastState:
    settings: ForecastSettings
    optimizer: str | Algorithm
    seed: int
    horizon: int
    rules: Rules
    panel: Panel
    model: Model
    fits: SeriesFits
    outliers: Float[np.ndarray, "outliers 3"]
    """Each discounted period's series, its place in the history, and its expected value. In order of the series."""
    pooling: Pooling | None
    blend: Blend | None

    def context(self, device: torch.device, query: Query = USUAL) -> Context:
        return Context(self.panel.calendar, self.panel.holidays, self.rules, device, query)

    def ledger(self, future: pd.DataFrame | None, horizon: int | None) -> Ledger:
        return Ledger.of(self.panel, future, horizon, self.horizon, self.rules.ledger)

    def odd_periods(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The series, step, actual value and expected value of each discounted period."""
        owners, places = self.outliers[:, :2].T.astype(int)
        starts, splits, _ = self.panel.extents[owners].T
        return owners, places - (splits - starts), self.panel.values[starts + places, 0], self.outliers[:, 2]

    def odd_places(self, index: int) -> Int[np.ndarray, " outliers"]:
        """In one series' history."""
        return self.outliers[slice(*self._first_outliers[index : index + 2]), 1].astype(int)

    @cached_property
    def _first_outliers(self) -> Int[np.ndarray, " series_and_1"]:
        return np.searchsorted(self.outliers[:, 0], np.arange(len(self.panel) + 1))

    def series(self, index: int) -> Series:
        """As the model sees it: with its odd periods discounted, and with what it takes from its siblings."""
        series = self.panel[index]
        target = series.target.copy()
        target[self.odd_places(index)] = np.nan
        shared = self.pooling.shared(index, slice(*self.panel.extents[index, :2])) if self.pooling else None
        return replace(series, target=target, shared=shared)
