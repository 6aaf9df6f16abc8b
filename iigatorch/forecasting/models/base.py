"""The one shape of every per-series model. docs/adding-a-model.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.forecasting.adjust.confirmation import Proposal
from iigatorch.forecasting.adjust.detection import proposals_from
from iigatorch.forecasting.adjust.residual import Residual
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.forecasts import USUAL, Forecasts, Query, Scenario
from iigatorch.forecasting.models.histories import Calendars, Histories
from iigatorch.forecasting.models.states import State
from iigatorch.forecasting.rules import Rules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Array, ByName, Field, Schema
from iigatorch.search.base import Algorithm

Effects = Float[Tensor, "histories drivers 3"]
"""A typical change of each driver, its effect on the target, and the effect's deviation."""
LearntPriors = Sequence[np.ndarray | None]
"""For each history, what `Model.learn_prior` gave for its pool."""


@dataclass(frozen=True)
class Context:
    """Where a model runs, and what is asked of it."""

    rules: Rules
    device: torch.device
    query: Query = USUAL


class Training(NamedTuple):
    settings: ForecastSettings
    optimizer: Algorithm
    seed: int


class Cost(NamedTuple):
    elements: int
    """In the largest tensor of one history."""
    copies: int = 8
    """About this many float64 tensors of that size are alive at once."""


class Description(NamedTuple):
    """For the report and metrics.json."""

    sentence: str
    members: int = 1
    topology: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Model(ABC, Generic[State]):
    """Its fields are all that a forecast needs besides a fitted state, constants included, and all are saved.

    A state is a dataclass or dict of tensors, each with one row for each window.
    """

    season_length: int
    """The shortest season."""

    own_settings: ClassVar[tuple[str, ...]] = ()
    """Those that it reads and other models need not."""
    usual_history: ClassVar[int] = 20_000
    """The latest periods that it is given, unless max_history is set."""
    pools_long_histories: ClassVar[bool] = True
    """Otherwise only a history under half as long as its siblings' learns from them."""
    field_schemas: ClassVar[dict[str, Schema | Field]] = {}
    """For the fields that are not plain values, or dataclasses of them."""
    state_schema: ClassVar[Schema] = ByName(Array("series ...", as_tensor=True))

    @classmethod
    @abstractmethod
    def priority(cls, panel: Panel, settings: ForecastSettings) -> int:
        """The model with the highest serves the panel."""

    @classmethod
    @abstractmethod
    def for_panel(cls, panel: Panel, settings: ForecastSettings) -> Self: ...

    @abstractmethod
    def fit(self, context: Context, windows: Windows, training: Training) -> tuple[State, Tensors]:
        """The state, and by stage the loss curves: [windows, runs, steps], with NaN after a run's end.

        A window's row may depend on the earlier windows of its series, and never on a later one.
        """

    @abstractmethod
    def predict(self, state: Any, histories: Histories, scenario: Scenario) -> Forecasts:
        """`state` is what `conditioned` gave."""

    @abstractmethod
    def predict_untrained(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        """From each history's own past alone: for unknown drivers, and for what the siblings leave unexplained."""

    def predict_without_drivers(self, histories: Histories, horizon: int, query: Query) -> Forecasts | None:
        """Further members where all drivers are unknown, from a model whose coefficients may be loose."""
        return None

    def for_backtests(self, table: Windows) -> Self:
        """The model of the backtests that follow the end of this table. It must have forgotten whatever `for_panel`
        took from later values."""
        return self

    def for_groups(self, sums: Panel, settings: ForecastSettings) -> Self:
        """A quick model of this kind, for the sums of the groups of the panel that this one serves."""
        return self.for_panel(sums, settings)

    def learnt_from(self, context: Context, table: Windows, training: Training) -> Self:
        """The model with what it learns once from a sample of the table, to fit each series sooner."""
        return self

    def conditioned(self, state: State, histories: Histories) -> Any:
        """The state with the work on the histories done, for several forecasts from them."""
        return state

    def calendar_inputs(self, context: Context, windows: Windows, periods: int) -> Calendars | None:
        """What the dates say of so many periods from each window's start."""
        return None

    def propose_anomalies(self, context: Context, windows: Windows, residual: Residual) -> dict[int, Proposal]:
        """By row, for the windows that have outliers or level shifts."""
        return proposals_from(windows, residual, windows.calendar.periods_per_year(self.season_length))

    def learn_prior(self, histories: Histories) -> Float[np.ndarray, "rows columns"] | None:
        """What the series of a pool have in common, for `predict_untrained`."""
        return None

    def effects(self, state: Any, histories: Histories) -> Effects:
        return torch.nn.functional.pad(histories.typical_change.mT, (0, 2))

    def cost(self, periods: int, drivers: int) -> Cost:
        return Cost(periods * (1 + drivers))

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        """`search` names the optimizer."""
        return Description(f"One row is a {panel.calendar.name}.")

    def histories(self, context: Context, windows: Windows, horizon: int = 0) -> Histories:
        """The windows as tensors, with calendar inputs that reach `horizon` periods past the longest."""
        windows = windows.with_at_least(context.rules.fewest_values)
        calendars = self.calendar_inputs(context, windows, windows.target.shape[1] + horizon)
        return Histories.of(
            windows.target, windows.seen_drivers, windows.lengths, context.device, calendars, windows.earliest
        )
