"""Fitting a batch of series, and forecasting it from every origin."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from iigatorch.core.monitor import Tensors
from iigatorch.forecasting.combine.backtests import (
    are_telling,
    backtest_errors,
    errors_by_period,
    mase_scales,
    needed_factors,
    standardised_errors,
)
from iigatorch.forecasting.combine.forecast import Fitted, Forecast
from iigatorch.forecasting.combine.ranges import limited
from iigatorch.forecasting.combine.simple_methods import SIMPLE_METHODS, SimpleMethods
from iigatorch.forecasting.combine.weights import NETWORK, PER_SERIES, SIBLINGS
from iigatorch.forecasting.data.folds import Chosen, Folds
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.models.states import mapped, rows_of
from iigatorch.reporting.curves import held

# The weights come from all batches together. A batch measures its ranges at even ones.
_EVEN_WEIGHTS = dict.fromkeys((SIBLINGS, NETWORK), np.full(2, 0.5))


@dataclass(frozen=True)
class Real:
    """What each series' last origin leaves."""

    state: Any
    curves: dict[str, np.ndarray]
    """The members' median loss, by stage."""
    effects: Float[np.ndarray, "series drivers 3"]
    are_skewed: Bool[np.ndarray, " series"]
    points: dict[str, Float[np.ndarray, "series reach"]]
    deviations: Float[np.ndarray, "series reach"]
    """These two are with the drivers unknown."""


@dataclass(frozen=True)
class Backtests:
    """What the earlier origins leave. There is one case if no driver can be unknown. NaN stands for no forecast."""

    points: dict[str, Float[np.ndarray, "series cases backtests ahead"]]
    deviations: Float[np.ndarray, "series backtests ahead"]
    actual: Float[np.ndarray, "series backtests ahead"]
    scales: Float[np.ndarray, "series backtests"]
    are_means: Bool[np.ndarray, "series backtests"]
    are_rounded: Bool[np.ndarray, "series backtests"]
    simple_errors: Float[np.ndarray, "series cases methods metrics"]
    needed_factors: Float[np.ndarray, "series cases"]
    recent_errors: Float[np.ndarray, "series cases periods"]


@dataclass(frozen=True)
class BatchResult:
    real: Real
    backtests: Backtests


@torch.no_grad()
def fit_batch(folds: Folds, plan: Plan) -> BatchResult:
    parts = _fitted(folds, plan)
    _, real, curves = next(parts)
    sheet = _ScoreSheet(folds, plan, real.windows)
    for chosen, fitted, _ in parts:
        sheet.add(chosen, fitted)
    return BatchResult(_real(real, curves, folds, plan), sheet.scored())


def _fitted(folds: Folds, plan: Plan) -> Iterator[tuple[Chosen, Fitted, Tensors]]:
    """The real folds with their models and loss curves, and then the backtests of each model."""
    settings, context = plan.training.settings, plan.context
    for model, chosen in plan.by_model(folds):
        windows = folds.windows(chosen)
        state, curves = model.fit(context, windows, plan.training)
        for network, part in ((plan.network, ~folds.are_backtests), (plan.earlier_network, folds.are_backtests)):
            if len(rows := np.flatnonzero(part[chosen])):
                fitted = Fitted(
                    model, rows_of(state, rows), network, windows.take(rows), context, settings, plan.can_be_unknown
                )
                yield chosen & part, fitted, rows_of(curves, rows)


def _forecast_blind(fitted: Fitted, drivers: np.ndarray, reach: np.ndarray) -> Forecast:
    """With the drivers unknown. It judges the skew, so that no plan decides what kind of number a forecast is."""
    return Forecast(fitted, np.where(fitted.can_be_unknown, np.nan, drivers), _EVEN_WEIGHTS, reach=reach)


def _restored(forecast: Forecast, names: list[str]) -> dict[str, Float[np.ndarray, "windows horizon"]]:
    nothing = np.full(forecast.given.shape[:2], np.nan)
    return {name: forecast.rule.restorer.points(forecast.points.get(name, nothing)) for name in names}


def _deviations(forecast: Forecast) -> Float[np.ndarray, "windows horizon"]:
    return forecast.rule.restorer.points(forecast.mixture.half_widths(1.0).mean(dim=0).cpu().numpy())


def _model_names(plan: Plan) -> list[str]:
    return [PER_SERIES, *[SIBLINGS] * plan.has_siblings, *[NETWORK] * (plan.network is not None)]


def _effects(fitted: Fitted) -> Float[np.ndarray, "windows drivers 3"]:
    if not fitted.windows.drivers.shape[2]:
        return np.empty((len(fitted.windows), 0, 3))
    return fitted.model.effects(fitted.conditioned, fitted.histories).cpu().numpy()


def _real(fitted: Fitted, curves: Tensors, folds: Folds, plan: Plan) -> Real:
    windows = fitted.windows
    forecast = _forecast_blind(fitted, folds.planned, np.full(len(windows), plan.horizon))
    return Real(
        state=mapped(fitted.state, lambda tensor: tensor.cpu().clone()),
        curves={
            stage: np.median(held(curve.flatten(0, 1)).reshape(curve.shape), axis=1).astype(np.float32)
            for stage, curve in curves.items()
        },
        effects=_effects(fitted),
        are_skewed=forecast.rule.are_skewed,
        points=_restored(forecast, _model_names(plan)),
        deviations=_deviations(forecast),
    )


class _ScoreSheet:
    """A batch's backtests as arrays of series and origins, filled in a model at a time."""

    def __init__(self, folds: Folds, plan: Plan, wholes: Windows) -> None:
        """`wholes` are the real windows."""
        self._folds, self._plan, self._wholes = folds, plan, wholes
        series, backtests = folds.ends[:, :-1].shape
        ahead, cases = folds.ahead.max(), 1 + plan.can_be_unknown.any()
        by_case = series, cases, backtests, ahead
        self._points = {name: np.full(by_case, np.nan) for name in _model_names(plan)}
        self._simple = np.full((len(SIMPLE_METHODS), *by_case), np.nan)
        self._errors = np.full(by_case, np.nan)
        self._deviations, self._actual = np.full((2, series, backtests, ahead), np.nan)
        self._scales = np.full((series, backtests), np.nan)
        self._are_means, self._are_rounded = np.zeros((2, series, backtests), dtype=bool)

    def add(self, chosen: Chosen, fitted: Fitted) -> None:
        folds, windows, season = self._folds, fitted.windows, fitted.model.season_length
        owners, columns = np.nonzero(chosen)
        following = folds.following(chosen)
        actual, drivers = following[..., 0], following[..., 1:]
        steps = slice(actual.shape[1])
        blind = _forecast_blind(fitted, drivers, folds.ahead[owners])
        cases = [blind]
        if fitted.can_be_unknown.any():
            cases.insert(0, Forecast(fitted, drivers, _EVEN_WEIGHTS, are_skewed=blind.rule.are_skewed))

        is_ahead = np.arange(actual.shape[1]) < folds.ahead[owners, None]
        is_telling = are_telling(windows, self._wholes, owners, actual.shape[1])
        knows_too_much = folds.origins[chosen] < max(self._plan.earlier_models)
        simple = SimpleMethods(windows, season)
        for case, forecast in enumerate(cases):
            for name, points in _restored(forecast, list(self._points)).items():
                counts = is_ahead & ~(knows_too_much[:, None] & (name == NETWORK))
                self._points[name][owners, case, columns, steps] = np.where(counts, points, np.nan)
            self._errors[owners, case, columns, steps] = np.where(
                is_telling, standardised_errors(forecast, actual), np.nan
            )
            by_method = limited(simple.predict(forecast.drivers.values.cpu().numpy()), fitted.settings.limits)
            self._simple[:, owners, case, columns, steps] = by_method.swapaxes(0, 1)
        self._deviations[owners, columns, steps] = _deviations(blind)
        self._actual[owners, columns, steps] = actual
        self._scales[owners, columns] = mase_scales(windows.recorded, windows.lengths, season)
        self._are_means[owners, columns] = blind.rule.are_means
        self._are_rounded[owners, columns] = blind.rule.are_rounded

    def scored(self) -> Backtests:
        folds, freedom = self._folds, self._plan.context.rules.ranges.degrees_of_freedom
        errors = self._errors.swapaxes(0, 1)
        simple = [
            [backtest_errors(self._actual, case, self._scales) for case in own] for own in self._simple.swapaxes(1, 2)
        ]
        return Backtests(
            self._points,
            self._deviations,
            self._actual,
            self._scales,
            self._are_means,
            self._are_rounded,
            simple_errors=np.transpose(simple, (2, 1, 0, 3)),
            needed_factors=np.stack([needed_factors(case, freedom) for case in errors], axis=1),
            recent_errors=np.stack(
                [errors_by_period(case, folds.periods_back) for case in errors], 1, dtype=np.float32
            ),
        )
