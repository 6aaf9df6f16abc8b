"""Networks by name: a hidden layer of any kind, and a linear read-out.

An `Architecture` names its weights and computes its hidden layer. All else is shared.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import Settings, setting
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import Criterion
from iigatorch.networks.mlp import affine
from iigatorch.networks.rows import Rows

Inputs = Float[Tensor, "#runs 1 steps columns rows"]
Hidden = Float[Tensor, "runs population hidden rows"]


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Settings):
    """A choice of the `model` group."""


class Part(NamedTuple):
    """A matrix of weights, which a search looks for within ± `reach`."""

    rows: int
    columns: int
    reach: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Architecture(ModelSettings, ABC):
    hidden: int = setting(10, "Hidden units.", at_least=1)
    ridge: float | None = setting(
        1e-4,
        "Each candidate's read-out is solved by least squares, with this penalty beside the mean squared error. "
        "null searches for it too.",
        above=0,
    )

    @property
    def reads_in_order(self) -> bool:
        """Whether it takes a window of lags step by step. Otherwise there is one step, with all columns."""
        return False

    @abstractmethod
    def parts(self, columns: int) -> dict[str, Part]:
        """The hidden layer's weights, for so many columns in a step."""

    @abstractmethod
    def units(self, weights: Tensors, inputs: Inputs) -> Hidden:
        """Each part comes as [runs, population, rows, columns]. It must work under `torch.vmap`."""


@dataclass(frozen=True)
class NamedNetwork(Network):
    """The flat vector holds the architecture's parts, and then the read-out's matrix and bias."""

    architecture: Architecture
    inputs: int
    outputs: int
    steps: tuple[tuple[int, ...], ...] | None = None
    """The columns of each step, oldest first."""

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def topology(self) -> tuple[int, ...]:
        return (self.inputs, self.architecture.hidden, self.outputs)

    @property
    def widest(self) -> int:
        return max(self.inputs, *(part.rows for part in self._parts.values()))

    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]:
        parts = self.unpack(weights)
        return affine(parts["read_out"], parts["read_out_bias"], self._units(parts, inputs)).mT

    def unpack(self, weights: Float[Tensor, "*batch weights"]) -> Tensors:
        pieces = weights.split(self._sizes, dim=-1)
        return {
            name: piece.unflatten(-1, part[:2]) for (name, part), piece in zip(self._parts.items(), pieces, strict=True)
        }

    def bounds(self) -> tuple[list[float], list[float]]:
        upper = [part.reach for part in self._parts.values() for _ in range(part.rows * part.columns)]
        upper = upper if self.architecture.ridge is None else upper[: -sum(self._sizes[-2:])]
        return [-reach for reach in upper], upper

    def groups(self) -> list[int]:
        return [index for index, size in enumerate(self._sizes) for _ in range(size)]

    def completed(
        self, genes: Float[Tensor, "runs population genes"], rows: Rows, criterion: Criterion
    ) -> Float[Tensor, "runs population weights"]:
        """By ridge regression, in float64, since hidden units are often nearly alike."""
        if self.architecture.ridge is None:
            return genes
        runs, population, count = genes.shape
        hidden = self.architecture.hidden
        parts = self.unpack(torch.nn.functional.pad(genes, (0, self.size - count)))
        mean = genes.new_zeros(runs, population, hidden + self.outputs, 1, dtype=torch.float64)
        second = genes.new_zeros(runs, population, hidden, hidden + self.outputs, dtype=torch.float64)
        for block in rows.blocks(runs * population * self.widest):
            ideal = criterion.ideal_outputs(block.targets).mT[:, None].expand(runs, population, -1, -1)
            root_share = (block.weight / rows.total_weight[:, None]).double().sqrt()[:, None, None]
            columns = torch.cat([self._units(parts, block.inputs), ideal], dim=2) * root_share
            mean += (columns * root_share).sum(dim=3, keepdim=True)
            second += columns[:, :, :hidden] @ columns.mT
        among_units, with_targets = (second - mean[:, :, :hidden] * mean.mT).split([hidden, self.outputs], dim=3)
        among_units.diagonal(dim1=2, dim2=3).add_(self.architecture.ridge)
        matrix = torch.linalg.solve_ex(among_units, with_targets).result.mT
        bias = mean[:, :, hidden:] - matrix @ mean[:, :, :hidden]
        return torch.cat([genes, matrix.flatten(2).to(genes.dtype), bias.flatten(2).to(genes.dtype)], dim=2)

    def _units(self, parts: Tensors, inputs: Float[Tensor, "#runs rows inputs"]) -> Hidden:
        columns = inputs.mT[:, None]
        if self.steps is None:
            return self.architecture.units(parts, columns[:, :, None])
        # A list of indices would be copied to a GPU at every call.
        each = columns.unbind(dim=2)
        in_order = torch.stack([each[column] for step in self.steps for column in step], dim=2)
        return self.architecture.units(parts, in_order.unflatten(2, (len(self.steps), -1)))

    @cached_property
    def _parts(self) -> dict[str, Part]:
        hidden = self.architecture.hidden
        own = self.architecture.parts(self.inputs if self.steps is None else len(self.steps[0]))
        reach = 1 / math.sqrt(hidden)
        return own | {"read_out": Part(self.outputs, hidden, reach), "read_out_bias": Part(self.outputs, 1, reach)}

    @cached_property
    def _sizes(self) -> list[int]:
        return [part.rows * part.columns for part in self._parts.values()]
