"""Exponential smoothing, fused for the CPU. `smoothing` holds its definition."""

from typing import Any

import numpy as np
from numba import njit

from iigatorch.networks.compiling import cached


@cached
@njit(nogil=True, error_model="numpy")
def running_means(values: Any, weights: Any, fading: Any, season: int) -> Any:
    histories, periods, columns = values.shape
    means = np.empty_like(values)
    for row in range(histories):
        for slot in range(season):
            mass = 0.0
            for t in range(slot, periods, season):
                earlier = fading[row] * mass
                mass = earlier + weights[row, t]
                if weights[row, t] == 0:
                    for column in range(columns):
                        means[row, t, column] = means[row, t - season, column] if earlier else np.nan
                elif earlier == 0:
                    for column in range(columns):
                        means[row, t, column] = values[row, t, column]
                else:
                    kept = earlier / mass
                    for column in range(columns):
                        value = values[row, t, column]
                        means[row, t, column] = value + kept * (means[row, t - season, column] - value)
    return means
