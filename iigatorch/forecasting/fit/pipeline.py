"""Fitting a panel, from top to bottom."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from iigatorch.core.devices import limited_threads
from iigatorch.core.monitor import Monitor
from iigatorch.forecasting.data.lifts import AllLifts
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.shared import Pooling
from iigatorch.forecasting.data.upsets import AllUpsets
from iigatorch.forecasting.fit.backtest import backtest
from iigatorch.forecasting.fit.batch_work import BatchResult, in_batches
from iigatorch.forecasting.fit.cases import Case, Plan, cases_of
from iigatorch.forecasting.fit.clean import clean, without_upsets
from iigatorch.forecasting.fit.lift import lift
from iigatorch.forecasting.fit.pool import pool
from iigatorch.forecasting.fit.share import pooled_networks, share
from iigatorch.forecasting.fit.train import train
from iigatorch.forecasting.fit.weigh import evidence_of, weigh
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.state import Blend, SeriesFits


class Fitted(NamedTuple):
    model: Model
    fits: SeriesFits
    upsets: AllUpsets
    pooling: Pooling | None
    blend: Blend | None
    lifts: AllLifts | None


@torch.no_grad()
def fit_panel(panel: Panel, plan: Plan, ray_address: str | None, monitor: Monitor) -> Fitted:
    cases = clean(lift(cases_of(panel, plan), plan), plan, monitor)
    # On one thread, like the batches, so that no last bit depends on the machine's cores.
    with limited_threads(1):
        cases = share(cases, plan)
        cases = pool(cases, plan)
        plan, network = pooled_networks(panel, cases, replace(plan, model=cases[0].model))
    found = in_batches(fit_batch, cases, plan, ray_address, monitor)
    results, weights = weigh(found.evidence, plan)
    return Fitted(
        plan.model,
        SeriesFits(found.state, found.effects, found.curves, results, found.are_skewed),
        AllUpsets.of([case.series.upsets for case in cases]),
        Pooling.of([case.series.shared for case in cases], panel.extents),
        Blend(network, weights) if network else None,
        AllLifts.of([case.series.lifts for case in cases]),
    )


@torch.no_grad()
def fit_batch(cases: Sequence[Case], plan: Plan) -> BatchResult:
    cases = without_upsets(cases)
    state, effects, curves, are_skewed = train(cases, plan)
    outcomes = backtest(cases, plan)
    return BatchResult(state, effects, curves, are_skewed, evidence_of(outcomes, plan))
