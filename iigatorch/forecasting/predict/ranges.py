"""From deviations to ranges, also for counts, and the limits that they keep."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.rules import RangeRules

# A history of zeros is given a vanishing scale, which would otherwise show in its forecast.
_NOTHING = 1e-90


def limited(numbers: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.where(np.abs(numbers) < _NOTHING, 0.0, numbers).clip(*limits)


def tails_of(levels: Sequence[float]) -> Float[np.ndarray, "levels 2"]:
    """The probabilities that hold each level, in percent, between them."""
    return 0.5 + np.multiply.outer(levels, [-1, 1]) / 200


def deviations_for(level: float, degrees_of_freedom: float) -> float:
    """How many calibrated deviations hold `level` percent."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.5 + level / 200))


def count_quantiles(
    history: Float[np.ndarray, " periods"],
    mean: Float[np.ndarray, " horizon"],
    deviation: Float[np.ndarray, " horizon"],
    probabilities: Float[np.ndarray, "*draws #horizon"],
    rules: RangeRules,
) -> Float[np.ndarray, "*draws horizon"]:
    """For a history with many zeros, whose variance is taken to grow in proportion to its mean.

    Whole numbers follow a negative binomial. Amounts are zero, or else a gamma like the history's sales.
    """
    from scipy import stats

    sales = history[history > 0]
    if not len(sales):
        return np.zeros(np.broadcast_shapes(probabilities.shape, mean.shape))
    mean = np.maximum(mean, 1e-12)
    if not (sales % 1).any():
        dispersion = np.maximum(
            deviation**2 / np.maximum(mean.mean(), rules.least_size * np.nanmean(history)), 1 + 1e-6
        )
        return stats.nbinom.ppf(probabilities, mean / (dispersion - 1), 1 / dispersion).clip(min=0)
    chance = np.minimum(mean / sales.mean(), 1.0)
    shape = (len(sales) + 1) / (len(sales) * sales.var() / sales.mean() ** 2 + rules.sale_deviation**2)
    return stats.gamma.ppf(np.maximum(1 - (1 - probabilities) / chance, 0), shape, scale=mean / chance / shape)
