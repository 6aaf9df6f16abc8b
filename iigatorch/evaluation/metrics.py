"""Errors of predictions. A metric that is undefined is NaN here, and null in JSON."""

import numpy as np
from jaxtyping import Float, Int

METRICS = ("mape", "rmse", "nse", "mae", "mse", "sse", "r2", "mbe", "rpd")
CLASS_METRICS = ("accuracy", "f1", "log_loss")
HEADLINE_METRICS = ("mape", "rmse", "nse", *CLASS_METRICS)
"""A model has the first three or the last three."""


def errors(actual: Float[np.ndarray, " rows"], predicted: Float[np.ndarray, "*runs rows"]) -> dict[str, np.ndarray]:
    """Each metric for each run. MAPE is a fraction; NSE is Nash-Sutcliffe efficiency, which equals R².

    MBE is the mean of predicted − actual, and RPD the actual values' sample deviation over the RMSE.
    """
    misses = np.abs(predicted - actual)
    sse = np.square(misses).sum(axis=-1)
    undefined = np.full_like(sse, np.nan)
    if not len(actual):
        return dict.fromkeys(METRICS, undefined)
    nse = 1 - sse / np.square(actual - actual.mean()).sum() if np.ptp(actual) else undefined
    rmse = np.sqrt(sse / len(actual))
    return {
        "mape": (misses / np.abs(actual)).mean(axis=-1) if actual.all() else undefined,
        "rmse": rmse,
        "nse": nse,
        "mae": misses.mean(axis=-1),
        "mse": sse / len(actual),
        "sse": sse,
        "r2": nse,
        "mbe": (predicted - actual).mean(axis=-1),
        "rpd": actual.std(ddof=1) / np.where(rmse > 0, rmse, np.nan) if np.ptp(actual) else undefined,
    }


def class_errors(
    actual: Float[np.ndarray, "rows classes"], probabilities: Float[np.ndarray, "*runs rows classes"]
) -> dict[str, np.ndarray]:
    """`actual` is 1 for each row's class. F1 is the plain mean over the classes that occur or are predicted."""
    if not len(actual):
        return dict.fromkeys(CLASS_METRICS, np.full(probabilities.shape[:-2], np.nan))
    predicted = probabilities.argmax(axis=-1)[..., None] == np.arange(actual.shape[1])
    hits = (predicted * actual).sum(axis=-2)
    mentions = predicted.sum(axis=-2) + actual.sum(axis=0)
    of_the_truth = (probabilities * actual).sum(axis=-1)
    return {
        "accuracy": hits.sum(axis=-1) / len(actual),
        "f1": (2 * hits / mentions.clip(min=1)).sum(axis=-1) / (mentions > 0).sum(axis=-1),
        "log_loss": -np.log(of_the_truth.clip(min=np.finfo(float).eps)).mean(axis=-1),
    }


def confusion(
    actual: Float[np.ndarray, "rows classes"], probabilities: Float[np.ndarray, "rows classes"]
) -> Int[np.ndarray, "actual predicted"]:
    return (actual.T @ np.eye(actual.shape[1])[probabilities.argmax(axis=1)]).astype(int)


def scores(actual: Float[np.ndarray, " rows"], predicted: Float[np.ndarray, " rows"]) -> dict[str, float]:
    return {name: float(value) for name, value in errors(actual, predicted).items()}


def spread(values: Float[np.ndarray, " runs"]) -> dict[str, float]:
    deviation = float(values.std(ddof=1)) if len(values) > 1 else np.nan
    return {"mean": float(values.mean()), "std": deviation, "min": float(values.min()), "max": float(values.max())}
