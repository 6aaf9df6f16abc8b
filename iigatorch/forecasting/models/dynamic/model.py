"""The dynamic regression behind the forecaster's protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.errors import listing
from iigatorch.core.monitor import Tensors
from iigatorch.forecasting.data.panel import Panel, Series, Values
from iigatorch.forecasting.models.base import (
    CalendarInputs,
    Context,
    Cost,
    Description,
    Effects,
    LearntPriors,
    Model,
    Training,
)
from iigatorch.forecasting.models.covariances import accumulating
from iigatorch.forecasting.models.dynamic.cycles import cycle_period, returning_dates
from iigatorch.forecasting.models.dynamic.date_columns import DateColumns, near_a_holiday
from iigatorch.forecasting.models.dynamic.design import Design, Findings
from iigatorch.forecasting.models.dynamic.fit import fit_parameters, kernel_search, weight_of_logs
from iigatorch.forecasting.models.dynamic.odd_periods import expected_values
from iigatorch.forecasting.models.dynamic.posterior import Posterior
from iigatorch.forecasting.models.dynamic.prior import specification_for
from iigatorch.forecasting.models.dynamic.residual import Residual, robust_residual
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Parameters
from iigatorch.forecasting.models.forecasts import Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.odd_periods import FEWEST_PERIODS, confirmed, yearly
from iigatorch.forecasting.models.states import mapped
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Array, ByName, Record, Schema

# The most dates of the year that get a column of their own.
_RETURNING_DATES = 8
_WEEKS_IN_A_YEAR = 365.25 / 7


@dataclass(frozen=True)
class DynamicState:
    parameters: Parameters
    """Each is [histories, 2]: on the plain scale and in logs."""
    findings: Findings
    weight_of_logs: Float[Tensor, " histories"]


@dataclass(frozen=True, eq=False)
class DynamicRegression(Model[DynamicState]):
    specification: DynamicSpecification
    dates: DateColumns
    usual_states: int = 150
    """About its columns besides the drivers', for the size of a batch."""

    own_settings: ClassVar[tuple[str, ...]] = ("kernel_search",)
    pools_long_histories: ClassVar[bool] = False
    state_schema: ClassVar[Schema] = Record(
        DynamicState,
        parameters=ByName(Array("series 2", as_tensor=True)),
        findings=Record(
            Findings, cycle_period=Array("series", as_tensor=True), dates=Array("series dates", as_tensor=True)
        ),
        weight_of_logs=Array("series", as_tensor=True),
    )

    @classmethod
    def priority(cls, panel: Panel, settings: ForecastSettings) -> int:
        """It can serve any panel."""
        return 0

    @classmethod
    def for_panel(cls, panel: Panel, settings: ForecastSettings) -> Self:
        seasons = settings.seasons or (panel.calendar.season_length,)
        return cls(round(seasons[0]), specification_for(panel, seasons), DateColumns.of(panel.holidays))

    def fit(self, context: Context, series: Sequence[Series], training: Training) -> tuple[DynamicState, Tensors]:
        design = Design(self.histories(context, series), self.specification, self._findings(context, series))
        parameters, curves = fit_parameters(design, kernel_search(training.settings.kernel_search), training.seed)
        return DynamicState(parameters, design.findings, weight_of_logs(design, parameters)), curves

    def fit_backtests(self, context: Context, pasts: Sequence[Sequence[Series]], training: Training) -> DynamicState:
        """A series' backtests all use the parameters of its earliest, which has seen none of their futures."""
        state, _ = self.fit(context, [own[-1] for own in pasts], training)
        rows = [row for row, own in enumerate(pasts) for _ in own]
        return mapped(state, lambda tensor: tensor[rows])

    def forecast(
        self,
        histories: Histories,
        state: DynamicState,
        drivers: FutureDrivers,
        deviation: FutureDrivers | None,
        query: Query,
    ) -> Forecasts:
        posterior = self._posterior(histories.extended(drivers), state)
        forecasts = posterior.forecast(drivers.shape[1], state.weight_of_logs, query)
        if deviation is None:
            return forecasts
        return forecasts.with_error(posterior.variance_from_drivers(deviation), accumulating)

    def forecast_alone(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        terms = tuple(term for term in self.specification.terms if term.part != "drivers")
        zero = histories.target.new_zeros(len(histories))
        design = Design(
            histories.alone(horizon), replace(self.specification, terms=terms), Findings(zero, zero[:, None])
        )
        return Posterior.untrained(design).forecast(horizon, zero + 0.5, query)

    def effects(self, histories: Histories, state: DynamicState) -> Effects:
        return self._posterior(histories, state).effects(state.weight_of_logs)

    def calendar_inputs(self, context: Context, series: Sequence[Series], periods: int) -> list[CalendarInputs]:
        calendar, steps = context.calendar, np.arange(periods)
        phases = {f"season {length:g}": steps[:, None] / length for length in self.specification.seasons}
        if not calendar.slots_per_day:
            return [phases for _ in series]
        ordinals = {one.start: one.start + calendar.step * steps for one in series}
        dated = {start: self.dates.columns(calendar, own, context.holidays) for start, own in ordinals.items()}
        if context.query.has_holidays:
            return [dated[one.start] | phases for one in series]
        ordinary = {start: self.dates.columns(calendar, own, None) for start, own in ordinals.items()}
        return [_spliced(dated[one.start], ordinary[one.start], len(one.target)) | phases for one in series]

    def odd_periods(self, context: Context, series: Sequence[Series]) -> list[Values]:
        week, found = context.calendar.periods_per_week, []
        year, tolerance = (week * _WEEKS_IN_A_YEAR, week // 2) if week else yearly(self.season_length)
        for one, inputs in zip(series, self._past_inputs(context, series), strict=True):
            residual, is_special = self._residual(context, one, inputs), near_a_holiday(inputs, len(one.target))
            expected = expected_values(one.target, residual, is_special, max(1, week // 7))
            # Within a first year of days nothing can be compared, but few real peaks are a single day long either.
            found.append(confirmed(one.target, expected, 0 if week and len(one.target) <= year else year, tolerance))
        return found

    def cost(self, periods: int, drivers: int) -> Cost:
        states = self.usual_states + drivers
        return Cost(2 * states * max(periods, states))

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        terms = listing((term.name.replace("_", " ") for term in self.specification.terms), 20)
        sentence = f"A dynamic regression with the terms {terms}, searched by {settings.kernel_search}."
        return Description(f"{sentence} One row is a {panel.calendar.name}.", members=2)

    def _posterior(self, histories: Histories, state: DynamicState) -> Posterior:
        return Posterior.of(Design(histories, self.specification, state.findings), state.parameters)

    def _past_inputs(self, context: Context, series: Sequence[Series]) -> list[CalendarInputs]:
        found = self.calendar_inputs(context, series, max(len(one.target) for one in series))
        pairs = zip(series, found, strict=True)
        return [{name: columns[: len(one.target)] for name, columns in own.items()} for one, own in pairs]

    def _residual(self, context: Context, series: Series, inputs: CalendarInputs) -> Residual:
        """Its season is the week, for days and their parts."""
        if per_day := context.calendar.slots_per_day:
            slots = inputs["weekday"].argmax(axis=1) * per_day + np.round(inputs["day"][:, 0] * per_day).astype(int)
        else:
            slots = np.arange(len(series.target)) % self.season_length
        return robust_residual(series.target, series.drivers, slots)

    def _findings(self, context: Context, series: Sequence[Series]) -> Findings:
        calendar, week = context.calendar, context.calendar.periods_per_week
        year = week * _WEEKS_IN_A_YEAR
        seasons = [calendar.slots_per_day, week, year / 12, year] if week else self.specification.seasons
        periods, dates = np.zeros(len(series)), np.zeros((len(series), _RETURNING_DATES))
        for row, (one, inputs) in enumerate(zip(series, self._past_inputs(context, series), strict=True)):
            if np.isfinite(one.target).sum() < FEWEST_PERIODS:
                continue
            residual = self._residual(context, one, inputs)
            periods[row] = cycle_period(residual, [season for season in seasons if season > 1])
            if calendar.slots_per_day and calendar.unit == "day":
                found = returning_dates(residual, inputs["date"][:, 0], self.dates.first_occasion, _RETURNING_DATES)
                dates[row, : len(found)] = found
        return Findings(torch.tensor(periods, device=context.device), torch.tensor(dates, device=context.device))


def _spliced(past: CalendarInputs, future: CalendarInputs, length: int) -> CalendarInputs:
    """The first inputs for so many periods, and then the second, or zeros where it lacks one."""
    is_past = np.arange(len(past["date"]))[:, None] < length
    return {name: np.where(is_past, columns, future.get(name, 0.0)) for name, columns in past.items()}
