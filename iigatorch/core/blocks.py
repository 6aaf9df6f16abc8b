"""Splitting large work into blocks."""

import torch

from iigatorch.core.devices import CPU

BLOCK_ELEMENTS = 2**21
"""Work on many rows goes in blocks of about this many numbers, which bounds memory and suits the cache."""
# A GPU wants few, large launches.
_GPU_FACTOR = 32


def spans(length: int, elements_each: int, at_least: int = 1, device: torch.device = CPU) -> list[slice]:
    """Consecutive slices of `length` items, each slice of about one block of numbers on that device."""
    elements = BLOCK_ELEMENTS if device.type == "cpu" else BLOCK_ELEMENTS * _GPU_FACTOR
    step = max(at_least, elements // max(1, elements_each))
    return [slice(start, start + step) for start in range(0, max(1, length), step)]
