"""The network model behind the forecaster's protocol."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.formats import counted
from iigatorch.core.monitor import Tensors
from iigatorch.finetune import Bayesian
from iigatorch.finetune.bayesian import ON_SCALED_ROWS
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
from iigatorch.forecasting.models.forecasts import Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.effects import driver_effects
from iigatorch.forecasting.models.network.fit import fit_members
from iigatorch.forecasting.models.network.leap_weeks import LeapWeeks
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.odd_periods import proposals, without_suspects
from iigatorch.forecasting.models.network.posterior import Posterior
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.schema import MEMBERS, PRIOR
from iigatorch.forecasting.models.network.selection import learnt_log_weights
from iigatorch.forecasting.models.network.specification import Specification
from iigatorch.forecasting.models.network.unknown_drivers import variance_from_drivers
from iigatorch.forecasting.models.network.untrained import residual_forecast
from iigatorch.forecasting.models.odd_periods import Proposal, confirmed
from iigatorch.forecasting.models.scales import Scales
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Field, Schema
from iigatorch.series.zeros import LIFT, SPARSE_SHARE, are_counts, lift, mostly_zeros
from iigatorch.training.recipe import Recipe

_LONGEST_HISTORY, _LONGEST_SEASON, _MOST_COLUMNS = 1000, 400, 40
# One penalty for each input, so that useless drivers shrink away. The networks are small, and settle in few epochs.
_FINE_TUNER = Bayesian(grouped=True, pooling=1.0, epochs=15, tolerance=1e-3, initial_decay=0.1, **ON_SCALED_ROWS)
# Backtests are most of the work, and a smaller ensemble makes nearly the same errors.
_BACKTEST_MEMBERS = 8
# Calm candidates cost time, so a prior has them only if some history comes near to needing them: it is shorter than
# this, or has this share of zeros.
_SHORT_HISTORY, _SOME_ZEROS = 20, SPARSE_SHARE / 2


@dataclass(frozen=True, eq=False)
class NetworkModel(Model[Members]):
    prior: Prior
    hidden: int
    members: int
    has_drivers: bool
    leap_weeks: LeapWeeks | None = None
    """For a year of weeks."""
    untrained_members: int = 8
    """The members of a forecast without training."""
    driver_shrinkage: float = 0.1
    """How far the correlations between unknown drivers are shrunk to zero; a short history cannot estimate them all."""

    own_settings: ClassVar[tuple[str, ...]] = ("members", "hidden", "optimizer")
    # Older periods add nothing that it can use, and each costs more than the last.
    usual_history: ClassVar[int] = 300
    field_schemas: ClassVar[dict[str, Schema | Field]] = {"prior": PRIOR}
    state_schema: ClassVar[Schema] = MEMBERS

    @classmethod
    def priority(cls, panel: Panel, settings: ForecastSettings) -> int:
        """It comes first wherever it can serve: one whole season, longer than a day's, and neither long nor wide."""
        seasons, longest = settings.seasons, panel.lengths.max()
        is_long = min(longest, settings.max_history or longest) > _LONGEST_HISTORY
        has_odd_seasons = len(seasons) > 1 or any(season > _LONGEST_SEASON or season % 1 for season in seasons)
        is_wide = len(panel.encoding.owners) > _MOST_COLUMNS
        return -1 if panel.calendar.slots_per_day or is_long or has_odd_seasons or is_wide else 1

    @classmethod
    def for_panel(cls, panel: Panel, settings: ForecastSettings) -> Self:
        calendar, has_drivers = panel.calendar, panel.driver_columns > 0
        season = int(settings.seasons[0]) if settings.seasons else calendar.season_length
        prior = Prior.for_season(season, any(_needs_calm(series.target) for series in panel), has_drivers)
        leap_weeks = LeapWeeks() if calendar.is_weekly and season == 52 else None
        return cls(season, prior, settings.hidden, settings.members, has_drivers, leap_weeks)

    def as_of(self, pasts: Iterable[Series]) -> Self:
        return self._backtest_models[any(_needs_calm(past.target, len(past.planned)) for past in pasts)]

    def fit(self, context: Context, series: Sequence[Series], training: Training) -> tuple[Members, Tensors]:
        recipe = Recipe(training.optimizer, _FINE_TUNER, fuses_search=False)
        histories = self.histories(context, series)
        members, curves = fit_members(histories, self._specification, self.members, recipe, training.seed)
        unused = _FINE_TUNER.epoch_limit + 1 - curves["finetune"].shape[1]
        return members, curves | {"finetune": torch.nn.functional.pad(curves["finetune"], (0, unused), value=torch.nan)}

    def forecast(
        self,
        histories: Histories,
        state: Members,
        drivers: FutureDrivers,
        deviation: FutureDrivers | None,
        query: Query,
    ) -> Forecasts:
        posterior = Posterior(histories.extended(drivers), state, self._specification)
        forecasts = posterior.forecast(drivers.shape[1], query)
        if deviation is None:
            return forecasts
        return forecasts.with_error(variance_from_drivers(posterior, deviation, self.driver_shrinkage), accumulating)

    def forecast_alone(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        log_weights = None
        if priors is not None:
            pairs = zip(self.prior.log_weights_for(histories).expand(-1, 2, -1), priors, strict=True)
            log_weights = torch.stack(
                [fixed if learnt is None else fixed.new_tensor(learnt) for fixed, learnt in pairs]
            )
        return residual_forecast(histories, self.prior, self.untrained_members, horizon, query, log_weights)

    def forecast_without_drivers(self, histories: Histories, horizon: int, query: Query) -> Forecasts:
        """With even scales: without the drivers, a lead in evidence says little of the future."""
        prior = replace(self.prior, clear_lead=None, per_period_sharpness=0.0)
        return residual_forecast(histories, prior, self.untrained_members, horizon, query)

    def calendar_inputs(self, context: Context, series: Sequence[Series], periods: int) -> list[CalendarInputs]:
        if self.leap_weeks is None:
            return super().calendar_inputs(context, series, periods)
        calendar, steps = context.calendar, context.calendar.step * np.arange(periods)
        pauses = (self.leap_weeks.pauses(calendar, one.start + steps, one.target) for one in series)
        return [{"leap week": own[:, None].astype(float)} for own in pauses]

    def odd_periods(self, context: Context, series: Sequence[Series]) -> list[Proposal]:
        lifts = [lift(one.target, LIFT) for one in series]
        targets = (without_suspects(one.target, one.drivers, self.season_length) for one in series)
        lifted = [replace(one, target=target + own) for one, target, own in zip(series, targets, lifts, strict=True)]
        is_sparse = [bool(are_counts(one.target, SPARSE_SHARE)) for one in series]
        found = proposals(self.histories(context, lifted), self.prior, is_sparse, lifts)
        year = context.calendar.periods_per_year(self.season_length)
        return [confirmed(one.target, one.drivers, proposal, year) for one, proposal in zip(series, found, strict=True)]

    def learn_prior(self, context: Context, targets: Sequence[Values]) -> Float[np.ndarray, "2 candidates"]:
        histories = Histories.of(targets, [np.empty((len(target), 0)) for target in targets], context.device)
        return learnt_log_weights(Scales(histories, self.season_length), self.prior).cpu().numpy()

    def effects(self, histories: Histories, state: Members) -> Effects:
        return driver_effects(Posterior(histories, state, self._specification))

    def cost(self, periods: int, drivers: int) -> Cost:
        usual = Cost(self.members * max(periods, self._specification.network(drivers).size) ** 2)
        return usual._replace(copies=usual.copies + drivers)

    def describe(self, panel: Panel, settings: ForecastSettings, search: str) -> Description:
        season = f"a season of {self.season_length}" if self.season_length > 1 else "no season"
        sentence = (
            f"{counted(self.members, 'network')} for each series, searched by {search} and then fine-tuned by "
            f"Bayesian regularisation. One row is a {panel.calendar.name}, with {season}."
        )
        return Description(sentence, self.members, self._specification.network(panel.driver_columns).topology)

    @cached_property
    def _specification(self) -> Specification:
        return Specification(self.prior, self.season_length, self.hidden)

    @cached_property
    def _backtest_models(self) -> dict[bool, Self]:
        """With and without calm candidates."""
        priors = {calm: Prior.for_season(self.season_length, calm, self.has_drivers) for calm in (False, True)}
        members = min(self.members, _BACKTEST_MEMBERS)
        return {calm: replace(self, prior=prior, members=members) for calm, prior in priors.items()}


def _needs_calm(target: Values, later: int = 0) -> bool:
    """Of the `later` periods, which follow a backtest's origin, only the number is known."""
    known = np.isfinite(target).sum()
    return bool(known + later < _SHORT_HISTORY or (known and mostly_zeros(target, _SOME_ZEROS)))
