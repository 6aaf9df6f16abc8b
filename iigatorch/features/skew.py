"""Logarithms for the columns that they make more symmetric."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.logs import log_with_knee
from iigatorch.features.affine import Matrix

# How far above zero, in deviations, a column's lowest value is put: from a gentle curve to a sharp one.
_OFFSETS = (3, 1, 0.3, 0.1)
_WORTHWHILE_SKEW = 0.2


@dataclass(frozen=True)
class Logs:
    """log(x + shift) where `applies`. Below the training range it goes on as a straight line."""

    applies: np.ndarray
    shift: np.ndarray
    knee: np.ndarray
    """The lowest training value of x + shift."""

    @classmethod
    def none(cls, columns: int) -> "Logs":
        return cls(np.zeros(columns, dtype=bool), np.zeros(columns), np.ones(columns))

    @classmethod
    def fit(cls, values: Matrix) -> "Logs":
        lowest, deviation = values.min(axis=0), values.std(axis=0)
        has_middle = ((values > lowest) & (values < values.max(axis=0))).any(axis=0)
        best, logs = _skew(values) - _WORTHWHILE_SKEW, cls.none(values.shape[1])
        for offset in _OFFSETS:
            # A column that is positive enough gets the plain logarithm, which turns products into sums.
            knee = np.where(has_middle, np.maximum(lowest, offset * deviation), 1.0)
            skew = _skew(np.log(values - lowest + knee))
            better = has_middle & (skew < best)
            best = np.where(better, skew, best)
            logs = cls(
                logs.applies | better, np.where(better, knee - lowest, logs.shift), np.where(better, knee, logs.knee)
            )
        return logs

    def apply(self, values: Matrix) -> Matrix:
        logs = log_with_knee(torch.from_numpy(values + self.shift), torch.tensor(self.knee, device="cpu"))
        return np.where(self.applies, logs.numpy(), values)


def _skew(values: Matrix) -> Float[np.ndarray, " columns"]:
    deviation = values.std(axis=0)
    return np.abs((((values - values.mean(axis=0)) / np.where(deviation > 0, deviation, 1)) ** 3).mean(axis=0))
