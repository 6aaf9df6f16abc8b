"""Forecasting the table's total directly too, and moving the series towards it.

Sums are smoother than their parts and show what the parts' noise hides, while the parts know their own seasons.
With d the direct forecast and fᵢ the series', trace minimisation (MinT; Wickramasuriya, Athanasopoulos and
Hyndman, 2019) gives

    fᵢ ← fᵢ + w·(d − Σf)·cᵢ/Σc,        cᵢ = Σⱼ Cov(eᵢ, eⱼ) = sᵢ·(ρ·Σs + (1 − ρ)·sᵢ)

where w weighs the two forecasts of the total, sᵢ is the deviation of a series' error, and ρ the errors' mean
correlation in the backtests. So a small series is left alone unless it errs with the others.

The moves are worked out once and kept as factors, so a series' forecast does not depend on which others are asked for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.features.encoding import Encoding
from iigatorch.forecasting.data.ledger import Ledger
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.forecasting.state import ForecastState, Reconciliation
from iigatorch.forecasting.totals.dependence import factor_loadings
from iigatorch.forecasting.totals.tables import odd_excess, total_history

# w. On the benchmarks' tables the direct forecast was usually the better one.
_DIRECT_WEIGHT = 0.75
# No series is moved by more than this factor.
_LARGEST_FACTOR = 2.0
# If a launch, a shift or odd periods have lately changed the total by this share, only the series' forecasts know why.
_MOST_CHANGE = 0.05
_FEWEST_PERIODS = 12


def reconciled(
    state: ForecastState, fit: Callable[[Panel], ForecastState], device: torch.device, monitor: Monitor
) -> ForecastState:
    panel = state.panel
    if not _has_a_total(panel, state.settings):
        return state
    ledger = state.ledger(None, state.horizon, say=lambda message: None)
    history = total_history(ledger)[ledger.starts.min() :]
    if len(ledger.series) < 2 or np.isfinite(history).sum() < _FEWEST_PERIODS or not _is_like_for_like(state, ledger):
        return state
    total = fit(_total_panel(ledger, history))
    (direct,), _ = _forecasts(total, total.ledger(None, None), device, UNWATCHED)
    points, deviations = _forecasts(state, ledger, device, monitor)
    loadings = factor_loadings(state, ledger, drivers_known=True)
    moves = _DIRECT_WEIGHT * (direct - points.sum(axis=0)) * shares(deviations * (points > 0), _correlation(loadings))
    factors = np.ones((len(panel), points.shape[1]), dtype=np.float32)
    factors[ledger.series] = 1 + np.divide(moves, points, out=np.zeros_like(moves), where=points > 0)
    first = float(ledger.ordinals[ledger.ends.min()])
    found = Reconciliation(total, ledger.series, first, factors.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
    return replace(state, reconciliation=found)


def shares(deviations: Float[np.ndarray, "series periods"], correlation: float) -> Float[np.ndarray, "series periods"]:
    """cᵢ/Σc"""
    units = deviations / deviations.sum(axis=0).clip(min=np.finfo(float).tiny)
    covariances = units * (correlation + (1 - correlation) * units)
    return covariances / covariances.sum(axis=0).clip(min=np.finfo(float).tiny)


def _correlation(loadings: Float[np.ndarray, "series factors"]) -> float:
    """The mean of B·Bᵀ off its diagonal, and at least 0."""
    pairs = np.square(loadings.sum(axis=0)).sum() - np.square(loadings).sum()
    return max(0.0, float(pairs) / (len(loadings) * (len(loadings) - 1)))


def _has_a_total(panel: Panel, settings: ForecastSettings) -> bool:
    """Medians and rates do not add up, and a sum of mixed signs has no shares. A sum does not know its parts' limits,
    occasions or drivers, and given their mean drivers it did more harm than good."""
    is_wanted = len(panel) > 1 and settings.pool and settings.backtests and settings.point != "median"
    is_plain = not panel.is_rate and settings.limits == (-np.inf, np.inf) and not panel.can_be_unknown.any()
    is_plain &= not panel.occasions.differ_by_series
    return bool(is_wanted and is_plain and not (panel.values[:, 0] < 0).any())


def _is_like_for_like(state: ForecastState, ledger: Ledger) -> bool:
    """Over the last season, or as far back as the horizon reaches ahead. A shared shift is the total's too."""
    panel, end = state.panel, ledger.ends.min()
    since = max(0, end - max(state.horizon, state.model.season_length))
    recent, counts = ledger.actual[:, since:end].sum(axis=1), ledger.occurrences[:, since:end].sum(axis=1)
    levels = recent / counts.clip(min=1)
    changes = np.bincount(ledger.starts, levels, len(ledger.ordinals))
    start_of = dict(zip(ledger.series.tolist(), ledger.starts.tolist(), strict=True))
    for index, shift in state.upsets.all_shifts():
        if index in start_of and shift.is_notable and not shift.is_shared:
            changes[start_of[index] + shift.start] += shift.size(panel[index].target) * (-1 if shift.is_fall else 1)
    columns, excess = odd_excess(state, ledger)
    discounted = excess[columns >= since].sum() / (end - since)
    return bool((np.abs(np.r_[changes[since + 1 :], discounted]) < _MOST_CHANGE * levels.sum()).all())


def _total_panel(ledger: Ledger, history: Float[np.ndarray, " periods"]) -> Panel:
    """One series, whose plan runs to the ledger's end."""
    panel, ordinals = ledger.panel, ledger.ordinals[ledger.starts.min() :]
    target = np.r_[history, np.full(len(ordinals) - len(history), np.nan)]
    return replace(
        panel,
        series_names=(),
        encoding=Encoding(()),
        derived={},
        keys=((),),
        is_named_total=np.zeros(1, dtype=bool),
        values=target[:, None],
        extents=np.array([[0, len(history), len(ordinals)]]),
        next_ordinals=ordinals[[len(history)]],
        closed=None,
        failures={},
    )


def _forecasts(
    state: ForecastState, ledger: Ledger, device: torch.device, monitor: Monitor
) -> Float[np.ndarray, "2 series future"]:
    """The forecasts and their deviations, in the ledger's columns from its earliest end on.

    A period that a series has already had counts with its value, and without a deviation.
    """
    future = np.arange(ledger.ends.min(), len(ledger.ordinals))
    found = np.stack([ledger.actual[:, future], np.zeros((len(ledger.series), len(future)))])

    def take(batch: Distribution) -> None:
        series, own = list(batch.requests), np.stack([batch.point, batch.deviation])
        found[:, np.searchsorted(ledger.series, series)] += ledger.aligned(series, own, future)

    list(by_batch(take, state, state.context(device), ledger.requests, monitor, "reconciling"))
    return found
