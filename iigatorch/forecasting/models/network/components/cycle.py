"""A rise and fall of unknown length, such as a business cycle."""

import math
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

# Shorter cycles are seasons or noise, and longer ones pass for a trend in the histories that this model sees.
_PERIOD = LogUniform(absent=0.0, lowest=4, highest=60)
_AMPLITUDE = LogUniform(absent=0.0, lowest=3, highest=300)
# In periods of the cycle, how long it takes to lose its phase.
_MEMORY = LogUniform(absent=0.0, lowest=0.7, highest=8)


@dataclass(frozen=True)
class Cycle(Component):
    """k(τ) = variance·persistence^τ·cos(2πτ/period): Harvey's stochastic cycle.

    Only series without a season have it, so it takes the draws that a season would.
    """

    name: ClassVar[str] = "cycle"
    is_periodic: ClassVar[bool] = True

    def prior(self, draws: Draws) -> Parameters:
        period = _PERIOD.quantile(draws.season)
        persistence = (-1 / (period * _MEMORY.quantile(draws.smoothness))).exp()
        return {"variance": _AMPLITUDE.quantile(draws.season_walk), "period": period, "persistence": persistence}

    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        wave = (2 * math.pi * lags / parameters["period"]).cos()
        return Autocovariances(stationary=parameters["variance"] * parameters["persistence"] ** lags * wave)
