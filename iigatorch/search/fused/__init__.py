"""Whole generations in compiled code. The algorithms' own classes are their definitions.

On the same draws, a fused generation gives what `ask`, the loss and `tell` give, up to rounding. The kernels here are
the CPU's, and a GPU's are in `search.cuda`.
"""

from collections.abc import Callable
from typing import Any

import torch

from iigatorch.core.kernels import Operation, kernel_for
from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import registered_name
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.registry import ALGORITHMS

Advance = Callable[[Search, list[int], bool], Tensors]
"""Moves a search on by some generations and gives their curves. It takes the evaluations spent by each generation, and
whether the curves are to be in detail."""

_OPERATIONS: dict[str | None, Operation] = {
    "ga": "genetic",
    "iga": "genetic",
    "iiga": "genetic",
    "pso": "swarm",
    "cmaes": "strategy",
}


def fused_generations(algorithm: Algorithm, fused_loss: Any, device: torch.device) -> Advance | None:
    """None where the device has no kernel for these settings. A subclass never has one."""
    operation = _OPERATIONS.get(registered_name(algorithm, ALGORITHMS))
    kernel = kernel_for(operation, device) if operation else None
    return kernel.prepared(algorithm, fused_loss) if kernel else None
