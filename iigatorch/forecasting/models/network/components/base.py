"""The one shape of every component of the residual."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

Parameters = dict[str, Tensor]
"""Kernel parameters by name. All have the same shape, with one entry for each kernel."""
ByLag = Float[Tensor, "kernels lags"]
Uniform = Float[Tensor, " kernels"]


class Autocovariances(NamedTuple):
    """Four functions of the lag that add up to a covariance between periods s and t, counted from 0:

    K(s, t) = stationary(|s − t|) + min(s, t)·walking(|s − t|) + s·t·growing(|s − t|) + Σᵢ₌₀ˢ Σⱼ₌₀ᵗ integrated(|i − j|)
    """

    stationary: ByLag | float = 0.0
    walking: ByLag | float = 0.0
    growing: ByLag | float = 0.0
    integrated: ByLag | float = 0.0


class Draws(NamedTuple):
    """One uniform number for each choice that the prior makes."""

    noise: Uniform
    reversion: Uniform
    slope: Uniform
    drift: Uniform
    season: Uniform
    season_walk: Uniform
    smoothness: Uniform
    walk: Uniform
    damping: Uniform


@dataclass(frozen=True)
class LogUniform:
    """A prior for a variance: zero with probability `absent`, and otherwise even in its logarithm."""

    absent: float
    lowest: float
    highest: float

    def quantile(self, draw: Uniform) -> Float[Tensor, " kernels"]:
        place = (draw - self.absent) / (1 - self.absent)
        return torch.where(draw < self.absent, 0.0, self.lowest * (self.highest / self.lowest) ** place)


@dataclass(frozen=True)
class Component(ABC):
    """Its fields hold for all kernels, and its parameters differ between them.

    Variances are in units of σ², the variance of one period's innovation.
    """

    name: ClassVar[str]
    is_periodic: ClassVar[bool] = False
    """Whether an explanation counts it among the seasons."""
    follows_the_calendar: ClassVar[bool] = False
    """Whether its lags leave out 53rd weeks."""

    @abstractmethod
    def prior(self, draws: Draws) -> Parameters:
        """Its parameters at these quantiles of their prior."""

    @abstractmethod
    def autocovariances(self, parameters: Parameters, lags: Float[Tensor, " lags"]) -> Autocovariances:
        """Each parameter is [kernels, 1]."""
