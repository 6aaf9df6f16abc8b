"""Least squares: the kind of objective that has residuals and a Jacobian, as Levenberg-Marquardt needs."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

from jaxtyping import Float
from torch import Tensor

from iigatorch.core.kernels import Operation, kernel_for
from iigatorch.finetune.objective import NetworkObjective, Objective
from iigatorch.finetune.systems import System, Weights, WeightSystem, system_from
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import MSE, Criterion, GaussNewton
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

# Shorter blocks would spend their time adding up Gram matrices instead of making them.
_MIN_BLOCK_ROWS = 128


class LeastSquares(Objective):
    @property
    def noise_variance(self) -> float | None:
        """None where it is unknown."""
        return None

    @abstractmethod
    def groups(self) -> list[int]:
        """The penalty group of each weight."""

    @abstractmethod
    def linearise(self, weights: Weights) -> System: ...


@dataclass(frozen=True)
class NetworkProblem(NetworkObjective, LeastSquares):
    fused: bool = False
    """Whether compiled code may do the work, where there is some for this network and device."""
    whitening: Float[Tensor, "runs rows rows"] | None = None
    """Only a `CorrelatedProblem` has one."""

    def kernel(self, operation: Operation) -> ModuleType | None:
        may_fuse = self.fused and isinstance(self.network, MLP) and self.criterion == MSE
        return kernel_for(operation, self.rows.inputs.device) if may_fuse else None

    @property
    def noise_variance(self) -> float | None:
        return self._gauss_newton.noise_variance

    def groups(self) -> list[int]:
        return self.network.groups()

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

    @property
    def _gauss_newton(self) -> GaussNewton:
        assert isinstance(self.criterion, GaussNewton), "objective_for makes no such problem"
        return self.criterion

    def _blocks(self, weights: Weights) -> Iterator[tuple[Tensor, Tensor]]:
        for block in self.rows.blocks(weights.numel() * self.network.topology[-1], _MIN_BLOCK_ROWS):
            yield self._linearised(block, weights)

    def _linearised(self, rows: Rows, weights: Weights) -> tuple[Tensor, Tensor]:
        outputs, jacobian = self.network.jacobian(weights, rows.inputs, rows.scale)
        if self.trainable is not None:
            jacobian *= self.trainable[:, :, None, None]
        jacobian, errors = self._gauss_newton.linearised(outputs, jacobian, rows.targets)
        return jacobian.flatten(2), (errors * rows.scale[..., None]).flatten(1)


def objective_for(network: Network, rows: Rows, criterion: Criterion) -> NetworkObjective:
    """Least squares, where the criterion has such a form."""
    kind = NetworkProblem if isinstance(criterion, GaussNewton) else NetworkObjective
    return kind(network, rows, criterion=criterion)
