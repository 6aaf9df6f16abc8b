"""The combiner. Each model in turn takes a share of the forecast that those before it have made,

    forecast ← forecast + w·(model's − forecast)

and w is the mean of its posterior given the backtests:

    p(w) ∝ exp(lean·w − √n·L(w)/min L)

L is the loss of all series, each in its MASE scale: absolute for a median and squared for a mean. The n pairs of a
series and a period err together, so they count as √n. A backtest gets the weight that was earned before its origin.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

PER_SERIES, SIBLINGS, NETWORK, TOTAL = "per-series", "siblings", "pooled network", "total"
"""The models, in the order in which they are combined. The last is the others, reconciled with the table's total. Each
level that has direct forecasts comes before it, under a name of its own and with the total's prior."""
Weights = dict[str, Float[np.ndarray, " cases"]]
"""The w of each model after the first. The two cases are: future drivers known, and not known."""
ByStep = Float[np.ndarray, "series backtests ahead"]
LARGEST_ERROR = 6
"""In scales or deviations. One freak period must not decide the weights, or the ranges."""
_GRID = np.linspace(0, 1, 9)
_LEANS = {SIBLINGS: (0.0, 0.0), NETWORK: (3.0, 3.0), TOTAL: (-10.0, 3.0)}
"""The prior's, in the two cases. Before any backtest, 0 gives a weight of a half, 3 of 0.77, and −10 of 0.05. The total
knows no drivers, so it must earn its say in a forecast that does."""
# A table that holds the horizon fewer times has little to teach the network, which then starts at even odds.
_FEWEST_HORIZONS = 25


class Outcomes(NamedTuple):
    """What the backtests are judged by."""

    actual: ByStep
    origins: Int[np.ndarray, "series backtests"]
    """In periods of the table."""
    scales: Float[np.ndarray, "series backtests"]
    """Of MASE."""
    are_means: Bool[np.ndarray, "series backtests"]


def combined(points: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """Where a model's forecast is NaN, it has no weight."""
    forecast = points[PER_SERIES]
    for name in (SIBLINGS, NETWORK):
        if name in points:
            forecast = moved_towards(forecast, points[name], weights[name])
    return forecast


def moved_towards(forecast: np.ndarray, other: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(other), forecast, forecast + weight * (other - forecast))


def leans_of(model: str, horizons: float) -> tuple[float, float]:
    """`horizons` is how often the horizon fits into all the histories. A level leans as the total does."""
    if model == NETWORK and horizons < _FEWEST_HORIZONS:
        return (0.0, 0.0)
    return _LEANS.get(model, _LEANS[TOTAL])


def earned_weights(
    outcomes: Outcomes, forecast: ByStep, other: ByStep, lean: float, periods: int
) -> Float[np.ndarray, " known"]:
    """The weight of the other forecast once 0, 1, … up to `periods` of the table are known."""
    with np.errstate(invalid="ignore"):
        misses = (outcomes.actual - forecast) / outcomes.scales[..., None]
        moves = (other - forecast) / outcomes.scales[..., None]
    counts = np.isfinite(misses) & np.isfinite(moves) & (moves != 0)
    rows, backtests, steps = np.nonzero(counts)
    known_from = outcomes.origins[rows, backtests] + steps + 1
    are_means = outcomes.are_means[rows, backtests]
    misses, moves = misses[counts], moves[counts]

    def loss(weight: float) -> Float[np.ndarray, " known"]:
        error = np.abs(misses - weight * moves).clip(max=LARGEST_ERROR)
        return np.bincount(known_from, np.where(are_means, error**2 / 2, error), periods + 1).cumsum()

    losses = np.array([loss(weight) for weight in _GRID], dtype=float)
    least = losses.min(axis=0)
    excess = np.divide(losses - least, least, out=np.zeros_like(losses), where=least > 0)
    # Backtests overlap, and a period that two of them forecast counts once.
    pairs = np.unique(rows * (periods + 1) + known_from)
    evidence = np.bincount(pairs % (periods + 1), minlength=periods + 1).cumsum()
    odds = np.exp(lean * _GRID[:, None] - np.sqrt(evidence) * excess)
    return _GRID @ odds / odds.sum(axis=0)
