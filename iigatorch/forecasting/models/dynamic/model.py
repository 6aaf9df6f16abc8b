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
from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.panel import Panel, Series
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
from iigatorch.forecasting.models.dynamic.design import Design, Findings, Units
from iigatorch.forecasting.models.dynamic.fit import kernel_search, likeliest, searched_genes, survivors
from iigatorch.forecasting.models.dynamic.kalman import Filtered
from iigatorch.forecasting.models.dynamic.odd_periods import proposal_for
from iigatorch.forecasting.models.dynamic.posterior import Posterior
from iigatorch.forecasting.models.dynamic.prior import specification_for
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Parameters
from iigatorch.forecasting.models.forecasts import Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.odd_periods import FEWEST_PERIODS, Proposal, confirmed
from iigatorch.forecasting.models.pooled.scope import suits_the_pooled_network
from iigatorch.forecasting.models.residual import Residual, robust_residual
from iigatorch.forecasting.models.states import mapped
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import WHOLE, Array, ByName, Field, Nullable, Record, Schema
from iigatorch.series.calendar import WEEKS_IN_A_YEAR, Calendar
from iigatorch.series.holidays import Holidays
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros

# The most dates of the year that get a column of their own.
_RETURNING_DATES = 8
# From this many series on, they share a search. A few are searched, more judge the results, and some of those survive.
# Each survivor costs every series a pass of the filter, and more than two were no more accurate.
_FEWEST_TO_SHARE, _SEARCHED_SERIES, _JUDGING_SERIES, _SURVIVORS = 16, 4, 32, 2
# Without a search of its own, a series is so little work that a small batch would be mostly overhead.
_BATCH_FACTOR = 8


@dataclass(frozen=True)
class DynamicState:
    parameters: Parameters
    """Each is [histories, 2]: on the plain scale and in logs."""
    findings: Findings
    weight_of_logs: Float[Tensor, " histories"]

    def posterior(self, histories: Histories, horizon: int, specification: DynamicSpecification) -> Posterior:
        """The histories have room for `horizon` more periods."""
        return Posterior.of(Design.of(histories, specification, self.findings), self.parameters)


@dataclass(frozen=True)
class _Paused(DynamicState):
    """With the filter as it stood after the start of each history."""

    units: Units
    """Measured on that start."""
    filtered: Filtered

    @classmethod
    def after(cls, design: Design, state: DynamicState, rows: list[int]) -> "_Paused":
        """Of these histories of the design, which may repeat."""
        filtered = Posterior.of(design, state.parameters).state
        return cls(
            **vars(mapped(state, lambda tensor: tensor[rows])),
            units=Units(design.histories.take(rows), design.specification),
            filtered=Filtered(*(part.unflatten(0, (-1, 2))[rows].flatten(0, 1) for part in filtered)),
        )

    def posterior(self, histories: Histories, horizon: int, specification: DynamicSpecification) -> Posterior:
        last_filtered = self.units.histories.length - 1
        design = Design(histories.since(last_filtered, horizon), self.units, self.findings, last_filtered)
        return Posterior.of(design, self.parameters, self.filtered)


@dataclass(frozen=True, eq=False)
class DynamicRegression(Model[DynamicState]):
    specification: DynamicSpecification
    dates: DateColumns
    usual_states: int = 150
    """About its columns besides the drivers', for the size of a batch."""
    survivors: Float[Tensor, "survivors genes"] | None = None
    """If the series share a search, the results among which each chooses."""
    batch_factor: int = 1
    """A batch holds this many times its usual series."""

    own_settings: ClassVar[tuple[str, ...]] = ("kernel_search",)
    pools_long_histories: ClassVar[bool] = False
    field_schemas: ClassVar[dict[str, Schema | Field]] = {
        "survivors": Field(Nullable(Array("survivors genes", as_tensor=True)), absent=None),
        "batch_factor": Field(WHOLE, absent=1),
    }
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
        """It can serve any panel. For a catalogue of weeks it comes first: with a shared search and the pooled network,
        it is as accurate as the network model and many times as fast."""
        is_catalogue = len(panel) >= _FEWEST_TO_SHARE and np.median(panel.lengths) > WEEKS_IN_A_YEAR
        return 2 if panel.calendar.is_weekly and is_catalogue and suits_the_pooled_network(panel, settings) else 0

    @classmethod
    def for_panel(cls, panel: Panel, settings: ForecastSettings) -> Self:
        seasons = settings.seasons or (WEEKS_IN_A_YEAR if panel.calendar.is_weekly else panel.calendar.season_length,)
        specification = specification_for(panel, seasons, is_catalogue=len(panel) >= _FEWEST_TO_SHARE)
        return cls(round(seasons[0]), specification, DateColumns())

    def shared(self, context: Context, series: Sequence[Series], training: Training) -> Self:
        """A few series are searched, and the results that suit a larger sample best survive."""
        if len(series) < _FEWEST_TO_SHARE:
            return self
        typical_length = np.median([len(one.target) for one in series])
        by_size = sorted(
            (one for one in series if len(one.target) >= typical_length), key=lambda one: np.nanmean(np.abs(one.target))
        )
        genes, _ = self._searched(self._design(context, _spread_over(by_size, _SEARCHED_SERIES)), training)
        candidates = torch.cat([genes, genes.mean(dim=0, keepdim=True)])
        found = survivors(self._design(context, _spread_over(by_size, _JUDGING_SERIES)), candidates, _SURVIVORS)
        return replace(self, survivors=found.cpu(), batch_factor=_BATCH_FACTOR)

    def fit(self, context: Context, series: Sequence[Series], training: Training) -> tuple[DynamicState, Tensors]:
        return self._fitted(self._design(context, series), training)

    def fit_backtests(self, context: Context, pasts: Sequence[Sequence[Series]], training: Training) -> DynamicState:
        """A series is fitted and filtered up to its earliest origin, once. All its backtests go on from there."""
        design = self._design(context, [own[-1] for own in pasts])
        rows = [row for row, own in enumerate(pasts) for _ in own]
        return _Paused.after(design, self._fitted(design, training)[0], rows)

    def conditioned(self, context: Context, series: Sequence[Series], state: DynamicState) -> DynamicState:
        design = Design.of(self.histories(context, series), self.specification, state.findings)
        return _Paused.after(design, state, list(range(len(series))))

    def forecast(
        self,
        histories: Histories,
        state: DynamicState,
        drivers: FutureDrivers,
        deviation: FutureDrivers | None,
        query: Query,
    ) -> Forecasts:
        posterior = state.posterior(histories.extended(drivers), drivers.shape[1], self.specification)
        # A backtest's logs are of no use once a value has come that has none.
        lost_logs = posterior.design.units.histories.allows_logs & ~histories.allows_logs
        forecasts = posterior.forecast(drivers.shape[1], state.weight_of_logs * ~lost_logs, query)
        if deviation is None:
            return forecasts
        return forecasts.with_error(posterior.variance_from_drivers(deviation), accumulating)

    def forecast_alone(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        terms = tuple(term for term in self.specification.terms if term.part != "drivers")
        zero = histories.target.new_zeros(len(histories))
        design = Design.of(
            histories.alone(horizon), replace(self.specification, terms=terms), Findings(zero, zero[:, None])
        )
        return Posterior.untrained(design).forecast(horizon, zero + 0.5, query)

    def effects(self, histories: Histories, state: DynamicState) -> Effects:
        return state.posterior(histories, 0, self.specification).effects(state.weight_of_logs)

    def calendar_inputs(self, context: Context, series: Sequence[Series], periods: int) -> list[CalendarInputs]:
        calendar, steps = context.calendar, np.arange(periods)
        phases = {f"season {length:g}": steps[:, None] / length for length in self.specification.seasons}
        if not calendar.slots_per_day:
            return [phases] * len(series)
        found: dict[Series, CalendarInputs] = {}
        for holidays in set(map(context.holidays_of, series)):
            own = [one for one in series if context.holidays_of(one) is holidays]
            dated = self._dated(calendar, {one.start for one in own}, periods, holidays)
            if context.query.has_holidays or not holidays:
                by_start = {start: columns | phases for start, columns in dated.items()}
                found |= {one: by_start[one.start] for one in own}
                continue
            ordinary = self._dated(calendar, set(dated), periods, holidays.week_alone)
            spans = {(one.start, len(one.target)) for one in own}
            by_span = {(start, end): _spliced(dated[start], ordinary[start], end) | phases for start, end in spans}
            found |= {one: by_span[one.start, len(one.target)] for one in own}
        return [found[one] for one in series]

    def odd_periods(self, context: Context, series: Sequence[Series]) -> list[Proposal]:
        week, year, found = context.calendar.periods_per_week, context.calendar.periods_per_year(self.season_length), []
        for one, inputs in zip(series, self._past_inputs(context, series), strict=True):
            if mostly_zeros(one.target, SPARSE_SHARE):
                found.append(Proposal(np.full(len(one.target), np.nan)))
                continue
            proposal = proposal_for(one.target, self._residual(context, one, inputs), week, year)
            # Within a first year of days nothing can be compared, but few real peaks are a single day long either.
            found.append(
                confirmed(one.target, one.drivers, proposal, 0 if week and len(one.target) <= year else year, week)
            )
        return found

    def cost(self, periods: int, drivers: int) -> Cost:
        states = self.usual_states + drivers
        usual = Cost(2 * states * max(periods, states))
        return Cost(usual.elements // self.batch_factor, usual.copies * self.batch_factor)

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        terms = listing((term.name.replace("_", " ") for term in self.specification.terms), 20)
        sentence = f"A dynamic regression with the terms {terms}, searched by {settings.kernel_search}."
        return Description(f"{sentence} One row is a {panel.calendar.name}.", members=2)

    def _dated(
        self, calendar: Calendar, starts: set[float], periods: int, holidays: Holidays | None
    ) -> dict[float, CalendarInputs]:
        found = self.dates.from_each(calendar, starts, periods, holidays)
        if not any(term.factor == "growing run-up" for term in self.specification.terms):
            return found
        years = np.arange(periods)[:, None] / calendar.periods_per_year(self.season_length)
        return {start: own | {"growing run-up": own["run-up"] * years} for start, own in found.items()}

    def _design(self, context: Context, series: Sequence[Series]) -> Design:
        return Design.of(self.histories(context, series), self.specification, self._findings(context, series))

    def _searched(self, design: Design, training: Training) -> tuple[Float[Tensor, "runs genes"], Tensors]:
        return searched_genes(design, kernel_search(training.settings.kernel_search), training.seed)

    def _fitted(self, design: Design, training: Training) -> tuple[DynamicState, Tensors]:
        if self.survivors is None:
            genes, curves = self._searched(design, training)
            candidates = genes[:, None]
        else:
            candidates, curves = self.survivors.to(design.columns.device).expand(len(design.columns), -1, -1), {}
        parameters, weight_of_logs = likeliest(design, candidates)
        return DynamicState(parameters, design.findings, weight_of_logs), curves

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
        year = week * WEEKS_IN_A_YEAR
        seasons = [calendar.slots_per_day, week, year / 12, year] if week else self.specification.seasons
        periods, dates = np.zeros(len(series)), np.zeros((len(series), _RETURNING_DATES))
        for row, (one, inputs) in enumerate(zip(series, self._past_inputs(context, series), strict=True)):
            if np.isfinite(one.target).sum() < FEWEST_PERIODS:
                continue
            residual = self._residual(context, one, inputs)
            periods[row] = cycle_period(residual, [season for season in seasons if season > 1])
            if calendar.slots_per_day and calendar.unit == "day":
                found = returning_dates(residual, inputs["date"][:, 0], _RETURNING_DATES)
                dates[row, : len(found)] = found
        return Findings(torch.tensor(periods, device=context.device), torch.tensor(dates, device=context.device))


def _spread_over(series: Sequence[Series], count: int) -> list[Series]:
    """The middle one of each of so many equal parts."""
    count = min(count, len(series))
    return [series[int((part + 0.5) * len(series) / count)] for part in range(count)]


def _spliced(past: CalendarInputs, future: CalendarInputs, length: int) -> CalendarInputs:
    """The first inputs for so many periods, and then the second, or zeros where it lacks one."""
    is_past = np.arange(len(past["date"]))[:, None] < length
    return {name: np.where(is_past, columns, future.get(name, 0.0)) for name, columns in past.items()}
