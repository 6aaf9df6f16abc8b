"""The prior on what becomes of one period's innovation: it vanishes, fades, or stays for good."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import Draws, LogUniform

MEAN_REVERTING = 0.25
"""The share of kernels with an autoregression. Sales more often wander than return to a level."""
# The share of kernels with no white noise, as in a pure random walk.
_NOISELESS = 0.3
# An exponent below 1 puts more kernels at much noise, where the evidence tells them apart best.
_NOISE_EXPONENT = 0.7
# Some of an innovation always lasts, so that a level can move.
_MOST_NOISE = 0.995
# The walk's part of what lasts, beside an autoregression.
_WALK_BESIDE_REVERSION = LogUniform(absent=0.4, lowest=0.01, highest=0.5)


class InnovationShares(NamedTuple):
    """They sum to one."""

    white: Float[Tensor, " kernels"]
    autoregressive: Float[Tensor, " kernels"]
    walk: Float[Tensor, " kernels"]


def innovation_shares(draws: Draws) -> InnovationShares:
    white = _MOST_NOISE * ((draws.noise - _NOISELESS) / (1 - _NOISELESS)).clamp(min=0) ** _NOISE_EXPONENT
    walking = torch.where(draws.reversion < MEAN_REVERTING, _WALK_BESIDE_REVERSION.quantile(draws.walk), 1.0)
    return InnovationShares(white, (1 - white) * (1 - walking), (1 - white) * walking)
