"""What a model file holds of a user's module: tensors, and no code."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from iigatorch.core.errors import InputError, listing
from iigatorch.networks.module import ModuleNetwork

_TRIAL_ROWS = 8


@dataclass(frozen=True)
class StoredModule:
    inputs: int
    shapes: dict[str, tuple[int, ...]]
    """Of the trained parameters, in the order of the flat weights."""
    fixed: dict[str, Tensor]
    """Buffers and frozen parameters."""
    answers: Float[np.ndarray, "rows outputs"]
    """The first run's, to fixed rows. They tell another module with the same tensors from the right one."""

    @classmethod
    def of(cls, network: ModuleNetwork, weights: Float[np.ndarray, "runs weights"]) -> "StoredModule":
        fixed = {
            name: own.to("cpu", torch.float64) if own.is_floating_point() else own.cpu()
            for name, own in network.fixed.items()
        }
        return cls(network.topology[0], _shapes(network.trained), fixed, _answers(network, weights))

    def network(self, module: nn.Module, weights: Float[np.ndarray, "runs weights"]) -> ModuleNetwork:
        network = ModuleNetwork(module, _trial_rows(self.inputs))
        given = [*_shapes(network.trained).items(), *_shapes(network.fixed).items()]
        stored = [*self.shapes.items(), *_shapes(self.fixed).items()]
        if differing := sorted({name for name, _ in set(given) ^ set(stored)}):
            raise InputError(f"This is not the module that was trained: they differ in {listing(differing)}.")
        network.fixed = self.fixed
        answers, tolerance = _answers(network, weights), 1e-4 * np.abs(self.answers).max()
        if answers.shape != self.answers.shape or not np.allclose(answers, self.answers, 0, tolerance, equal_nan=True):
            raise InputError("This is not the module that was trained: with the same tensors it gives other outputs.")
        return network


def _shapes(tensors: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(value.shape) for name, value in tensors.items()}


def _trial_rows(inputs: int) -> Float[Tensor, "rows inputs"]:
    return torch.arange(_TRIAL_ROWS * inputs, dtype=torch.float64, device="cpu").sin().view(_TRIAL_ROWS, inputs)


def _answers(network: ModuleNetwork, weights: Float[np.ndarray, "runs weights"]) -> Float[np.ndarray, "rows outputs"]:
    return network.predict(torch.tensor(weights[:1], device="cpu"), _trial_rows(network.topology[0])[None])[0].numpy()
