"""Weighing what the backtests showed: the pooled network's share, the errors, and how wide the ranges must be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.evaluation.metrics import errors
from iigatorch.forecasting.fit.backtest import Outcome
from iigatorch.forecasting.fit.cases import Plan
from iigatorch.forecasting.fit.simple_methods import SIMPLE_METHODS
from iigatorch.forecasting.models.states import combined, stacked
from iigatorch.forecasting.predict.point import finished
from iigatorch.forecasting.state import BacktestResults

BACKTEST_METRICS = ("mae", "mape", "rmse", "mase")
# The factor that most series need, and the number of backtests that it counts for.
_TYPICAL_FACTOR, _TYPICAL_WEIGHT = 0.79, 6
# One freak period must not decide the ranges, or the weights.
_LARGEST_ERROR = 6
# Before any evidence, these weights of the pooled network are equally likely.
_WEIGHTS = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Evidence:
    """What each series' backtests leave for the whole table to weigh."""

    results: BacktestResults
    """With the per-series model's own forecasts, and so far only the simple methods' errors."""
    corrections: Float[np.ndarray, "series cases backtests ahead"]
    actual: Float[np.ndarray, "series backtests ahead"]
    origins: Int[np.ndarray, "series backtests"]
    scales: Float[np.ndarray, "series backtests"]
    """Of MASE."""
    are_means: Bool[np.ndarray, "series backtests"]
    are_rounded: Bool[np.ndarray, "series backtests"]


def evidence_of(outcomes: Sequence[Sequence[Outcome]], plan: Plan) -> Evidence:
    return combined([_of_one_series(own, plan) for own in outcomes], stacked)


def weigh(evidence: Evidence, plan: Plan) -> tuple[BacktestResults, Float[np.ndarray, " cases"]]:
    """The results, and the pooled network's weight. A backtest gives it the weight that it had earned by then."""
    results, forecasts, weights = evidence.results, evidence.results.forecasts.copy(), np.zeros(2)
    for case in range(2 if plan.network else 0):
        by_period = earned_weights(evidence, case)
        forecasts[:, case] += by_period[evidence.origins][..., None] * evidence.corrections[:, case]
        weights[case] = by_period[-1]
    forecasts = finished(forecasts, evidence.are_rounded[:, None, :, None], plan.training.settings.limits)
    found = results.errors.copy()
    for row, own in enumerate(forecasts):
        found[row, :, 0] = backtest_errors(evidence.actual[row], own, evidence.scales[row])
    return replace(results, forecasts=forecasts, errors=found), weights


def earned_weights(evidence: Evidence, case: int) -> Float[np.ndarray, " periods"]:
    """For each number of the table's periods, the mean of the network's weight w given the backtests' errors in them.

        p(w) ∝ exp(−√n·L(w)/min L)

    L is the loss of all series, each in its MASE scale: absolute for a median and squared for a mean. The n pairs of a
    series and a period err together, so they count as √n.
    """
    with np.errstate(invalid="ignore"):
        misses = (evidence.actual - evidence.results.forecasts[:, case]) / evidence.scales[..., None]
        moves = evidence.corrections[:, case] / evidence.scales[..., None]
    rows, backtests, steps = np.nonzero(np.isfinite(misses) & (moves != 0))
    periods, are_means = evidence.origins[rows, backtests] + steps, evidence.are_means[rows, backtests]
    misses, moves = misses[rows, backtests, steps], moves[rows, backtests, steps]
    size = evidence.origins.max() + evidence.actual.shape[2] + 1

    def summed(values: np.ndarray | None, periods: np.ndarray) -> Float[np.ndarray, " periods"]:
        return np.bincount(periods + 1, values, size).cumsum()

    def loss(weight: float) -> Float[np.ndarray, " periods"]:
        error = np.abs(misses - weight * moves).clip(max=_LARGEST_ERROR)
        return summed(np.where(are_means, error**2 / 2, error), periods)

    losses, count = (
        np.stack([loss(weight) for weight in _WEIGHTS]),
        summed(None, np.unique(rows * size + periods) % size),
    )
    least = losses.min(axis=0)
    odds = np.exp(-np.sqrt(count) * np.divide(losses - least, least, out=np.zeros_like(losses), where=least > 0))
    return _WEIGHTS @ odds / odds.sum(axis=0)


def _of_one_series(outcomes: Sequence[Outcome], plan: Plan) -> Evidence:
    backtests = [outcome.backtest for outcome in outcomes]
    count, ahead = len(backtests), len(backtests[0].actual) if backtests else 0
    by_case = [outcome.attempts[case] for case in range(2) for outcome in outcomes]
    forecasts = np.reshape([one.forecasts for one in by_case], (2, count, 1 + len(SIMPLE_METHODS), ahead))
    standardised = np.reshape([one.standardised_errors for one in by_case], (2, count, ahead))
    actual = np.reshape([one.actual for one in backtests], (count, ahead))
    scales = np.array([mase_scale(one.past.recorded, one.model.season_length) for one in backtests])
    periods_back = np.array([one.periods_back for one in backtests], dtype=np.int64)
    freedom = plan.context.rules.ranges.degrees_of_freedom
    results = BacktestResults(
        count=np.array([count]),
        ahead=np.array([ahead]),
        periods_back=periods_back[None],
        forecasts=forecasts[None, :, :, 0],
        errors=backtest_errors(actual, forecasts.swapaxes(1, 2), scales)[None],
        calibration=np.array([[calibration(case, freedom) for case in standardised]]),
        recent_errors=_errors_by_period(standardised, periods_back)[None].astype(np.float32),
    )
    return Evidence(
        results,
        corrections=np.reshape([one.correction for one in by_case], (1, 2, count, ahead)),
        actual=actual[None],
        origins=np.array([[one.origin for one in backtests]], dtype=np.int64),
        scales=scales[None],
        are_means=np.array([[outcome.is_mean for outcome in outcomes]], dtype=bool),
        are_rounded=np.array([[outcome.is_rounded for outcome in outcomes]], dtype=bool),
    )


def calibration(standardised_errors: Float[np.ndarray, "origins horizon"], degrees_of_freedom: float) -> float:
    """The factor on the model's own deviations at which Student's t has the backtests' mean absolute error.

    A handful of overlapping backtests is little evidence, so theirs is averaged with a typical one.
    """
    known = standardised_errors[~np.isnan(standardised_errors)]
    if not len(known):
        return _TYPICAL_FACTOR
    half = degrees_of_freedom / 2
    mean_absolute = math.sqrt(degrees_of_freedom / math.pi) * math.gamma(half - 0.5) / math.gamma(half)
    observed = np.minimum(np.abs(known), _LARGEST_ERROR).mean() / mean_absolute
    return float(np.average([_TYPICAL_FACTOR, observed], weights=[_TYPICAL_WEIGHT, len(standardised_errors)]))


def mase_scale(history: Float[np.ndarray, " periods"], season_length: int) -> float:
    """The mean error of repeating the last season within the history, or the last value in a short one."""
    lag = season_length if len(history) >= 2 * season_length else 1
    misses = np.abs(history[lag:] - history[:-lag])
    misses = misses[np.isfinite(misses)]
    return float(misses.mean()) if misses.any() else np.nan


def backtest_errors(
    actual: Float[np.ndarray, "origins horizon"],
    forecasts: Float[np.ndarray, "*methods origins horizon"],
    scales: Float[np.ndarray, " origins"],
) -> Float[np.ndarray, "*methods metrics"]:
    """In the order of BACKTEST_METRICS, over the periods whose value is known."""
    known = np.isfinite(actual)
    found = errors(actual[known], forecasts[..., known])
    scales = np.broadcast_to(scales[:, None], actual.shape)[known]
    found["mase"] = errors(actual[known] / scales, forecasts[..., known] / scales)["mae"]
    return np.stack([found[name] for name in BACKTEST_METRICS], axis=-1)


def _errors_by_period(
    standardised_errors: Float[np.ndarray, "cases backtests ahead"], periods_back: Int[np.ndarray, " backtests"]
) -> Float[np.ndarray, "cases periods"]:
    """The mean of the backtests that forecast each period, latest first. NaN where none did."""
    sums, counts = np.zeros((2, 2, periods_back.max(initial=0)))
    for own, back in zip(standardised_errors.swapaxes(0, 1), periods_back, strict=True):
        from_the_end = back - 1 - np.arange(own.shape[1])
        sums[:, from_the_end] += np.nan_to_num(own.clip(-_LARGEST_ERROR, _LARGEST_ERROR))
        counts[:, from_the_end] += ~np.isnan(own)
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
