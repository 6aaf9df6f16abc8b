"""The Kalman filter, fused for the CPU. `kalman` holds its definition in torch."""

from typing import Any

import numpy as np
from numba import njit

from iigatorch.networks.compiling import cached

# Rows are padded to whole vectors, so that no loop has a remainder.
_LANES = 8


@cached
@njit(nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")
def filter_all(
    target: Any, design: Any, start: Any, end: Any, tail: Any, persistence: Any, disturbance: Any, initial: Any,
    noise: Any, log_likelihood: Any, squares: Any, means: Any, covariances: Any,
) -> None:  # fmt: skip
    """States that are switched off, or whose column is zero in these periods, are left out of the loop."""
    for run in range(target.shape[0]):
        is_seen = np.zeros(design.shape[2], np.bool_)
        is_seen[:2] = True
        for t in range(start[run], end[run]):
            for i in range(design.shape[2]):
                is_seen[i] |= design[run, t, i] != 0
        for member in range(noise.shape[1]):
            states = np.nonzero(is_seen & (initial[run, member] > 0))[0]
            size = len(states)
            width = (size + _LANES - 1) // _LANES * _LANES
            covariance, vectors = np.zeros((size, width)), np.zeros((6, width))
            mean, gain, moved, columns, fading, added = (
                vectors[0],
                vectors[1],
                vectors[2],
                vectors[3],
                vectors[4],
                vectors[5],
            )
            for i in range(size):
                covariance[i, i], fading[i] = initial[run, member, states[i]], persistence[run, member, states[i]]
                added[i] = disturbance[run, member, states[i]]
            for t in range(start[run], end[run]):
                gain[:] = 0.0
                predicted, variance = 0.0, noise[run, member]
                for i in range(size):
                    z = columns[i] = design[run, t, states[i]]
                    if z != 0:
                        predicted += z * mean[i]
                        row = covariance[i]
                        for j in range(width):
                            gain[j] += z * row[j]
                for i in range(width):
                    variance += columns[i] * gain[i]
                error = weight = 0.0
                if not np.isnan(target[run, t]):
                    error = target[run, t] - predicted
                    square = error * error / variance
                    weight = min(1.0, (tail[run] + 1) / (tail[run] + square))
                    log_likelihood[run, member] -= (
                        np.log(variance) + (tail[run] + 1) * np.log1p(square / tail[run])
                    ) / 2
                    squares[run, member] += weight * square
                # The slope adds to the level, in the mean, the gain and both sides of the covariance.
                mean[0] += mean[1]
                gain[0] += gain[1]
                for j in range(width):
                    covariance[0, j] += covariance[1, j]
                for i in range(size):
                    covariance[i, 0] += covariance[i, 1]
                step = weight / variance
                for i in range(width):
                    moved[i] = gain[i] * fading[i]
                    mean[i] = mean[i] * fading[i] + moved[i] * step * error
                for i in range(size):
                    row, own, scaled = covariance[i], fading[i], moved[i] * step
                    for j in range(width):
                        row[j] = own * fading[j] * row[j] - scaled * moved[j]
                    row[i] += added[i]
            for i in range(design.shape[2]):
                covariances[run, member, i, i] = initial[run, member, i]
            for i in range(size):
                means[run, member, states[i]] = mean[i]
                for j in range(size):
                    covariances[run, member, states[i], states[j]] = covariance[i, j]
