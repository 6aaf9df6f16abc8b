"""Members' forecasts before they are combined."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.forecasting.models.covariances import lasting

Ahead = Float[Tensor, "histories members horizon"]
Joint = Float[Tensor, "histories members horizon horizon"]
Path = Float[Tensor, "histories horizon"]
"""A horizon of 1 stands for every period."""
FutureDrivers = Float[Tensor, "histories horizon drivers"]


class Query(NamedTuple):
    """What is asked of a model besides its usual forecast."""

    is_joint: bool = False
    """Whether the covariance across the horizon is wanted."""
    has_seasons: bool = True
    has_holidays: bool = True
    """An explanation asks what the future would be without these."""


USUAL = Query()


class Scenario(NamedTuple):
    """The future for which a model is to forecast."""

    drivers: FutureDrivers
    deviation: FutureDrivers | None
    """That of the drivers, where some were forecast."""
    query: Query


@dataclass(frozen=True)
class Forecasts:
    """Each member's normal predictive distribution, on its own scale."""

    mean: Ahead
    variance: Ahead
    weight: Float[Tensor, "histories members #horizon"]
    is_log: Bool[Tensor, "histories members 1"]
    covariance: Joint | None = None

    def take(self, rows: Int[Tensor, " rows"]) -> "Forecasts":
        return Forecasts(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]

    def weighted(self, factor: Path) -> "Forecasts":
        return replace(self, weight=self.weight * factor[:, None])

    def joined(self, other: "Forecasts", share: Path) -> "Forecasts":
        """The members of both, with `share` of the weight going to the other's."""
        parts = (self.weighted(1 - share), other.weighted(share))
        covariances = [part.covariance for part in parts if part.covariance is not None]
        return Forecasts(
            torch.cat([part.mean for part in parts], dim=1),
            torch.cat([part.variance for part in parts], dim=1),
            torch.cat([part.weight.expand_as(part.mean) for part in parts], dim=1),
            torch.cat([part.is_log for part in parts], dim=1),
            torch.cat(covariances, dim=1) if covariances else None,
        )

    def rescaled(self, factor: Float[Tensor, "histories members #horizon"], shift: Tensor | float) -> "Forecasts":
        """The distribution of factor·y + shift, for a positive factor."""
        covariance = None if self.covariance is None else self.covariance * lasting(factor.square())
        mean, variance = self.mean * factor + shift, self.variance * factor.square()
        return replace(self, mean=mean, variance=variance, covariance=covariance)

    def multiplied(self, log_factor: Path) -> "Forecasts":
        log_factor = log_factor[:, None]
        return self.rescaled(torch.where(self.is_log, 1.0, log_factor.exp()), log_factor * self.is_log)

    def with_error(self, variance: Ahead, covariance_of: Callable[[Tensor], Tensor]) -> "Forecasts":
        """With a further, independent error."""
        covariance = None if self.covariance is None else self.covariance + covariance_of(variance)
        return replace(self, variance=self.variance + variance, covariance=covariance)

    def widened(
        self,
        relative_variance: Path,
        covariance_of: Callable[[Tensor], Tensor],
        least_size: Float[Tensor, "histories 1"] | float = 0.0,
    ) -> "Forecasts":
        """With further variance in proportion to the forecast's square, or to that of `least_size` if it is more."""
        least = least_size[:, None] if isinstance(least_size, Tensor) else least_size
        size = torch.where(self.is_log, 1.0, self.mean.abs().clamp(min=least))
        further = relative_variance[:, None]
        covariance = self.covariance
        if covariance is not None:
            covariance = covariance + covariance_of(further) * lasting(size.square())
        return replace(self, variance=self.variance + further * size.square(), covariance=covariance)
