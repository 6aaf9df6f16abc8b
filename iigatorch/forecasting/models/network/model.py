"""The network model behind the forecaster's protocol."""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.caching import cached_property
from iigatorch.core.formats import counted
from iigatorch.core.monitor import Tensors
from iigatorch.finetune import Bayesian
from iigatorch.finetune.bayesian import ON_SCALED_ROWS
from iigatorch.forecasting.adjust.confirmation import Proposal
from iigatorch.forecasting.adjust.detection import runs_at_the_ends
from iigatorch.forecasting.adjust.residual import OUTLYING, Residual, log_offsets
from iigatorch.forecasting.data.panel import Panel, Values
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context, Cost, Description, Effects, LearntPriors, Model, Training
from iigatorch.forecasting.models.covariances import accumulating
from iigatorch.forecasting.models.forecasts import Forecasts, Query, Scenario
from iigatorch.forecasting.models.histories import Calendars, Histories
from iigatorch.forecasting.models.network.effects import driver_effects
from iigatorch.forecasting.models.network.fit import fit_members
from iigatorch.forecasting.models.network.interventions import proposals
from iigatorch.forecasting.models.network.leap_weeks import LeapWeeks
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.posterior import Posterior
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.schema import MEMBERS, PRIOR
from iigatorch.forecasting.models.network.selection import learnt_log_weights
from iigatorch.forecasting.models.network.specification import Specification
from iigatorch.forecasting.models.network.unknown_drivers import variance_from_drivers
from iigatorch.forecasting.models.network.untrained import residual_forecast
from iigatorch.forecasting.models.scales import Scales
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.persistence.schema import Field, Schema
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros
from iigatorch.training.recipe import Recipe

_LONGEST_HISTORY, _LONGEST_SEASON, _MOST_COLUMNS = 1000, 400, 40
# One penalty for each input, so that useless drivers shrink away. The networks are small, and settle in few epochs.
_FINE_TUNER = Bayesian(grouped=True, pooling=1.0, epochs=15, tolerance=1e-3, initial_decay=0.1, **ON_SCALED_ROWS)
# Backtests are most of the work, and a smaller ensemble makes nearly the same errors.
_BACKTEST_MEMBERS = 8
# Calm candidates cost time, so a prior has them only if some history comes near to needing them: it is shorter than
# this, or has this share of zeros.
_SHORT_HISTORY, _SOME_ZEROS = 20, SPARSE_SHARE / 2
# From this length on, the robust residual finds anomalies as well as the evidence does, and much sooner.
_PERIODS_FOR_A_RESIDUAL = 150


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

    def for_backtests(self, table: Windows) -> Self:
        # Of the periods that follow the table's end, only the number is known.
        with_calm = any(_needs_calm(table.history(row), later) for row, later in enumerate(table.later))
        prior = Prior.for_season(self.season_length, with_calm, self.has_drivers)
        return replace(self, prior=prior, members=min(self.members, _BACKTEST_MEMBERS))

    def fit(self, context: Context, windows: Windows, training: Training) -> tuple[Members, Tensors]:
        recipe = Recipe(training.optimizer, _FINE_TUNER, fuses_search=False)
        histories = self.histories(context, windows)
        members, curves = fit_members(histories, self._specification, self.members, recipe, training.seed)
        unused = _FINE_TUNER.epoch_limit + 1 - curves["finetune"].shape[1]
        curves["finetune"] = torch.nn.functional.pad(curves["finetune"], (0, unused), value=torch.nan)
        return members, {stage: curve.unflatten(0, (len(windows), -1)) for stage, curve in curves.items()}

    def conditioned(self, state: Members, histories: Histories) -> Posterior:
        return Posterior(histories, state, self._specification)

    def predict(self, state: Posterior, histories: Histories, scenario: Scenario) -> Forecasts:
        # A year of weeks needs a calendar that reaches to the horizon's end.
        posterior = state if self.leap_weeks is None else replace(state, histories=histories)
        forecasts = posterior.forecast(scenario.drivers, scenario.query)
        if scenario.deviation is None:
            return forecasts
        variance = variance_from_drivers(state.extended(scenario.drivers), scenario.deviation, self.driver_shrinkage)
        return forecasts.with_error(variance, accumulating)

    def predict_untrained(
        self, histories: Histories, horizon: int, query: Query, priors: LearntPriors | None = None
    ) -> Forecasts:
        log_weights = None
        if priors is not None:
            pairs = zip(self.prior.log_weights_for(histories).expand(-1, 2, -1), priors, strict=True)
            log_weights = torch.stack(
                [fixed if learnt is None else fixed.new_tensor(learnt) for fixed, learnt in pairs]
            )
        return residual_forecast(histories, self.prior, self.untrained_members, horizon, query, log_weights)

    def predict_without_drivers(self, histories: Histories, horizon: int, query: Query) -> Forecasts:
        """With even scales: without the drivers, a lead in evidence says little of the future."""
        prior = replace(self.prior, clear_lead=None, per_period_sharpness=0.0)
        return residual_forecast(histories, prior, self.untrained_members, horizon, query)

    def calendar_inputs(self, context: Context, windows: Windows, periods: int) -> Calendars | None:
        if self.leap_weeks is None:
            return None
        calendar = windows.calendar
        ordinals = windows.starts[:, None] + calendar.step * np.arange(periods)
        pauses = [self.leap_weeks.pauses(calendar, own, windows.history(row)) for row, own in enumerate(ordinals)]
        return Calendars({"leap week": np.array(pauses, dtype=float)[..., None]}, np.arange(len(windows)))

    def propose_anomalies(self, context: Context, windows: Windows, residual: Residual) -> dict[int, Proposal]:
        """A short history leaves too rough a residual to judge by. There it names suspects, and the evidence decides.

        Several anomalies hide each other from the evidence, which takes them for the usual noise. So the suspects are
        unknown from the start. A run at either end may be a shift, and stays.
        """
        is_short = windows.counts < _PERIODS_FOR_A_RESIDUAL
        found = {} if is_short.all() else super().propose_anomalies(context, windows, residual)
        if not is_short.any():
            return found
        opening, closing = runs_at_the_ends(windows, residual)
        is_suspect = (np.abs(residual.score) > OUTLYING) & ~opening & ~closing
        rows = np.flatnonzero(is_short)
        short = windows.take(rows)
        offsets = log_offsets(short.target)
        target = np.where(is_suspect[rows, : short.lengths.max()], np.nan, short.target) + offsets[:, None]
        histories = Histories.of(target, short.drivers, short.lengths, context.device)
        # This prior depends on no value, so that one serves every origin.
        by_evidence = proposals(histories, _usual_prior(self.season_length, self.has_drivers), offsets.tolist())
        return found | dict(zip(rows.tolist(), by_evidence, strict=True))

    def learn_prior(self, histories: Histories) -> Float[np.ndarray, "2 candidates"]:
        return learnt_log_weights(Scales(histories, self.season_length), self.prior).cpu().numpy()

    def effects(self, state: Posterior, histories: Histories) -> Effects:
        return driver_effects(state)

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


@cache
def _usual_prior(season_length: int, has_drivers: bool) -> Prior:
    return Prior.for_season(season_length, with_calm=False, with_drivers=has_drivers)


def _needs_calm(target: Values, later: int = 0) -> bool:
    known = np.isfinite(target).sum()
    return bool(known + later < _SHORT_HISTORY or (known and mostly_zeros(target, _SOME_ZEROS)))
