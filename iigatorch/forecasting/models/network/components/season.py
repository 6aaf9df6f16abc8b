"""A pattern that repeats with a known period, and may change as it does."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import (
    Autocovariances,
    Component,
    Draws,
    LogUniform,
    Parameters,
)

_AMPLITUDE = LogUniform(absent=0.15, lowest=0.05, highest=150)
# The variance of the pattern's change over one whole season.
_CHANGE = LogUniform(absent=0.3, lowest=0.01, highest=1)
# The variance of its steady change over one season, as a share of its own.
_GROWTH = LogUniform(absent=0.88, lowest=0.003, highest=0.3)
# At 0 every period has its own effect; at this exponent the pattern is nearly one sine wave.
_SMOOTHEST = 2.5


@dataclass(frozen=True)
class Season(Component):
    """A Fourier series whose coefficients start at random, and then wander or grow steadily. With m the period,

        ρ(τ) = Σⱼ wⱼ·cos(2πjτ/m)    for j = 1 … ⌊m/2⌋, with wⱼ ∝ j^−smoothness and Σ wⱼ = 1
        K(s, t) = (variance + walk·min(s, t)/m + growth·s·t/m²)·ρ(s − t)

    Higher harmonics carry less, which is what lets a long season be learnt from a few cycles.
    """

    name: ClassVar[str] = "season"
    is_periodic: ClassVar[bool] = True
    follows_the_calendar: ClassVar[bool] = True
    period: float

    def prior(self, draws: Draws) -> Parameters:
        variance = _AMPLITUDE.quantile(draws.season)
        walk = _CHANGE.quantile(draws.season_walk) * (variance > 0)
        growth = variance * _GROWTH.quantile(draws.damping)
        return {"variance": variance, "walk": walk, "growth": growth, "smoothness": _SMOOTHEST * draws.smoothness}

    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        harmonics = torch.arange(1, self.period // 2 + 1, dtype=lags.dtype, device=lags.device)
        weights = harmonics ** -parameters["smoothness"]
        waves = (2 * math.pi / self.period * harmonics[:, None] * lags).cos()
        correlation = weights / weights.sum(dim=1, keepdim=True) @ waves
        return Autocovariances(
            stationary=parameters["variance"] * correlation,
            walking=parameters["walk"] * correlation / self.period,
            # Older files have no growth.
            growing=parameters.get("growth", 0.0) * correlation / self.period**2,
        )
