"""Scoring backtests: their errors, and how wide they show that the ranges must be."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.combine.forecast import Forecast
from iigatorch.forecasting.combine.weights import LARGEST_ERROR, ByStep
from iigatorch.forecasting.data.windows import Rows, Windows

BACKTEST_METRICS = ("mae", "mape", "rmse", "mase")
# The factor that most series need, and the number of backtests that it counts for.
_TYPICAL_FACTOR, _TYPICAL_WEIGHT = 0.79, 6
# With so many backtests, a table's other series have half the say in what is typical.
_TELLING_BACKTESTS = 60


def mase_scales(recorded: Float[np.ndarray, "windows periods"], lengths: np.ndarray, season: int) -> np.ndarray:
    """The mean error of repeating the last season within each history, or the last value in a short one."""
    found = np.full(len(lengths), np.nan)
    lags = np.where(lengths >= 2 * season, season, 1)
    for lag in np.unique(lags):
        misses = np.abs(recorded[lags == lag, lag:] - recorded[lags == lag, :-lag])
        sums = np.nansum(misses, axis=1)
        found[lags == lag] = sums / np.where(sums > 0, np.isfinite(misses).sum(axis=1), np.nan)
    return found


def backtest_errors(
    actual: ByStep, forecasts: ByStep, scales: Float[np.ndarray, "series backtests"]
) -> Float[np.ndarray, "series metrics"]:
    """In the order of BACKTEST_METRICS, over the periods whose value is known."""
    is_known = np.isfinite(actual)
    misses = np.abs(forecasts - actual)

    def mean(values: ByStep) -> Float[np.ndarray, " series"]:
        return values.sum(axis=(1, 2), where=is_known) / is_known.sum(axis=(1, 2))

    with np.errstate(divide="ignore", invalid="ignore"):
        relative = misses / np.abs(np.where(actual == 0, np.nan, actual))
        return np.column_stack(
            [mean(misses), mean(relative), np.sqrt(mean(misses**2)), mean(misses / scales[..., None])]
        )


def are_telling(backtests: Windows, wholes: Windows, owners: Rows, ahead: int) -> Bool[np.ndarray, "windows ahead"]:
    """Whether a miss says how wide the usual range must be. `owners` are the backtests' rows among the whole series.

    Not if the backtest started within a doubtful shift, nor at an outlier, nor once a new shift has come.
    """
    periods = backtests.lengths[:, None] + np.arange(ahead)
    found = np.isfinite(wholes.target[owners[:, None], periods.clip(max=wholes.target.shape[1] - 1)])
    for whole, anomalies in wholes.anomalous:
        for shift in (shift for shift in anomalies.shifts if shift.is_notable):
            rows = (owners == whole) & (backtests.lengths <= shift.start)
            found[rows] &= periods[rows] < shift.start
    for row, anomalies in backtests.anomalous:
        found[row] &= not any(shift.is_doubtful for shift in anomalies.shifts)
    return found


def standardised_errors(
    forecast: Forecast, actual: Float[np.ndarray, "windows ahead"]
) -> Float[np.ndarray, "windows ahead"]:
    """In units of the mixture's own deviation on that side."""
    restored = forecast.rule.restorer.points
    centre = forecast.mixture.point.cpu().numpy()
    below, above = (
        restored(centre + side) - restored(centre) for side in forecast.mixture.half_widths(1.0).cpu().numpy()
    )
    misses = actual - restored(centre)
    with np.errstate(over="ignore"):
        errors = misses / np.maximum(np.where(misses > 0, above, below), np.finfo(float).tiny)
    # An off-season or an ended item has no range to scale.
    return np.where(above == 0, np.nan, errors)


def needed_factors(errors: ByStep, freedom: float) -> Float[np.ndarray, " series"]:
    """On the model's own deviations, for Student's t to have the backtests' mean absolute error. NaN without any."""
    mean_absolute = math.sqrt(freedom / math.pi) * math.gamma(freedom / 2 - 0.5) / math.gamma(freedom / 2)
    sums = np.nansum(np.abs(errors).clip(max=LARGEST_ERROR), axis=(1, 2))
    with np.errstate(invalid="ignore"):
        return sums / (~np.isnan(errors)).sum(axis=(1, 2)) / mean_absolute


def calibration(
    needed: Float[np.ndarray, "series cases"], backtests: Int[np.ndarray, " series"], pool: bool
) -> Float[np.ndarray, "series cases"]:
    """A handful of overlapping backtests is little evidence, so a series' own factor is averaged with a typical one.

    In a pool, that is the factor of the other series, as far as they have backtests.
    """
    evidence = backtests[:, None] * np.isfinite(needed)
    sums = evidence * np.nan_to_num(needed)
    others = pool * (evidence.sum(axis=0) - evidence)
    their_factor = (sums.sum(axis=0) - sums) / others.clip(min=1)
    say = others / (others + _TELLING_BACKTESTS)
    typical = _TYPICAL_FACTOR + say * (their_factor - _TYPICAL_FACTOR)
    weight = _TYPICAL_WEIGHT * (1 + say)
    return (weight * typical + sums) / (weight + evidence)


def errors_by_period(
    errors: ByStep, periods_back: Int[np.ndarray, "series backtests"]
) -> Float[np.ndarray, "series periods"]:
    """The mean of the backtests that forecast each period, latest first. NaN where none did."""
    shape = len(errors), periods_back.max(initial=0)
    rows, backtests, steps = np.nonzero(~np.isnan(errors))
    cells = rows * shape[1] + periods_back[rows, backtests] - 1 - steps
    sums = np.bincount(cells, errors[rows, backtests, steps].clip(-LARGEST_ERROR, LARGEST_ERROR), math.prod(shape))
    with np.errstate(invalid="ignore"):
        return (sums / np.bincount(cells, minlength=len(sums))).reshape(shape)
