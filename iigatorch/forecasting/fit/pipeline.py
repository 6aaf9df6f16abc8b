"""Fitting a panel, from top to bottom."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from iigatorch.core.devices import limited_threads
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.forecasting.adjust.profiles.estimation import fit_profiles
from iigatorch.forecasting.data.anomalies import AllAnomalies
from iigatorch.forecasting.data.bottom_level import subtotals_of
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.lifts import AllLifts
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.profiles import AllProfiles
from iigatorch.forecasting.data.responses import AllResponses
from iigatorch.forecasting.data.siblings import Pooling
from iigatorch.forecasting.fit.adjusting import with_anomalies, with_lifts, with_responses
from iigatorch.forecasting.fit.batch import fit_batch
from iigatorch.forecasting.fit.batch_work import in_batches
from iigatorch.forecasting.fit.combining import Combination
from iigatorch.forecasting.fit.plan import Plan, learnt_models
from iigatorch.forecasting.fit.reconcile import reconcile_with_groups, reconcile_with_total, series_to_reconcile
from iigatorch.forecasting.models.pooled.fit import fit_networks
from iigatorch.forecasting.models.pooled.scope import suits_the_pooled_network
from iigatorch.forecasting.models.siblings.fit import fit_siblings
from iigatorch.forecasting.state import ForecastState, SeriesFits
from iigatorch.search.base import Algorithm


@torch.no_grad()
def fit_panel(
    panel: Panel,
    plan: Plan,
    optimizer: str | Algorithm,
    fit_total: Callable[[Panel], ForecastState],
    ray_address: str | None,
    monitor: Monitor,
) -> ForecastState:
    """`optimizer` is the search as the user gave it."""
    settings, rules = plan.training.settings, plan.context.rules
    monitor.begin("origins", 0)
    subtotals = subtotals_of(panel, rules.bottom)
    bottom = series_to_reconcile(panel, plan, subtotals)
    # A total needs a longer forecast of a series that ends before the others.
    reach = max(plan.horizon, len(bottom.ordinals) - bottom.ends.min() if bottom else 0)
    folds = Folds.of(panel, np.arange(len(panel)), plan.horizon, settings.backtests, reach)
    folds = with_lifts(folds, plan, monitor)
    folds = with_responses(folds, plan, [groups.owners for groups in panel.level_groups.values()], monitor)
    year = panel.calendar.periods_per_year(plan.model.season_length)
    folds = replace(folds, profiles=fit_profiles(panel, folds, year, settings.pool and bool(panel.series_names)))
    folds = with_anomalies(folds, plan, monitor)
    monitor.begin("pooling", 0)
    folds, plan = _learnt_across_series(panel, folds, plan)
    found = in_batches(fit_batch, folds, plan, ray_address, monitor)

    monitor.begin("combining", 0)
    combination = Combination(folds, found)

    def fit_groups(sums: Panel) -> ForecastState:
        return fit_panel(sums, plan.for_groups(sums), optimizer, fit_total, None, UNWATCHED)

    level_factors = reconcile_with_groups(bottom, combination, plan, fit_groups) if bottom else {}
    reconciliation = reconcile_with_total(bottom, combination, plan, fit_total) if bottom else None
    pooling = Pooling.of(folds.siblings[:, -1], panel.extents)
    fits = SeriesFits(
        found.real.state,
        found.real.effects,
        found.real.curves,
        combination.results(settings.limits, settings.pool),
        found.real.are_skewed,
    )
    return ForecastState(
        settings,
        optimizer,
        plan.training.seed,
        plan.horizon,
        rules,
        panel,
        plan.model,
        fits,
        AllAnomalies.of(folds.anomalies[:, -1]),
        pooling,
        plan.network,
        AllLifts.of(folds.lifts[:, -1]),
        AllResponses.of(folds.responses[:, -1]),
        AllProfiles.of(folds.profiles[:, -1]),
        subtotals,
        level_factors,
        reconciliation,
        combination.weights,
        combination.mase,
    )


@limited_threads(1)
def _learnt_across_series(panel: Panel, folds: Folds, plan: Plan) -> tuple[Folds, Plan]:
    """On one thread, like the batches, so that no last bit depends on the machine's cores."""
    context, training = plan.context, plan.training
    model, earlier_models = learnt_models(folds, plan.model, context, training)
    plan = replace(plan, model=model, earlier_models=earlier_models)
    if training.settings.pool and len(folds) > 1:
        folds = replace(folds, siblings=fit_siblings(folds, plan.model_at, context))
        plan = replace(plan, has_siblings=any(folds.siblings.flat))
    # Without backtests the pooled network could earn no weight.
    if earlier_models and suits_the_pooled_network(panel, training.settings):
        earlier_network, network = fit_networks(context, folds, plan.horizon, training.seed) or (None, None)
        plan = replace(plan, network=network, earlier_network=earlier_network)
    return folds, plan
