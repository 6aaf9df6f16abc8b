"""Curves of runs that stopped at different steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor


class TrainingCurves(NamedTuple):
    evaluations: Int[Tensor, " generations"]
    best_loss: Float[Tensor, "runs generations"]
    tuning_loss: Float[Tensor, "runs epochs"]
    loss_name: str


def held(curve: Float[Tensor, "runs steps"]) -> Float[np.ndarray, "runs steps"]:
    """On the host, with each run keeping its last value. Otherwise a median would drift towards the slow runs."""
    values = curve.double().cpu().numpy()
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)
