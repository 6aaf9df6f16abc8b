"""Exponential smoothing of many histories, with a weight for each period.

meanₜ = Σₛ wₛ·λᵗ⁻ˢ·xₛ / Σₛ wₛ·λᵗ⁻ˢ        over s ≤ t
"""

import numpy as np
from jaxtyping import Float

from iigatorch.core.devices import CPU
from iigatorch.core.kernels import falling_back, kernel_for

PeriodTables = Float[np.ndarray, "histories periods columns"]
Weights = Float[np.ndarray, "histories periods"]


def running_means(
    values: PeriodTables, weights: Weights, half_lives: Float[np.ndarray, " histories"], season: int = 1
) -> PeriodTables:
    """Of the periods in the same place of the season, in which the half-lives are counted.

    A value without weight may be NaN. So is the mean, until there has been one with weight.
    """
    fading = 0.5 ** (1 / half_lives)
    if kernel := kernel_for("smoothing", CPU):
        with falling_back(CPU):
            return kernel.running_means(np.ascontiguousarray(values), np.ascontiguousarray(weights), fading, season)
    return reference_means(values, weights, fading, season)


def reference_means(
    values: PeriodTables, weights: Weights, fading: Float[np.ndarray, " histories"], season: int
) -> PeriodTables:
    """The definition, which also serves where no kernel does."""
    means = np.empty_like(values)
    sums = np.zeros((season, len(values), values.shape[2]))
    masses = np.zeros((season, len(values), 1))
    for t in range(values.shape[1]):
        slot, weight = t % season, weights[:, t, None]
        sums[slot] = fading[:, None] * sums[slot] + np.where(weight > 0, weight * values[:, t], 0.0)
        masses[slot] = fading[:, None] * masses[slot] + weight
        means[:, t] = sums[slot] / np.where(masses[slot] > 0, masses[slot], np.nan)
    return means
