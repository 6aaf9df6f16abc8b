"""Least squares when the errors of the rows are correlated, as those of a time series are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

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
        single = replace(self, rows=self.rows.to(torch.float32), whitening=self.whitening.float())
        factor = 1.0 if mask is None else mask[:, None]
        return lambda weights: single.squared_errors(weights * factor) / (2 * single.count[:, None])

    def of_runs(self, runs: RunIndex) -> "CorrelatedProblem":
        part = NetworkProblem(self.network, self.rows, self.trainable).of_runs(runs)
        return replace(self, rows=part.rows, trainable=part.trainable, whitening=self.whitening[runs])

    def squared_errors(self, weights: Float[Tensor, "runs population weights"]) -> Float[Tensor, "runs population"]:
        errors = self.network.forward(weights, self.rows.inputs)[..., 0] - self.rows.targets.mT
        return (errors @ self.whitening).square_().sum(dim=2)

    def _blocks(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._linearised(self.rows, weights)

    def _linearised(self, rows: Rows, weights: Weights) -> tuple[Tensor, Tensor]:
        jacobian, errors = super()._linearised(replace(rows, weight=rows.weight.new_ones(1, len(rows))), weights)
        return jacobian @ self.whitening, (errors[:, None] @ self.whitening)[:, 0]
