"""The grey neural network.

Hong and Cheng, "Industrial Structure Forecasting Based on Grey Neural Network Optimized by Integration
Algorithm", 2016, eq. 1-4.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.networks.base import Network

# Below this |a·t| the closed forms cancel, and their Taylor series take over.
_SERIES_BELOW = 1e-2


@dataclass(frozen=True)
class GreyNetwork(Network):
    """Weights are (a, b₁ … bₙ). It predicts the target divided by its first value, from `grey_rows`.

    The accumulated target is (1 − d)·e^(−a·t) + d with d = Σ bᵢ·xᵢ(t)/a. It is computed as
    e^(−a·t) + Σ bᵢ·xᵢ(t)·(1 − e^(−a·t))/a, which stays finite as a nears zero.
    """

    drivers: int

    @property
    def size(self) -> int:
        return self.drivers + 1

    @property
    def topology(self) -> tuple[int, ...]:
        return (self.drivers, 1)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (2 * self.drivers + 1,)

    def bounds(self) -> tuple[list[float], list[float]]:
        """A negative a grows exponentially, so its side of the box is short."""
        return [-0.1] + [-1.0] * self.drivers, [2.0] + [1.0] * self.drivers

    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]:
        a, b = weights[..., :1], weights[..., 1:]
        now, before = (
            ((-a * t).exp() + (b @ drivers.mT) * _response(a, t)) * exists for t, drivers, exists in self._ends(inputs)
        )
        return (now - before)[..., None]  # eq. 4

    def jacobian(
        self,
        weights: Float[Tensor, "runs weights"],
        inputs: Float[Tensor, "#runs rows inputs"],
        scale: Float[Tensor, "#runs rows"],
    ) -> tuple[Float[Tensor, "runs rows outputs"], Float[Tensor, "runs weights rows outputs"]]:
        a, b = weights[:, None, :1], weights[:, None, 1:]
        now, before = (
            torch.cat(
                [(b @ drivers.mT) * _response_slope(a, t) - t * (-a * t).exp(), drivers.mT * _response(a, t)],
                1,
            )
            * exists
            for t, drivers, exists in self._ends(inputs)
        )
        return self.forward(weights[:, None], inputs)[:, 0], ((now - before) * scale[:, None])[..., None]

    def _ends(self, inputs: Tensor) -> list[tuple[Tensor, Tensor, Tensor | float]]:
        """Time, accumulated drivers and existence of each row and of the one before it."""
        t, (now, before) = inputs[:, None, :, 0], inputs[..., 1:].chunk(2, dim=-1)
        return [(t, now, 1.0), ((t - 1).clamp(min=0), before, (t > 0).to(t.dtype))]


def grey_rows(drivers: Float[Tensor, "rows drivers"]) -> Float[Tensor, "rows inputs"]:
    """From drivers in time order: t, the drivers accumulated up to t, and up to t − 1. Rows are then independent."""
    relative = drivers / drivers[:1]
    accumulated = relative.cumsum(dim=0)
    t = torch.arange(len(drivers), dtype=drivers.dtype, device=drivers.device)
    return torch.cat([t[:, None], accumulated, accumulated - relative], dim=1)


def _response(a: Tensor, t: Tensor) -> Tensor:
    """(1 − e^(−a·t)) / a"""
    x = a * t
    small = x.abs() < _SERIES_BELOW
    safe = torch.where(small, 1.0, x)
    return t * torch.where(small, 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))), -(-safe).expm1() / safe)


def _response_slope(a: Tensor, t: Tensor) -> Tensor:
    """The derivative of `_response` by a."""
    x = a * t
    small = x.abs() < _SERIES_BELOW
    safe = torch.where(small, 1.0, x)
    closed = (safe * (-safe).exp() + (-safe).expm1()) / safe.square()
    return t.square() * torch.where(small, -1 / 2 + x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x / 144))), closed)
