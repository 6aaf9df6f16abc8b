"""From deviations to ranges, and the limits that they keep."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# A history of zeros is given a vanishing scale, which would otherwise show in its forecast.
_NOTHING = 1e-90


def limited(numbers: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.where(np.abs(numbers) < _NOTHING, 0.0, numbers).clip(*limits)


def tails_of(levels: Sequence[float]) -> Float[np.ndarray, "levels 2"]:
    """The probabilities that hold each level, in percent, between them."""
    return 0.5 + np.multiply.outer(levels, [-1, 1]) / 200


def widened(
    quantiles: Float[np.ndarray, "series horizon levels 2"],
    medians: Float[np.ndarray, "series horizon"],
    deviations: Float[np.ndarray, "series horizon"],
    tails: Float[np.ndarray, "levels 2"],
) -> Float[np.ndarray, "series horizon levels 2"]:
    """By a further, normal error with these relative deviations."""
    from scipy.special import ndtri

    medians = medians[..., None, None]
    further = np.abs(medians) * deviations[..., None, None] * ndtri(tails)
    return medians + np.sign(tails - 0.5) * np.hypot(quantiles - medians, further)


def deviations_for(level: float, degrees_of_freedom: float) -> float:
    """How many calibrated deviations hold `level` percent."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.5 + level / 200))
