"""The rows that a batch of runs learns from."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.caching import cached_property


@dataclass(frozen=True)
class Rows:
    """A leading axis of length one is shared by all runs. A row of weight zero is not in that run."""

    inputs: Float[Tensor, "#runs rows inputs"]
    targets: Float[Tensor, "#runs rows targets"]
    weight: Float[Tensor, "#runs rows"]

    def __len__(self) -> int:
        return self.inputs.shape[1]

    @cached_property
    def total_weight(self) -> Float[Tensor, " #runs"]:
        return self.weight.sum(dim=1)

    @cached_property
    def scale(self) -> Float[Tensor, "#runs rows"]:
        """The factor on each row's error."""
        return self.weight.sqrt()

    def to(self, dtype: torch.dtype) -> "Rows":
        return Rows(self.inputs.to(dtype), self.targets.to(dtype), self.weight.to(dtype))

    def of_runs(self, runs: Int[Tensor, " chosen"] | slice) -> "Rows":
        parts = (self.inputs, self.targets, self.weight)
        return Rows(*(part if len(part) == 1 else part[runs] for part in parts))

    def chosen(self, rows: Int[Tensor, " chosen"] | slice) -> "Rows":
        return Rows(self.inputs[:, rows], self.targets[:, rows], self.weight[:, rows])

    def blocks(self, elements_per_row: int, at_least: int = 1) -> Iterator["Rows"]:
        for span in spans(len(self), elements_per_row, at_least, self.inputs.device):
            is_whole = span.start == 0 and span.stop >= len(self)
            yield self if is_whole else self.chosen(span)
