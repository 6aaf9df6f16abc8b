"""A least-squares problem linearised at some weights, held as the smaller of its two linear systems.

Both forms work with H = JᵀJ + diag(d), for a positive d that may differ by weight.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property

Weights = Float[Tensor, "runs weights"]
Diagonal = Float[Tensor, "runs #weights"]
Diagonals = Float[Tensor, "*tries runs #weights"]
Steps = Float[Tensor, "*tries runs weights"]
RunIndex = Int[Tensor, " chosen"] | slice
ALL_RUNS = slice(None)


@dataclass(frozen=True)
class System(ABC):
    gradient: Weights
    """Jᵀe"""

    @property
    @abstractmethod
    def diagonal(self) -> Weights:
        """Of JᵀJ."""

    @cached_property
    def largest(self) -> Float[Tensor, " runs"]:
        """The scale of JᵀJ, which the default damping follows. 1 where J is zero."""
        largest = self.diagonal.amax(dim=1)
        return largest.masked_fill_(largest == 0, 1.0)

    @abstractmethod
    def step(self, diagonal: Diagonals, pull: Weights) -> Steps:
        """Δ with H·Δ = −(Jᵀe + pull). NaN for a run whose H cannot be factored."""

    @abstractmethod
    def determined(self, diagonal: Diagonal) -> Weights:
        """How far the data, and not the penalty, fix each weight: 1 − dᵢ·H⁻¹ᵢᵢ. These sum to γ."""

    def of_runs(self, runs: RunIndex) -> "System":
        if runs is ALL_RUNS:
            return self
        return type(self)(*(getattr(self, field.name)[runs] for field in fields(self)))


@dataclass(frozen=True)
class WeightSystem(System):
    """Weights × weights, for when there are at least as many residuals as weights."""

    gram: Float[Tensor, "runs weights weights"]

    @property
    def diagonal(self) -> Weights:
        return self.gram.diagonal(dim1=1, dim2=2)

    def step(self, diagonal: Diagonals, pull: Weights) -> Steps:
        return -_solve(self._factored(diagonal), self.gradient + pull)

    def determined(self, diagonal: Diagonal) -> Weights:
        return 1 - diagonal * self.inverse_factor(diagonal).square_().sum(dim=1)

    def inverse_factor(self, diagonal: Diagonal) -> Float[Tensor, "runs weights weights"]:
        """A matrix M with MᵀM = H⁻¹."""
        factor = self._factored(diagonal)
        identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    def _factored(self, diagonal: Diagonals) -> Float[Tensor, "*tries runs weights weights"]:
        return _factor(
            self.gram.expand(*diagonal.shape[:-1], -1, -1).clone(memory_format=torch.contiguous_format), diagonal
        )


@dataclass(frozen=True)
class RowSystem(System):
    """Residuals × residuals, by the Woodbury identity, for when there are fewer residuals than weights."""

    jacobian: Float[Tensor, "runs weights residuals"]
    errors: Float[Tensor, "runs residuals"]

    @cached_property
    def diagonal(self) -> Weights:
        return torch.linalg.vecdot(self.jacobian, self.jacobian)

    def step(self, diagonal: Diagonals, pull: Weights) -> Steps:
        unexplained = self.errors - torch.einsum("...rw,rwn->...rn", pull / diagonal, self.jacobian)
        combination = _solve(self._factored(diagonal), unexplained)
        return -(pull + torch.einsum("...rn,rwn->...rw", combination, self.jacobian)) / diagonal

    def determined(self, diagonal: Diagonal) -> Weights:
        half = torch.linalg.solve_triangular(self._factored(diagonal), self.jacobian.mT, upper=False)
        return half.square_().sum(dim=1) / diagonal

    def _factored(self, diagonal: Diagonals) -> Float[Tensor, "*tries runs residuals residuals"]:
        return _factor(self.jacobian.mT @ (self.jacobian / diagonal[..., None]), 1.0)


def system_from(jacobian: Float[Tensor, "runs weights residuals"], errors: Float[Tensor, "runs residuals"]) -> System:
    gradient = (errors[:, None] @ jacobian.mT)[:, 0]
    if jacobian.shape[2] < jacobian.shape[1]:
        return RowSystem(gradient, jacobian, errors)
    return WeightSystem(gradient, jacobian @ jacobian.mT)


def _factor(matrix: Float[Tensor, "*batch size size"], diagonal: Tensor | float) -> Float[Tensor, "*batch size size"]:
    """The Cholesky factor of `matrix` (which is changed) plus a diagonal. A failure poisons only its own run."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    factor, failure = torch.linalg.cholesky_ex(matrix.mT)
    factor[..., 0, 0].masked_fill_(failure != 0, torch.nan)
    return factor


def _solve(factor: Float[Tensor, "*batch size size"], right: Float[Tensor, "... size"]) -> Float[Tensor, "*batch size"]:
    # Not cholesky_solve, which makes the host wait for a GPU in order to check for errors.
    half = torch.linalg.solve_triangular(factor, right.expand(factor.shape[:-1])[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
