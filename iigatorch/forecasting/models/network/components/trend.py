"""The level and its growth."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import (
    Autocovariances,
    Component,
    Draws,
    LogUniform,
    Parameters,
)
from iigatorch.forecasting.models.network.components.innovations import innovation_shares

# The slope's variance, as a multiple of the lasting part of an innovation.
_SLOPE = LogUniform(absent=0.5, lowest=0.01, highest=5)
# A slope that is damped more is no trend, and one that is damped less is left to the drift.
_DAMPING = (0.5, 0.95)
_DRIFT = LogUniform(absent=0.25, lowest=0.003, highest=5)
# The top tenth of the drifts is stretched by up to this factor, for series that are a line with hardly any noise.
_STEADY_SHARE, _STEADY_FACTOR = 0.1, 1e4


@dataclass(frozen=True)
class Trend(Component):
    """The sum of four independent parts:

    an unknown level       c,             Var c = level_variance
    a random walk          Σᵢ₌₁ᵗ εᵢ,      Var ε = walk
    a damped trend         Σᵢ₌₀ᵗ bᵢ,      Cov(bᵢ, bⱼ) = slope·damping^|i − j|
    a constant drift       (t + 1)·d,     Var d = drift
    """

    name: ClassVar[str] = "trend"
    level_variance: float = 1e5
    """Large enough that the first value alone sets the level, and small enough to factor in float64."""

    def prior(self, draws: Draws) -> Parameters:
        shares, (lowest, highest) = innovation_shares(draws), _DAMPING
        stretch = _STEADY_FACTOR ** (1 - (1 - draws.drift) / _STEADY_SHARE).clamp(min=0)
        return {
            "walk": shares.walk,
            "slope": (1 - shares.white) * _SLOPE.quantile(draws.slope),
            "damping": lowest + (highest - lowest) * draws.damping,
            "drift": _DRIFT.quantile(draws.drift) * stretch,
        }

    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        slopes = parameters["slope"] * parameters["damping"] ** lags + parameters["drift"]
        return Autocovariances(stationary=self.level_variance, walking=parameters["walk"], integrated=slopes)
