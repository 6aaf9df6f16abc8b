"""Fitting a panel, from top to bottom."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.monitor import Monitor
from iigatorch.core.workers import run_all
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.shared import Pooling
from iigatorch.forecasting.fit.backtest import backtest
from iigatorch.forecasting.fit.cases import Case, Plan, cases_of
from iigatorch.forecasting.fit.clean import clean, odd_periods
from iigatorch.forecasting.fit.pool import pool
from iigatorch.forecasting.fit.train import train
from iigatorch.forecasting.fit.weigh import weigh
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.states import combined, mapped, stacked
from iigatorch.forecasting.state import SeriesFits

Outliers = Float[np.ndarray, "outliers 3"]


def fit_panel(
    panel: Panel, plan: Plan, ray_address: str | None, monitor: Monitor
) -> tuple[SeriesFits, Outliers, Pooling | None]:
    """Pooling needs the whole table. The rest takes a batch of series at a time, in this process or as a Ray task."""
    cases = pool(cases_of(panel, plan), plan)

    histories_each, context = 1 + plan.training.settings.backtests, plan.context
    places = batches(
        plan.model, panel.lengths.tolist(), panel.driver_columns, histories_each, context.rules.batch_elements
    )
    calls, results = [([cases[place] for place in batch], plan) for batch in places], []
    monitor.begin("batches", len(calls))
    for result in run_all(fit_batch, calls, ray_address, context.device.type == "cuda"):
        results.append(result)
        monitor.advance(len(results), dict)

    order = np.argsort(np.concatenate(places))
    fits = mapped(combined([fits for fits, _ in results], stacked), lambda rows: rows[order])
    outliers = np.concatenate([outliers for _, outliers in results])
    pooling = Pooling.of([case.series.shared for case in cases], panel.extents)
    return fits, outliers[np.argsort(outliers[:, 0], kind="stable")], pooling


@torch.no_grad()
def fit_batch(cases: Sequence[Case], plan: Plan) -> tuple[SeriesFits, Outliers]:
    cases = clean(cases, plan)
    state, effects, curves = train(cases, plan)
    outcomes = backtest(cases, plan)
    results = weigh(outcomes, plan)
    return SeriesFits(state, effects, curves, results), odd_periods(cases)
