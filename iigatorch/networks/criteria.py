"""The losses that have names: how wrong a network's outputs are."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.networks.rows import Rows

LossName = Literal["mse", "mae", "huber", "cross_entropy"]
Outputs = Float[Tensor, "runs population rows outputs"]
Targets = Float[Tensor, "#runs 1 rows targets"]
Jacobian = Float[Tensor, "runs weights rows outputs"]
Residuals = Float[Tensor, "runs rows outputs"]

# The lead in score that gives a class about 99% against one other.
_SURE_SCORE = 4.6
_LEAST_PROBABILITY = 1e-12


class Criterion(ABC):
    """A loss is the criterion's total over the rows, divided by its count."""

    name: ClassVar[str]
    meaning: ClassVar[str]
    """In words, for messages and charts."""

    @property
    def adds_over_rows(self) -> bool:
        """Whether the totals of some blocks of rows add up to that of all rows."""
        return True

    @abstractmethod
    def terms(self, outputs: Outputs, targets: Targets) -> Float[Tensor, "runs population rows terms"]: ...

    def total(self, outputs: Outputs, rows: Rows) -> Float[Tensor, "runs population"]:
        terms = self.terms(outputs, rows.targets[:, None])
        return (terms * rows.weight[:, None, :, None]).sum(dim=(2, 3))

    def count(self, rows: Rows) -> Float[Tensor, " #runs"]:
        return rows.total_weight * rows.targets.shape[2]

    def search_divisor(self, rows: Rows) -> Float[Tensor, " #runs"]:
        return self.count(rows)

    def gradient(self, outputs: Outputs, rows: Rows, weights: Tensor) -> Tensor:
        """Of the total, by the weights from which autograd saw the outputs being made."""
        return torch.autograd.grad(self.total(outputs, rows).sum(), weights)[0]

    def ideal_outputs(self, targets: Tensor) -> Tensor:
        """What a linear read-out is to be fitted to by least squares."""
        return targets


class GaussNewton(Criterion):
    """A criterion that Levenberg-Marquardt can serve."""

    noise_variance: ClassVar[float | None] = None
    """For Bayesian regularisation. None where the evidence is to estimate it."""

    @abstractmethod
    def linearised(self, outputs: Residuals, jacobian: Jacobian, targets: Residuals) -> tuple[Jacobian, Residuals]:
        """J and e such that Jᵀe is half the gradient of the terms, and JᵀJ half their Gauss-Newton matrix."""


@dataclass(frozen=True)
class SquaredError(GaussNewton):
    name = "mse"
    meaning = "mean squared error"

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        return (outputs - targets).square()

    def search_divisor(self, rows: Rows) -> Float[Tensor, " #runs"]:
        """E = Σ(target − output)² / (2·rows): Chen and Cao, eq. 1."""
        return 2 * rows.total_weight

    def linearised(self, outputs: Residuals, jacobian: Jacobian, targets: Residuals) -> tuple[Jacobian, Residuals]:
        return jacobian, outputs - targets


@dataclass(frozen=True)
class AbsoluteError(Criterion):
    name = "mae"
    meaning = "mean absolute error"

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        return (outputs - targets).abs()


@dataclass(frozen=True)
class Huber(Criterion):
    """Half the squared error up to `delta`, and a straight line beyond."""

    name = "huber"
    meaning = "Huber loss"
    delta: float = 1.0

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        size = (outputs - targets).abs()
        curved = size.clamp(max=self.delta)
        return curved * (size - curved / 2)


@dataclass(frozen=True)
class CrossEntropy(GaussNewton):
    """The outputs are the classes' scores, whose softmax is their probability. A row's targets are 1 for its class."""

    name = "cross_entropy"
    meaning = "cross-entropy"
    # The total is itself the negative log-likelihood, so β = 1/(2·variance) is 1.
    noise_variance = 0.5

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        # With the classes before the rows, torch's softmax runs along whole rows, several times as fast.
        logs = outputs.mT.log_softmax(dim=-2)
        return -(logs * targets.mT).sum(dim=-2)[..., None]

    def count(self, rows: Rows) -> Float[Tensor, " #runs"]:
        return rows.total_weight

    def ideal_outputs(self, targets: Tensor) -> Tensor:
        return _SURE_SCORE * targets

    def linearised(self, outputs: Residuals, jacobian: Jacobian, targets: Residuals) -> tuple[Jacobian, Residuals]:
        """The Hessian by the scores is diag(p) − ppᵀ = MᵀM, with M = diag(√p)·(I − 1pᵀ)."""
        probability = outputs.softmax(dim=2)
        root = (probability.clamp(min=_LEAST_PROBABILITY) / 2).sqrt()
        mean_derivative = (jacobian * probability[:, None]).sum(dim=3, keepdim=True)
        return (jacobian - mean_derivative).mul_(root[:, None]), (probability - targets) / (2 * root)


MSE = SquaredError()
CRITERIA: dict[str, Criterion] = {own.name: own for own in (MSE, AbsoluteError(), Huber(), CrossEntropy())}
