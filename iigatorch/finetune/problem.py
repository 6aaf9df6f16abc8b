"""What a fine-tuner minimises: a sum of squared residuals for each run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.kernels import Operation, kernel_for
from iigatorch.finetune.systems import ALL_RUNS, RunIndex, System, Weights, WeightSystem, system_from
from iigatorch.networks.base import Network
from iigatorch.networks.loss import Route, blockwise, population_loss, squared_errors
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

# Shorter blocks would spend their time adding up Gram matrices instead of making them.
_MIN_BLOCK_ROWS = 128


class Problem(ABC):
    @property
    @abstractmethod
    def count(self) -> Float[Tensor, " #runs"]:
        """The number of residuals."""

    @abstractmethod
    def groups(self) -> list[int]:
        """The penalty group of each weight."""

    @abstractmethod
    def squared_errors(self, weights: Float[Tensor, "runs tries weights"]) -> Float[Tensor, "runs tries"]: ...

    def squared_error(self, weights: Weights) -> Float[Tensor, " runs"]:
        return self.squared_errors(weights[:, None])[:, 0]

    @abstractmethod
    def linearise(self, weights: Weights) -> System: ...

    @abstractmethod
    def of_runs(self, runs: RunIndex) -> "Problem": ...

    def gradient(self, weights: Weights) -> Weights:
        """Jᵀe"""
        return self.linearise(weights).gradient


@dataclass(frozen=True)
class NetworkProblem(Problem):
    """A network on rows. Weights that are not `trainable` stay as they are."""

    network: Network
    rows: Rows
    trainable: Float[Tensor, "runs weights"] | None = None
    fused: bool = False
    """Whether compiled code may do the work, where there is some for this network and device."""
    whitening: Float[Tensor, "runs rows rows"] | None = None
    """Only a `CorrelatedProblem` has one."""

    def kernel(self, operation: Operation) -> ModuleType | None:
        may_fuse = self.fused and isinstance(self.network, MLP)
        return kernel_for(operation, self.rows.inputs.device) if may_fuse else None

    @cached_property
    def count(self) -> Float[Tensor, " #runs"]:
        return self.rows.total_weight * self.network.topology[-1]

    def groups(self) -> list[int]:
        return self.network.groups()

    def squared_errors(self, weights: Float[Tensor, "runs tries weights"]) -> Float[Tensor, "runs tries"]:
        return blockwise(squared_errors, self.network, self.rows, weights)

    def population_loss(self, route: Route, mask: Float[Tensor, "runs weights"] | None) -> Callable[..., Tensor]:
        """What a search for this problem's starting weights minimises."""
        return population_loss(self.network, self.rows, route, mask)

    def linearise(self, weights: Weights) -> System:
        if len(self.rows) * self.network.topology[-1] < self.network.size:
            return system_from(*self._linearised(self.rows, weights))
        return self.weight_system(weights)

    def weight_system(self, weights: Weights) -> WeightSystem:
        if kernel := self.kernel("gram"):
            parts = kernel.gradient_and_gram(self.network, self.rows, self.whitening, self.trainable, weights)
            return WeightSystem(*parts)
        blocks = self._blocks(weights)
        jacobian, errors = next(blocks)
        gradient, gram = jacobian @ errors[..., None], jacobian @ jacobian.mT
        for jacobian, errors in blocks:
            gradient.baddbmm_(jacobian, errors[..., None])
            gram.baddbmm_(jacobian, jacobian.mT)
        return WeightSystem(gradient[..., 0], gram)

    def gradient(self, weights: Weights) -> Weights:
        return torch.stack([(errors[:, None] @ jacobian.mT)[:, 0] for jacobian, errors in self._blocks(weights)]).sum(0)

    def of_runs(self, runs: RunIndex) -> "NetworkProblem":
        parts = (self.rows.inputs, self.rows.targets, self.rows.weight)
        if runs is ALL_RUNS or (self.trainable is None and all(len(part) == 1 for part in parts)):
            return self
        return replace(
            self, rows=self.rows.of_runs(runs), trainable=None if self.trainable is None else self.trainable[runs]
        )

    def _blocks(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        for block in self.rows.blocks(weights.numel() * self.network.topology[-1], _MIN_BLOCK_ROWS):
            yield self._linearised(block, weights)

    def _linearised(self, rows: Rows, weights: Weights) -> tuple[Tensor, Tensor]:
        scale = rows.scale
        outputs, jacobian = self.network.jacobian(weights, rows.inputs, scale)
        if self.trainable is not None:
            jacobian *= self.trainable[:, :, None, None]
        return jacobian.flatten(2), ((outputs - rows.targets) * scale[..., None]).flatten(1)
