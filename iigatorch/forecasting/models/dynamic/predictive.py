"""The future of the state-space form, h = 0, 1, … periods after the filter's last state.

With φ a state's persistence, it loads on period h with z·φʰ, and the slope with Σₖ₌₀ʰ⁻¹ φᵏ. The disturbances since then
add z²·Σₖ₌₀ʰ⁻¹ φ²ᵏ times their variance, and the slope's the sum of its own loadings' squares.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.models.covariances import of_impulse_response
from iigatorch.forecasting.models.dynamic.kalman import Filtered
from iigatorch.forecasting.models.dynamic.terms import System

ByState = Float[Tensor, "runs horizon states"]
_LEVEL, _SLOPE = 0, 1


@dataclass(frozen=True)
class Predictive:
    columns: ByState
    system: System
    state: Filtered

    def mean(self) -> Float[Tensor, "runs horizon"]:
        return (self.state.mean @ self._loadings.mT)[:, 0]

    def variance(self) -> Float[Tensor, "runs horizon"]:
        loadings = self._loadings
        accumulated = _sum_before(self._powers.square()).mul_(self.columns).mul_(self.columns)
        accumulated[..., _SLOPE] = _sum_before(loadings[..., _SLOPE].square())
        from_state = (loadings @ self.state.covariance[:, 0]).mul_(loadings).sum(dim=2)
        return from_state + (self.system.disturbance @ accumulated.mT)[:, 0] + self.system.noise

    def covariance(self, widths: list[int]) -> Float[Tensor, "runs horizon horizon"]:
        """`widths` are the terms' numbers of states. Those of one term share a persistence.

        A disturbance before both periods s and t reaches the later one φ^|s − t| times as strongly.
        """
        loadings, disturbance = self._loadings, self.system.disturbance
        steps = torch.arange(loadings.shape[1], device=loadings.device)
        lag, earlier = (steps[:, None] - steps).abs(), torch.minimum(steps[:, None], steps)
        found = loadings @ self.state.covariance[:, 0] @ loadings.mT + self.system.noise[..., None] * (lag == 0)
        found += disturbance[..., _LEVEL, None] * earlier
        # The slope's first disturbance comes one period on.
        from_slope = of_impulse_response(loadings[:, :-1, _SLOPE])
        found[:, 1:, 1:] += disturbance[..., _SLOPE, None] * from_slope
        by_term = (part[..., _SLOPE + 1 :].split(widths, dim=2) for part in (self.columns, disturbance, self._powers))
        for columns, variances, powers in zip(*by_term, strict=True):
            if powers.shape[2]:
                fading = powers[:, lag, 0] * _sum_before(powers[..., 0].square())[:, earlier]
                found += (columns * variances) @ columns.mT * fading
        return found

    @cached_property
    def _powers(self) -> ByState:
        factors = self.system.persistence.repeat(1, self.columns.shape[1], 1)
        factors[:, 0] = 1
        return factors.cumprod_(dim=1)

    @cached_property
    def _loadings(self) -> ByState:
        loadings = self.columns * self._powers
        loadings[..., _SLOPE] = _sum_before(self._powers[..., _SLOPE])
        return loadings


def _sum_before(values: Float[Tensor, "runs horizon *states"]) -> Float[Tensor, "runs horizon *states"]:
    return values.cumsum(dim=1).sub_(values)
