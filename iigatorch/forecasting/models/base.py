"""The one shape of every forecast model. docs/adding-a-model.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.forecasting.data.occasions import Occasions
from iigatorch.forecasting.data.panel import Panel, Series, Values
from iigatorch.forecasting.models.forecasts import USUAL, Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.odd_periods import Proposal
from iigatorch.forecasting.models.states import State
from iigatorch.forecasting.rules import Rules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Array, ByName, Field, Schema
from iigatorch.search.base import Algorithm
from iigatorch.series.calendar import Calendar
from iigatorch.series.holidays import Holidays

CalendarInputs = dict[str, Float[np.ndarray, "periods columns"]]
Effects = Float[Tensor, "histories drivers 3"]
"""A typical change of each driver, its effect on the target, and the effect's deviation."""
LearntPriors = Sequence[np.ndarray | None]
"""For each history, what `Model.learn_prior` gave for its pool."""


@dataclass(frozen=True)
class Context:
    """Where a model runs, and what is asked of it."""

    calendar: Calendar
    occasions: Occasions
    rules: Rules
    device: torch.device
    query: Query = USUAL

    def holidays_of(self, series: Series) -> Holidays | None:
        """Those that change its weekdays."""
        holidays = self.occasions.holidays_of(series.place)
        return holidays.week_alone if holidays and series.keeps_weekdays else holidays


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

    A state is a dataclass or dict of tensors, each with one row for each history.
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
    def fit(self, context: Context, series: Sequence[Series], training: Training) -> tuple[State, Tensors]:
        """The state, and by stage the loss curves: [runs, steps], series after series, and NaN after a run's end."""

    @abstractmethod
    def forecast(
        self, histories: Histories, state: State, drivers: FutureDrivers, deviation: FutureDrivers | None, query: Query
    ) -> Forecasts:
        """`deviation` is that of the drivers, where some were forecast."""

    @abstractmethod
    def forecast_alone(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        """From each history's own past, with no training: for unknown drivers, and for what pooling leaves."""

    def forecast_without_drivers(self, histories: Histories, horizon: int, query: Query) -> Forecasts | None:
        """A second opinion where all drivers are unknown, from a model whose coefficients may be loose."""
        return None

    def as_of(self, pasts: Iterable[Series]) -> Self:
        """The model of the backtests from one origin, given the panel until then. It must have forgotten whatever
        `for_panel` took from later values. Origins that get the same object are fitted together."""
        return self

    def shared(self, context: Context, series: Sequence[Series], training: Training) -> Self:
        """The model with what it learns once from all these series, to fit each of them sooner."""
        return self

    def fit_backtests(self, context: Context, pasts: Sequence[Sequence[Series]], training: Training) -> State:
        """Of each series' pasts, which come latest first. No row may depend on a later past."""
        return self.fit(context, [past for own in pasts for past in own], training)[0]

    def conditioned(self, context: Context, series: Sequence[Series], state: State) -> State:
        """The state with the work on the histories done, for several forecasts from them."""
        return state

    def calendar_inputs(self, context: Context, series: Sequence[Series], periods: int) -> list[CalendarInputs]:
        """For each series, from its start. Series that are given the same object share its memory."""
        return [{}] * len(series)

    def odd_periods(self, context: Context, series: Sequence[Series]) -> list[Proposal]:
        """For each history, its odd periods and the shifts in its level."""
        return [Proposal(np.full(len(one.target), np.nan)) for one in series]

    def learn_prior(self, context: Context, targets: Sequence[Values]) -> Float[np.ndarray, "rows columns"] | None:
        """What the series of a pool have in common, for `forecast_alone`."""
        return None

    def effects(self, histories: Histories, state: State) -> Effects:
        return torch.nn.functional.pad(histories.typical_change.mT, (0, 2))

    def cost(self, periods: int, drivers: int) -> Cost:
        return Cost(periods * (1 + drivers))

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        """`search` names the optimizer."""
        return Description(f"One row is a {panel.calendar.name}.")

    def histories(self, context: Context, series: Sequence[Series], horizon: int = 0) -> Histories:
        """The series as tensors, with calendar inputs that reach `horizon` periods past the longest."""
        series = [_long_enough(one, context) for one in series]
        calendars = self.calendar_inputs(context, series, max(len(one.target) for one in series) + horizon)
        return Histories.of([one.target for one in series], [one.drivers for one in series], context.device, calendars)


def _long_enough(series: Series, context: Context) -> Series:
    known = np.flatnonzero(np.isfinite(series.target))
    lacking = context.rules.fewest_values - len(known)
    if lacking <= 0:
        return series
    target = np.r_[np.full(lacking, series.target[known[0]]), series.target]
    drivers = np.pad(series.drivers, ((lacking, 0), (0, 0)), "edge")
    return replace(series, target=target, drivers=drivers, start=series.start - context.calendar.step * lacking)
