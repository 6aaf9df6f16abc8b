"""The fused loss of an MLP with one or two hidden layers: its rows as the kernel reads them, and its launches."""

import ctypes
import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.cuda.card import MOST_PER_LAUNCH, Card, Launch, card_of
from iigatorch.core.cuda.source import Struct, struct_in
from iigatorch.core.devices import CPU, moved
from iigatorch.core.errors import KernelError
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.criteria import MSE
from iigatorch.networks.loss import totals
from iigatorch.networks.mlp import MLP, Activation
from iigatorch.networks.rows import Rows

_Table = struct_in("networks/cuda/network.cuh", "Table")
_Offer = struct_in("networks/cuda/network.cuh", "Offer")
_WARPS_PER_BLOCK = 4
# The registers that a lane may fill with its rows' numbers, and the most rows that it takes at once.
_ROW_REGISTERS, _MOST_TILES_AT_ONCE = 96, 8
# Fewer rows would leave much of a pass of several tiles empty.
_FEW_ROWS = 256
# Rows are split until each multiprocessor gets this many warps, and until a lane's float32 sum has few enough terms.
_WARPS_TO_FILL, _MOST_PASSES_PER_PART = 256, 256


class Shape(NamedTuple):
    """What a kernel is compiled for."""

    network: MLP
    """With a steepness of 1, since that is an argument of the kernel."""
    has_mask: bool
    has_few_rows: bool

    @property
    def tiles_at_once(self) -> int:
        return 1 if self.has_few_rows else min(max(1, _ROW_REGISTERS // self._row_numbers), _MOST_TILES_AT_ONCE)

    @property
    def constants(self) -> dict[str, int]:
        network = self.network
        return {
            "INPUTS": network.inputs,
            "FIRST": network.hidden[0],
            "SECOND": sum(network.hidden[1:]),
            "OUTPUTS": network.outputs,
            "ACTIVATION": get_args(Activation).index(network.activation),
            "HAS_DIRECT": network.linear,
            "HAS_MASK": self.has_mask,
            "TILES_AT_ONCE": self.tiles_at_once,
            "IS_NARROW": self._row_numbers <= _ROW_REGISTERS,
        }

    @property
    def _row_numbers(self) -> int:
        """A row's inputs, the sums that the first hidden layer feeds, and two of that layer's signals."""
        return self.network.inputs + self.network.topology[2] + 2


def serves(network: MLP) -> bool:
    return len(network.hidden) in (1, 2)


def prepared(
    network: MLP, rows: Rows, divisor: Float[Tensor, " #runs"], mask: Float[Tensor, "runs weights"] | None
) -> "CudaLoss":
    card = card_of(rows.inputs.device)
    shape = Shape(replace(network, steepness=1.0), mask is not None, len(rows) <= _FEW_ROWS)
    return CudaLoss(card, _checked_kernel(card, shape), shape, rows, divisor, mask, network.steepness)


class CudaLoss:
    """Σ weight·error² / divisor of each antibody of a population, with its weights multiplied by `mask`."""

    def __init__(
        self,
        card: Card,
        kernel: Any,
        shape: Shape,
        rows: Rows,
        divisor: Float[Tensor, " #runs"],
        mask: Float[Tensor, "runs weights"] | None,
        steepness: float = 1.0,
    ) -> None:
        self.card, self.shape, self._kernel = card, shape, kernel
        rows_per_pass = card.warp * shape.tiles_at_once
        self._passes = math.ceil(len(rows) / rows_per_pass)
        padding = self._passes * rows_per_pass - len(rows)
        self.multiplications = self._passes * rows_per_pass * shape.network.size
        """What scoring one antibody costs."""
        tables = max(len(rows.inputs), len(rows.targets))
        columns = torch.cat([rows.inputs.expand(tables, -1, -1), rows.targets.expand(tables, -1, -1)], dim=2)
        columns = torch.nn.functional.pad(columns, (0, 0, 0, padding))
        row_weight = torch.nn.functional.pad(rows.weight / divisor[:, None], (0, padding))
        self.table = _Table(
            card.device,
            tiles=columns.unflatten(1, (-1, card.warp)).mT.contiguous(),
            row_weight=row_weight.contiguous(),
            mask=None if mask is None else mask.contiguous(),
            table_count=tables,
            weighting_count=len(row_weight),
            passes=self._passes,
            steepness=steepness,
        )
        # The number of runs that the candidates must have, if any part differs by run.
        self._runs = {len(part) for part in (columns, row_weight) if len(part) > 1}
        if mask is not None:
            self._runs.add(len(mask))

    def __call__(self, weights: Float[Tensor, "runs population weights"]) -> Float[Tensor, "runs population"]:
        offer = self.offer(weights.contiguous(), self.parts(len(weights) * weights.shape[1]))
        self.card.run(self.launches(offer))
        losses = offer.tensors["losses"]
        return losses[..., 0] if offer.parts == 1 else losses.sum(dim=2)

    def parts(self, candidates: int) -> int:
        """Into how many each candidate's rows are split."""
        to_fill = math.ceil(_WARPS_TO_FILL * self.card.multiprocessors / candidates)
        passes_per_part = min(math.ceil(self._passes / to_fill), _MOST_PASSES_PER_PART)
        return math.ceil(self._passes / passes_per_part)

    def offer(self, candidates: Float[Tensor, "runs population weights"], parts: int, is_whole: bool = True) -> Struct:
        """Unless it `is_whole`, another kernel says which of the candidates are to be scored."""
        runs, population, size = candidates.shape
        if size != self.shape.network.size or self._runs - {runs}:
            raise ValueError(f"Candidates of shape {list(candidates.shape)} do not suit this loss.")
        return _Offer(
            self.card.device,
            candidates=candidates,
            places=None if is_whole else candidates.new_empty(runs, population, dtype=torch.int32),
            counts=None if is_whole else candidates.new_empty(runs, dtype=torch.int32),
            losses=candidates.new_empty(runs, population, parts),
            population=population,
            parts=parts,
        )

    def launches(self, offer: Struct) -> list[Launch]:
        threads = self.card.threads(_WARPS_PER_BLOCK)
        warps = threads // self.card.warp
        blocks = len(offer.tensors["candidates"]) * offer.parts * math.ceil(offer.population / warps)
        most = max(1, MOST_PER_LAUNCH * offer.parts // (warps * self.multiplications))
        return [
            Launch(self._kernel, min(most, blocks - first), threads, (self.table, offer, ctypes.c_int(first)))
            for first in range(0, blocks, most)
        ]


class TinyCase(NamedTuple):
    """Two runs on a few rows, on the CPU, for comparing a kernel with torch before it is trusted."""

    rows: Rows
    mask: Float[Tensor, "runs weights"] | None

    @classmethod
    def of(cls, shape: Shape) -> "TinyCase":
        network, random, runs, count = shape.network, RandomSource(0, CPU), 2, 37
        inputs = random.symmetric(runs, count, network.inputs)
        targets = random.symmetric(runs, count, network.outputs)
        mask = random.uniform(runs, network.size).round_() if shape.has_mask else None
        return cls(Rows(inputs, targets, random.uniform(runs, count)), mask)

    @property
    def runs(self) -> int:
        return len(self.rows.inputs)

    def on(self, card: Card, shape: Shape, kernel: Any = None) -> CudaLoss:
        """Its loss on the card, by default through the kernel that has been checked."""
        rows, mask = moved((self.rows, self.mask), card.device)
        return CudaLoss(card, kernel or _checked_kernel(card, shape), shape, rows, rows.weight.new_ones(1), mask)

    def reference(
        self, network: MLP, weights: Float[Tensor, "runs population weights"]
    ) -> Float[Tensor, "runs population"]:
        rows = self.rows.to(torch.float64)
        masked = weights if self.mask is None else weights * self.mask[:, None]
        return totals(network, MSE, rows, masked.double()).float()


@functools.cache
def _checked_kernel(card: Card, shape: Shape) -> Any:
    kernel = card.kernel("networks/cuda/loss.cu", "score", shape.constants)
    case = TinyCase.of(shape)
    weights = RandomSource(1, CPU).symmetric(case.runs, 5, shape.network.size)
    found = case.on(card, shape, kernel)(weights.to(card.device))
    if not torch.allclose(found.cpu(), case.reference(shape.network, weights), rtol=1e-3):
        raise KernelError("the loss of a test case differs from torch's")
    return kernel
