"""Least squares when the errors of the rows are correlated, as those of a time series are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.finetune.problem import NetworkProblem
from iigatorch.finetune.systems import RunIndex, Weights
from iigatorch.networks.loss import Route
from iigatorch.networks.rows import Rows


@dataclass(frozen=True, kw_only=True)
class CorrelatedProblem(NetworkProblem):
    """The residuals are errors @ whitening, for a network with one output.

    The identity gives a fit to levels, and the differencing matrix a fit to changes. The rows' weights only
    count the residuals: a column of zeros leaves one out.
    """

    whitening: Float[Tensor, "runs rows rows"] = field()

    def population_loss(self, route: Route, mask: Float[Tensor, "runs weights"] | None) -> Callable[..., Tensor]:
        single = self.in_float32()
        factor = 1.0 if mask is None else mask[:, None]
        return lambda weights: single.totals(weights * factor) / (2 * single.count[:, None])

    def in_float32(self) -> Self:
        return replace(super().in_float32(), whitening=self.whitening.float())

    def of_runs(self, runs: RunIndex) -> Self:
        trainable = None if self.trainable is None else self.trainable[runs]
        return replace(self, rows=self.rows.of_runs(runs), trainable=trainable, whitening=self.whitening[runs])

    @torch.enable_grad()
    def gradient(self, weights: Weights) -> Weights:
        weights = weights.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(self.total(weights).sum(), weights)
        return gradient if self.trainable is None else gradient * self.trainable

    def minibatches(self, order: Tensor, size: int) -> list[Self]:
        """Correlated rows cannot be parted."""
        return [self]

    def totals(self, weights: Float[Tensor, "runs population weights"]) -> Float[Tensor, "runs population"]:
        errors = self.network.forward(weights, self.rows.inputs)[..., 0] - self.rows.targets.mT
        return (errors @ self.whitening).square_().sum(dim=2)

    def _blocks(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._linearised(self.rows, weights)

    def _linearised(self, rows: Rows, weights: Weights) -> tuple[Tensor, Tensor]:
        jacobian, errors = super()._linearised(replace(rows, weight=rows.weight.new_ones(1, len(rows))), weights)
        return jacobian @ self.whitening, (errors[:, None] @ self.whitening)[:, 0]
