"""Weighing what the backtests showed: the errors beside the simple methods', and how wide the ranges must be."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from iigatorch.evaluation.metrics import errors
from iigatorch.forecasting.fit.backtest import Outcome
from iigatorch.forecasting.fit.cases import Plan
from iigatorch.forecasting.fit.simple_methods import SIMPLE_METHODS
from iigatorch.forecasting.models.states import combined, stacked
from iigatorch.forecasting.state import BacktestResults

BACKTEST_METRICS = ("mae", "mape", "rmse", "mase")
# The factor that most series need, and the number of backtests that it counts for.
_TYPICAL_FACTOR, _TYPICAL_WEIGHT = 0.79, 6
# One freak period must not decide the ranges.
_LARGEST_ERROR = 6


def weigh(outcomes: Sequence[Sequence[Outcome]], plan: Plan) -> BacktestResults:
    return combined([_of_one_series(own, plan) for own in outcomes], stacked)


def _of_one_series(outcomes: Sequence[Outcome], plan: Plan) -> BacktestResults:
    backtests = [outcome.backtest for outcome in outcomes]
    count, ahead = len(backtests), len(backtests[0].actual) if backtests else 0
    actual = np.reshape([one.actual for one in backtests], (count, ahead))
    forecasts = np.reshape([own.forecasts for own in outcomes], (count, 2, 1 + len(SIMPLE_METHODS), ahead))
    standardised = np.reshape([own.standardised_errors for own in outcomes], (count, 2, ahead)).swapaxes(0, 1)
    scales = np.array([mase_scale(one.recorded, plan.model.season_length) for one in backtests])
    freedom = plan.context.rules.ranges.degrees_of_freedom
    return BacktestResults(
        count=np.array([count]),
        ahead=np.array([ahead]),
        periods_back=np.array([[one.periods_back for one in backtests]], dtype=np.int64),
        forecasts=forecasts[None, :, :, 0].swapaxes(1, 2),
        errors=backtest_errors(actual, np.moveaxis(forecasts, 0, 2), scales)[None],
        calibration=np.array([[calibration(case, freedom) for case in standardised]]),
        recent_errors=_errors_by_period(outcomes)[None].astype(np.float32),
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


def _errors_by_period(outcomes: Sequence[Outcome]) -> Float[np.ndarray, "cases periods"]:
    """The mean standardised error of the backtests that forecast each period, latest first. NaN where none did."""
    sums, counts = np.zeros((2, 2, max((outcome.backtest.periods_back for outcome in outcomes), default=0)))
    for outcome in outcomes:
        own = outcome.standardised_errors
        from_the_end = outcome.backtest.periods_back - 1 - np.arange(own.shape[1])
        sums[:, from_the_end] += np.nan_to_num(own.clip(-_LARGEST_ERROR, _LARGEST_ERROR))
        counts[:, from_the_end] += ~np.isnan(own)
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
