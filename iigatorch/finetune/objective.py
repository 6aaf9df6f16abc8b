"""What searches and fine-tuners minimise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.finetune.systems import ALL_RUNS, RunIndex, Weights
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import MSE, Criterion
from iigatorch.networks.loss import Route, blockwise, population_loss, totals
from iigatorch.networks.rows import Rows


class Objective(ABC):
    """A total for each run. Divided by `count` it is that run's loss."""

    @property
    @abstractmethod
    def count(self) -> Float[Tensor, " #runs"]:
        """The number of terms in the total."""

    @abstractmethod
    def totals(self, weights: Float[Tensor, "runs tries weights"]) -> Float[Tensor, "runs tries"]: ...

    def total(self, weights: Weights) -> Float[Tensor, " runs"]:
        return self.totals(weights[:, None])[:, 0]

    @abstractmethod
    def of_runs(self, runs: RunIndex) -> Self: ...


@dataclass(frozen=True)
class NetworkObjective(Objective):
    """A network's criterion on rows. Weights that are not `trainable` stay as they are."""

    network: Network
    rows: Rows
    trainable: Float[Tensor, "runs weights"] | None = None
    criterion: Criterion = field(default=MSE, kw_only=True)

    @cached_property
    def count(self) -> Float[Tensor, " #runs"]:
        return self.criterion.count(self.rows)

    def totals(self, weights: Float[Tensor, "runs tries weights"]) -> Float[Tensor, "runs tries"]:
        return blockwise(totals, self.network, self.criterion, self.rows, weights)

    @torch.enable_grad()
    def gradient(self, weights: Weights) -> Weights:
        """Of the total, by autograd."""
        weights = weights.detach().requires_grad_()
        blocks = self.rows.blocks(len(weights) * self.network.widest) if self.criterion.adds_over_rows else [self.rows]
        gradient, *others = (
            self.criterion.gradient(self.network.forward(weights[:, None], block.inputs), block, weights)
            for block in blocks
        )
        gradient = sum(others, gradient)
        return gradient if self.trainable is None else gradient * self.trainable

    def population_loss(self, route: Route, mask: Float[Tensor, "runs weights"] | None) -> Callable[..., Tensor]:
        """What a search for the starting weights minimises."""
        return population_loss(self.network, self.rows, route, mask, self.criterion)

    def on_rows(self, rows: Int[Tensor, " chosen"] | slice) -> Self:
        return replace(self, rows=self.rows.chosen(rows))

    def minibatches(self, order: Int[Tensor, " rows"], size: int) -> list[Self]:
        shuffled = self.on_rows(order)
        return [shuffled.on_rows(slice(first, first + size)) for first in range(0, len(order), size)]

    def in_float32(self) -> Self:
        trainable = None if self.trainable is None else self.trainable.float()
        return replace(self, rows=self.rows.to(torch.float32), trainable=trainable)

    def of_runs(self, runs: RunIndex) -> Self:
        parts = (self.rows.inputs, self.rows.targets, self.rows.weight)
        if runs is ALL_RUNS or (self.trainable is None and all(len(part) == 1 for part in parts)):
            return self
        trainable = None if self.trainable is None else self.trainable[runs]
        return replace(self, rows=self.rows.of_runs(runs), trainable=trainable)
