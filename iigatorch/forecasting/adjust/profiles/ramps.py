"""How the earlier launches of a group went: their sales at each age, over those of their second half-year."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.adjust.profiles.seasons import slot_means
from iigatorch.forecasting.adjust.residual import NORMAL_MAD
from iigatorch.forecasting.data.anomalies import Values

Ramps = Float[np.ndarray, "launches slots"]
_MOST_SLOTS = 12
# A launch teaches once it has run for this share of a year. From then on, the ramp is flat.
_SETTLED = 0.75
_LOWEST = 0.02
# The variance of a median, over that of a mean.
_OF_A_MEDIAN = np.pi / 2


def ramp_of(since_launch: Values, year: float) -> Float[np.ndarray, " slots"] | None:
    """Logarithms, from one item's sales without their season. None if it is too young, or has stopped."""
    slots = min(int(year), _MOST_SLOTS)
    means = slot_means(since_launch[None, : int(year)], year, slots)[0]
    settled = round(_SETTLED * slots)
    if len(means) < settled or not (means[:settled] > 0).all():
        return None
    found = np.zeros(slots)
    found[:settled] = np.log((means[:settled] / np.nanmean(means[slots // 2 :])).clip(min=_LOWEST))
    return found


def common_ramp(ramps: Ramps) -> Float[np.ndarray, " slots"]:
    """Their median, less the share of it that could be chance (James and Stein)."""
    median = np.median(ramps, axis=0)
    variances = np.square(np.median(np.abs(ramps - median), axis=0) / NORMAL_MAD)
    chance = _OF_A_MEDIAN * variances.sum() / (len(ramps) - 1)
    return median * (1 - chance / np.square(median).sum()) if np.square(median).sum() > chance else 0 * median
