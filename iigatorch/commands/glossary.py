"""What each metric means, in a phrase, and how it is shown."""

import math
from collections.abc import Iterable

from iigatorch.core.formats import number, percent, plus_minus

HALVED = "The search's loss E is half the mean squared error, so it is half the training loss of the same weights."
_MEANINGS = {
    "mae": "the average miss",
    "mape": "the average miss as a share of the actual value",
    "rmse": "like the average miss, but large misses count more",
    "mse": "the mean of the squared misses",
    "sse": "the sum of the squared misses",
    "mase": "the average miss over that of repeating the last season, or value, within the history",
    "nse": "1 for a perfect fit, and 0 for one no better than the mean",
    "r2": "the same as NSE",
    "mbe": "the mean bias, positive if the predictions are too high",
    "rpd": "the deviation of the actual values over the RMSE",
    "accuracy": "the share of rows whose class is predicted rightly",
    "f1": "from 0 to 1, and high only if every class, even a rare one, is both found and seldom claimed wrongly",
    "log_loss": "lower the more probability the true class was given",
}
_TITLES = {"r2": "R²", "accuracy": "Accuracy", "log_loss": "Log loss"}


def title_of(metric: str) -> str:
    return _TITLES.get(metric, metric.upper())


def shown_metric(metric: str, mean: float, deviation: float | None = None) -> str:
    """Shares are in percent."""
    if metric in ("mape", "accuracy"):
        return percent(mean) + ("" if deviation is None or math.isnan(deviation) else f" ± {percent(deviation)}")
    return number(mean) if deviation is None else plus_minus(mean, deviation)


def glossary(metrics: Iterable[str]) -> str:
    return " ".join(f"{title_of(name)} is {_MEANINGS[name]}." for name in metrics)
