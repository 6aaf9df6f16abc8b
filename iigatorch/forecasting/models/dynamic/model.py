"""The dynamic regression behind the forecaster's protocol."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.errors import listing
from iigatorch.core.monitor import Tensors
from iigatorch.forecasting.adjust.residual import FEWEST_PERIODS, robust_residual
from iigatorch.forecasting.data.date_columns import DATE_COLUMNS, DateColumns, DatedInputs
from iigatorch.forecasting.data.folds import REFIT_GROWTH
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context, Cost, Description, Effects, LearntPriors, Model, Training
from iigatorch.forecasting.models.covariances import accumulating
from iigatorch.forecasting.models.dynamic.cycles import cycle_periods, returning_dates
from iigatorch.forecasting.models.dynamic.design import Design, Findings, by_run
from iigatorch.forecasting.models.dynamic.fit import (
    decoded,
    kernel_search,
    searched_genes,
    shared_genes,
    weight_of_logs,
)
from iigatorch.forecasting.models.dynamic.posterior import DynamicState, Posterior
from iigatorch.forecasting.models.dynamic.prior import specification_for
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification
from iigatorch.forecasting.models.forecasts import Forecasts, Query, Scenario
from iigatorch.forecasting.models.histories import Calendars, Histories
from iigatorch.forecasting.models.pooled.scope import is_catalogue, suits_the_pooled_network
from iigatorch.forecasting.models.states import rows_of
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Array, ByName, Field, Nullable, Record, Schema
from iigatorch.series.time.calendar import WEEKS_IN_A_YEAR

# The most dates of the year that get a column of their own.
_RETURNING_DATES = 8
# A catalogue shares one search, which is on so many of its series.
_SEARCHED_SERIES = 6
# Roughness sets the change over a week, or over one longer period, against that over so many.
_LONG_LAG = 8
# Without a search of its own, a series is so little work that a small batch would be mostly overhead.
_BATCH_FACTOR = 8


@dataclass(frozen=True, eq=False)
class SharedSearch:
    genes: Float[Tensor, "2 genes"]
    roughness: float
    """A series that is rougher takes the second."""


_SHARED_SEARCH = Record.of(SharedSearch, genes=Array("2 genes", as_tensor=True))


@dataclass(frozen=True, eq=False)
class DynamicRegression(Model[DynamicState]):
    specification: DynamicSpecification
    dates: DateColumns
    usual_states: int = 150
    """About its columns besides the drivers', for the size of a batch."""
    shared: SharedSearch | None = None
    batch_factor: int = 1
    """A batch holds this many times its usual series."""

    own_settings: ClassVar[tuple[str, ...]] = ("kernel_search",)
    pools_long_histories: ClassVar[bool] = False
    field_schemas: ClassVar[dict[str, Schema | Field]] = {"dates": DATE_COLUMNS, "shared": Nullable(_SHARED_SEARCH)}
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
        has_years_of_weeks = panel.calendar.is_weekly and np.median(panel.lengths) > WEEKS_IN_A_YEAR
        return 2 if has_years_of_weeks and is_catalogue(panel) and suits_the_pooled_network(panel, settings) else 0

    @classmethod
    def for_panel(cls, panel: Panel, settings: ForecastSettings) -> Self:
        seasons = settings.seasons or (WEEKS_IN_A_YEAR if panel.calendar.is_weekly else panel.calendar.season_length,)
        specification = specification_for(panel, seasons, is_catalogue=is_catalogue(panel))
        return cls(round(seasons[0]), specification, DateColumns())

    def for_groups(self, sums: Panel, settings: ForecastSettings) -> Self:
        """They take the centre of the prior. A search for each would cost as much as the whole catalogue's fit."""
        model = self.for_panel(sums, settings)
        genes = torch.zeros(2, len(model.specification.centre()), dtype=torch.float64, device="cpu")
        return replace(model, shared=SharedSearch(genes, 0.0), batch_factor=_BATCH_FACTOR)

    def learnt_from(self, context: Context, table: Windows, training: Training) -> Self:
        """Genes for the smoother half of the series, and for the rougher half, each from a few long ones."""
        if self.shared or not is_catalogue(table):
            return self
        long = table.take(np.flatnonzero(table.lengths >= np.median(table.lengths)))
        roughness = _roughness(long)
        middles = (np.arange(_SEARCHED_SERIES) + 0.5) / _SEARCHED_SERIES
        rows = np.argsort(roughness, kind="stable")[(middles * len(long)).astype(int)]
        sample = long.take(rows)
        design = Design.of(self.histories(context, sample), self.specification, self._findings(context, sample))
        genes = shared_genes(design, 2, kernel_search(training.settings.kernel_search), training.seed)
        shared = SharedSearch(genes.cpu(), float(roughness[rows].mean()))
        return replace(self, shared=shared, batch_factor=_BATCH_FACTOR)

    def fit(self, context: Context, windows: Windows, training: Training) -> tuple[DynamicState, Tensors]:
        """A series' backtests all take the fit of the earliest. The real forecast has findings of its own, and
        parameters too if its history has since grown much, or shifted."""
        first_lengths = windows.lengths[windows.earliest]
        has_changed = windows.lengths > REFIT_GROWTH * first_lengths
        for row, anomalies in windows.anomalous:
            has_changed[row] |= any(shift.start >= first_lengths[row] for shift in anomalies.shifts)
        examined, examined_for = np.unique(windows.examined, return_inverse=True)
        fitted, fitted_for = np.unique(np.where(has_changed, windows.examined, windows.earliest), return_inverse=True)
        findings = rows_of(self._findings(context, windows.take(examined)), examined_for)
        to_fit = windows.take(fitted)
        design = Design.of(self.histories(context, to_fit), self.specification, rows_of(findings, fitted))
        if self.shared is None:
            genes, curves = searched_genes(design, kernel_search(training.settings.kernel_search), training.seed)
        else:
            is_rough = _roughness(to_fit) > self.shared.roughness
            genes, curves = by_run(self.shared.genes[is_rough.astype(int)].to(context.device)), {}
        parameters = decoded(genes.unflatten(0, (-1, 2))[fitted_for], self.specification)
        state = DynamicState(parameters, findings, weight_of_logs(design, genes, self.shared is not None)[fitted_for])
        return state, {stage: curve.unflatten(0, (-1, 2))[fitted_for] for stage, curve in curves.items()}

    def conditioned(self, state: DynamicState, histories: Histories) -> Posterior:
        return Posterior.of(histories, self.specification, state)

    def predict(self, state: Posterior, histories: Histories, scenario: Scenario) -> Forecasts:
        forecasts = state.forecast(histories, scenario.drivers, scenario.query)
        if scenario.deviation is None:
            return forecasts
        return forecasts.with_error(state.variance_from_drivers(scenario.deviation), accumulating)

    def predict_untrained(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        terms = tuple(term for term in self.specification.terms if term.part != "drivers")
        histories = histories.alone(0)
        posterior = Posterior.untrained(histories, replace(self.specification, terms=terms))
        return posterior.forecast(histories, histories.drivers.new_empty(len(histories), horizon, 0), query)

    def effects(self, state: Posterior, histories: Histories) -> Effects:
        return state.effects(histories)

    def calendar_inputs(self, context: Context, windows: Windows, periods: int) -> Calendars:
        calendar, steps = windows.calendar, np.arange(periods)
        phases = {f"season {length:g}": steps[None, :, None] / length for length in self.specification.seasons}
        if not calendar.slots_per_day:
            return Calendars(phases, np.zeros(len(windows), dtype=int))
        offsets = calendar.positions(windows.starts, windows.starts.min())
        ordinals = windows.starts.min() + calendar.step * np.arange(offsets.max() + periods)
        kinds = list(dict.fromkeys(windows.holidays))
        # An explanation switches the holidays off from each history's end on.
        ends = np.full(len(windows), periods) if context.query.has_holidays else windows.lengths
        keys = np.column_stack([list(map(kinds.index, windows.holidays)), offsets, ends])
        distinct, calendar_of = np.unique(keys, axis=0, return_inverse=True)
        places = distinct[:, :1], distinct[:, 1:2] + steps

        def laid_out(by_kind: list[DatedInputs]) -> DatedInputs:
            return {name: np.stack([own[name] for own in by_kind])[places] for name in by_kind[0]}

        columns = laid_out([self.dates.columns(calendar, ordinals, holidays) for holidays in kinds])
        if not context.query.has_holidays:
            ordinary = laid_out([self.dates.columns(calendar, ordinals, own and own.week_alone) for own in kinds])
            is_past = (steps < distinct[:, 2:])[..., None]
            columns = {name: np.where(is_past, own, ordinary.get(name, 0.0)) for name, own in columns.items()}
        if any(term.factor == "growing run-up" for term in self.specification.terms):
            years = steps[:, None] / calendar.periods_per_year(self.season_length)
            columns["growing run-up"] = columns["run-up"] * years
        return Calendars(columns | {name: own.repeat(len(distinct), 0) for name, own in phases.items()}, calendar_of)

    def cost(self, periods: int, drivers: int) -> Cost:
        states = self.usual_states + drivers
        usual = Cost(2 * states * max(periods, states))
        return Cost(usual.elements // self.batch_factor, usual.copies * self.batch_factor)

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        terms = listing((term.name.replace("_", " ") for term in self.specification.terms), 20)
        sentence = f"A dynamic regression with the terms {terms}, searched by {settings.kernel_search}."
        return Description(f"{sentence} One row is a {panel.calendar.name}.", members=2)

    def _findings(self, context: Context, windows: Windows) -> Findings:
        calendar, week = windows.calendar, windows.calendar.periods_per_week
        year = week * WEEKS_IN_A_YEAR
        seasons = [calendar.slots_per_day, week, year / 12, year] if week else self.specification.seasons
        periods, dates = np.zeros(len(windows)), np.zeros((len(windows), _RETURNING_DATES))
        if len(rows := np.flatnonzero(windows.counts >= FEWEST_PERIODS)):
            own = windows.take(rows)
            residual = robust_residual(own.target, own.lengths, own.drivers, own.slots(self.season_length))
            periods[rows] = cycle_periods(residual, own.past, [season for season in seasons if season > 1])
            if calendar.slots_per_day and calendar.unit == "day":
                columns, calendar_of = self.calendar_inputs(context, own, own.target.shape[1])
                each_date = columns["date"][..., 0].astype(int)[calendar_of]
                dates[rows] = returning_dates(residual.score, own.past, each_date, _RETURNING_DATES)
        return Findings(torch.tensor(periods, device=context.device), torch.tensor(dates, device=context.device))


def _roughness(windows: Windows) -> Float[np.ndarray, " windows"]:
    """The mean change over a short lag, over that over a long one: 1 for noise, and 0.35 for a random walk."""
    lag, target = windows.calendar.periods_per_week or 1, windows.target
    later = target[:, _LONG_LAG * lag :]
    short = np.abs(later - target[:, (_LONG_LAG - 1) * lag :][:, : later.shape[1]])
    long = np.abs(later - target[:, : later.shape[1]])
    is_known = np.isfinite(short + long)
    of_short, of_long = (changes.sum(axis=1, where=is_known) for changes in (short, long))
    return np.divide(of_short, of_long, out=np.ones(len(target)), where=of_long > 0)
