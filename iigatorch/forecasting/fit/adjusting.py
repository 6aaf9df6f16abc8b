"""Finding every fold's lifts, responses and anomalies: what the table has in common, and each series' own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from iigatorch.core.devices import limited_threads
from iigatorch.core.monitor import Monitor
from iigatorch.core.workers import run_all_in_processes
from iigatorch.forecasting.adjust.cleaning import Detector, clean
from iigatorch.forecasting.adjust.common import CommonAnomalies, common_anomalies
from iigatorch.forecasting.adjust.lifts.estimation import CommonEffects, lifts_of, teaching_series
from iigatorch.forecasting.adjust.persistence import with_chances
from iigatorch.forecasting.adjust.responses.estimation import fit_responses
from iigatorch.forecasting.adjust.responses.shrinking import Owners
from iigatorch.forecasting.data.folds import ByFold, Folds
from iigatorch.forecasting.data.windows import Rows
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.models.batches import by_length

# A batch's tables have this share of the numbers that one may have in fitting, so that they stay in the cache.
_BATCH_SHARE = 1 / 16


def with_lifts(folds: Folds, plan: Plan, monitor: Monitor) -> Folds:
    columns, season = folds.regressors.columns, plan.model.season_length
    if not columns:
        return folds
    lifts, others = folds.lifts.copy(), np.arange(len(folds))
    common = CommonEffects(folds.usual_origin or 0, np.zeros(len(columns)), np.zeros(len(columns)))
    if plan.training.settings.pool:
        teaching = teaching_series(folds)
        lifts[teaching], common = lifts_of(folds.take(teaching), season, common.origin)
        others = np.setdiff1d(others, teaching)
    for rows, (found, _) in _by_batch(lifts_of, (season, common), folds, others, plan, monitor, "calendar"):
        lifts[rows] = found
    return replace(folds, lifts=lifts)


def with_responses(folds: Folds, plan: Plan, levels: list[Owners], monitor: Monitor) -> Folds:
    """The folds must have their lifts. Where a driver carries over these are found again, since they knew only its
    immediate effect, and would take the low point before a campaign for its approach."""
    if not plan.can_be_unknown.any():
        return folds
    every, responses, pools = np.arange(len(folds)), folds.responses.copy(), plan.training.settings.pool
    monitor.begin("drivers", 0)
    with limited_threads(1):
        for rows in [every] if pools else every[:, None]:
            table = folds.take(rows)
            responses[rows] = fit_responses(table, plan.can_be_unknown, plan.model.season_length, levels * pools)
    folds = replace(folds, responses=responses)
    carried = {basis: basis.longest_half_life > 0 for basis in {own.basis for own in responses.flat if own}}
    if not any(carried.values()):
        return folds
    carries_over = np.reshape([bool(own) and carried[own.basis] for own in responses.flat], responses.shape)
    again = with_lifts(replace(folds, lifts=np.full(responses.shape, None)), plan, monitor)
    return replace(folds, lifts=np.where(carries_over, again.lifts, folds.lifts))


def with_anomalies(folds: Folds, plan: Plan, monitor: Monitor) -> Folds:
    settings, season = plan.training.settings, plan.model.season_length
    if not settings.outliers:
        return folds
    detect = partial(plan.model.propose_anomalies, plan.context)
    common = common_anomalies(folds, season, detect) if settings.pool else {}
    anomalies, episodes = folds.anomalies.copy(), np.full(folds.ends.shape, None)
    every = np.arange(len(folds))
    for rows, found in _by_batch(_cleaned, (season, detect, common), folds, every, plan, monitor, "cleaning"):
        anomalies[rows], episodes[rows] = found
    for origin, ending in folds.by_origin.items():
        for rows in [ending] if settings.pool else ending[:, None]:
            cells = rows, (folds.origins[rows] == origin).argmax(axis=1)
            targets = [one.target[:end] for one, end in zip(folds.series[rows], folds.ends[cells], strict=True)]
            anomalies[cells] = with_chances(targets, anomalies[cells], episodes[cells], folds.calendar)
    return replace(folds, anomalies=anomalies)


@torch.no_grad()
def _cleaned(folds: Folds, season: int, detect: Detector, common: dict[int, CommonAnomalies]) -> tuple[ByFold, ByFold]:
    windows = folds.windows()
    known = windows.anomalies.copy()
    for row, origin in enumerate(folds.origins[folds.exist].tolist()):
        if origin in common:
            known[row] = common[origin].in_history(windows.history(row))
    anomalies, episodes = folds.anomalies.copy(), np.full(folds.ends.shape, None)
    anomalies[folds.exist], episodes[folds.exist] = clean(windows, known, season, detect)
    return anomalies, episodes


def _by_batch(
    work: Callable[..., Any], arguments: tuple, folds: Folds, rows: Rows, plan: Plan, monitor: Monitor, stage: str
) -> list[tuple[Rows, Any]]:
    """The work's result for each batch of these series."""
    if not len(rows):
        return []
    per_period = folds.ends.shape[1] * (1 + len(plan.can_be_unknown))
    most = int(_BATCH_SHARE * plan.context.rules.batch_elements)
    batches = [
        rows[batch] for batch in by_length(folds.lengths[rows].tolist(), lambda length: per_period * length, most)
    ]
    calls = [(folds.take(batch), *arguments) for batch in batches]
    monitor.begin(stage, len(calls))
    found = []
    for result in run_all_in_processes(work, calls, None, plan.context.device.type == "cuda"):
        found.append(result)
        monitor.advance(len(found), dict)
    return list(zip(batches, found, strict=True))
