"""The short-lived parts of the residual."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import Autocovariances, Component, Draws, Parameters
from iigatorch.forecasting.models.network.components.innovations import MEAN_REVERTING, innovation_shares

# Keeps every covariance positive definite.
_JITTER = 1e-6
# Below this range an autoregression is much like white noise, and above it much like a random walk.
_PERSISTENCE = (0.3, 0.95)


@dataclass(frozen=True)
class WhiteNoise(Component):
    """k(τ) = variance at τ = 0, and 0 elsewhere."""

    name: ClassVar[str] = "noise"

    def prior(self, draws: Draws) -> Parameters:
        return {"variance": innovation_shares(draws).white + _JITTER}

    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        return Autocovariances(stationary=parameters["variance"] * (lags == 0))


@dataclass(frozen=True)
class Autoregression(Component):
    """xₜ = φ·xₜ₋₁ + εₜ with Var ε = variance and φ = persistence, so k(τ) = variance·φ^τ / (1 − φ²)."""

    name: ClassVar[str] = "autoregression"

    def prior(self, draws: Draws) -> Parameters:
        lowest, highest = _PERSISTENCE
        persistence = lowest + (highest - lowest) * (draws.reversion / MEAN_REVERTING).clamp(max=1)
        return {"variance": innovation_shares(draws).autoregressive, "persistence": persistence}

    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        persistence = parameters["persistence"]
        return Autocovariances(stationary=parameters["variance"] * persistence**lags / (1 - persistence**2))
