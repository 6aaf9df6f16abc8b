"""All that fitting a forecaster leaves behind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int

from iigatorch.core.caching import cached_property
from iigatorch.core.errors import warn
from iigatorch.forecasting.combine.forecast import Fitted
from iigatorch.forecasting.combine.weights import TOTAL, Weights
from iigatorch.forecasting.data.anomalies import AllAnomalies, Shift
from iigatorch.forecasting.data.bottom_level import BottomLevel, subtotals_of
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.lifts import AllLifts, Lifts
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.profiles import AllProfiles
from iigatorch.forecasting.data.responses import AllResponses
from iigatorch.forecasting.data.siblings import Pooling
from iigatorch.forecasting.data.windows import Rows
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.forecasts import USUAL, Query
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.forecasting.models.states import mapped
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
    """The per-series model's `Effects`, which are what it adds to the series' response."""
    curves: dict[str, np.ndarray]
    """The members' median loss by generation and by epoch."""
    backtests: BacktestResults
    are_skewed: Bool[np.ndarray, " series"]
    """Whether its medians add up to too little."""


@dataclass(frozen=True)
class Factors:
    """How far the direct forecasts of one level would move the series."""

    first: float
    factors: Float[np.ndarray, "series periods"]
    """On each series' forecast if that level had all the weight, from the period with that ordinal on."""

    def factors_for(self, panel: Panel, series: list[int], horizon: int) -> Float[np.ndarray, "some horizon"]:
        """Past the last of them, their mean."""
        periods = panel.calendar.positions(panel.next_ordinals[series], self.first)[:, None] + np.arange(horizon)
        factors = self.factors[series].astype(float)
        factors = np.column_stack([factors, factors.mean(axis=1)])
        return np.take_along_axis(factors, periods.clip(0, factors.shape[1] - 1), axis=1)


@dataclass(frozen=True)
class Reconciliation(Factors):
    """With the total, whose own ranges count too."""

    total: "ForecastState"
    series: Int[np.ndarray, " summed"]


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
    anomalies: AllAnomalies
    pooling: Pooling | None
    network: PooledNetwork | None
    lifts: AllLifts | None
    responses: AllResponses | None
    profiles: AllProfiles | None
    subtotals: Float[np.ndarray, "pairs 3"] | None
    """See `subtotals_of`. None for a file that does not hold them, whose forecasts are not made to add up."""
    level_factors: dict[str, Factors]
    """By the name under which each level has its weight."""
    reconciliation: Reconciliation | None
    weights: Weights
    mase: dict[str, Float[np.ndarray, " cases"]]
    """Of each model's own backtests. Older files have none."""

    @property
    def factors(self) -> dict[str, Factors]:
        """Of all that were reconciled with, in order."""
        return self.level_factors | ({TOTAL: self.reconciliation} if self.reconciliation else {})

    def context(self, device: torch.device, query: Query = USUAL) -> Context:
        return Context(self.rules, device, query)

    def bottom_level(
        self,
        future: pd.DataFrame | None,
        horizon: int | None,
        say: Callable[[str], None] = warn,
        by: Sequence[str] = (),
    ) -> BottomLevel:
        pairs = subtotals_of(self.panel, self.rules.bottom) if self.subtotals is None else self.subtotals
        sums = set(pairs[:, 0].tolist())
        return BottomLevel.of(self.panel, future, horizon, self.horizon, self.rules.bottom, sums, say, by)

    def outliers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The series, step, actual value and expected value of each discounted period."""
        owners, places = self._discounted[:, :2].T.astype(int)
        starts, splits, _ = self.panel.extents[owners].T
        return owners, places - (splits - starts), self.panel.values[starts + places, 0], self._discounted[:, 2]

    def outlier_places(self, index: int) -> Int[np.ndarray, " outliers"]:
        """In one series' history."""
        return self._discounted[slice(*self._first_discounted[index : index + 2]), 1].astype(int)

    def shift_size(self, index: int, shift: Shift) -> float:
        return self.anomalies[index].size_of(shift, self.panel[index].target)

    def lifts_of(self, index: int) -> Lifts | None:
        return self.lifts[index] if self.lifts else None

    def fitted(self, series: Rows, device: torch.device) -> Fitted:
        """These series at their last origin."""
        folds = Folds.of(self.panel, series)
        for row, index in enumerate(series.tolist()):
            folds.lifts[row] = self.lifts_of(index)
            folds.responses[row] = self.responses and self.responses[index]
            folds.profiles[row] = self.profiles and self.profiles[index]
            folds.anomalies[row] = self.anomalies[index]
            folds.siblings[row] = self.pooling and self.pooling.of_series(index, slice(*self.panel.extents[index, :2]))
        own = mapped(self.fits.state, lambda tensor: tensor[series].to(device))
        return Fitted(
            self.model,
            own,
            self.network,
            folds.windows(),
            self.context(device),
            self.settings,
            self.panel.can_be_unknown,
        )

    @cached_property
    def _discounted(self) -> Float[np.ndarray, "outliers 3"]:
        rows = self.anomalies.outliers
        shifted = np.unique(self.anomalies.shifts[:, 0]).astype(int)
        own = AllAnomalies.of(
            [self.anomalies[index].discounted(self.panel.modelled(index).target) for index in shifted]
        ).outliers
        own[:, 0] = shifted[own[:, 0].astype(int)]
        rows = np.concatenate([rows[~np.isin(rows[:, 0], shifted)], own])
        rows = rows[rows[:, 1] >= self.panel.reported_from[rows[:, 0].astype(int)]]
        return rows[np.argsort(rows[:, 0], kind="stable")]

    @cached_property
    def _first_discounted(self) -> Int[np.ndarray, " series_and_1"]:
        return np.searchsorted(self._discounted[:, 0], np.arange(len(self.panel) + 1))
