"""Which compiled kernel does an operation on a device. Where there is none, or one fails, plain torch does it."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Literal

import torch

from iigatorch.core.errors import KernelError, KernelWarning

Operation = Literal["loss", "genetic", "swarm", "strategy", "epochs", "gram", "kalman", "smoothing"]

# The modules of one operation offer the same names. Each is imported at its first use, because Numba is slow to import.
KERNELS: dict[tuple[Operation, str], str] = {
    ("loss", "cpu"): "networks.kernel",
    ("loss", "cuda"): "networks.cuda.loss",
    ("genetic", "cpu"): "search.fused.genetic",
    ("genetic", "cuda"): "search.cuda.genetic",
    ("swarm", "cpu"): "search.fused.swarm",
    ("swarm", "cuda"): "search.cuda.swarm",
    ("strategy", "cpu"): "search.fused.strategy",
    ("epochs", "cpu"): "finetune.fused.tuning",
    ("gram", "cpu"): "finetune.kernels.gram",
    ("kalman", "cpu"): "forecasting.models.dynamic.kernels",
    ("kalman", "cuda"): "forecasting.models.dynamic.cuda",
    ("smoothing", "cpu"): "forecasting.data.kernels",
}
_failed: set[str] = set()
"""The kinds of device on which a kernel has failed in this process."""


def kernel_for(operation: Operation, device: torch.device) -> ModuleType | None:
    name = KERNELS.get((operation, device.type))
    if name and device.type not in _failed:
        with falling_back(device):
            return importlib.import_module(f"iigatorch.{name}")
    return None


@contextlib.contextmanager
def falling_back(device: torch.device) -> Iterator[None]:
    """Put it round a kernel's preparation. A failure ends the block with a warning, and torch takes over for good."""
    try:
        yield
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        _failed.add(device.type)
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        cause = cause if isinstance(error, KernelError) else f"{type(error).__name__}: {cause}"
        message = (
            f"The compiled kernels cannot be used on {device.type}: {cause}. "
            "Plain torch does their work, which is right but slower."
        )
        warnings.warn(message, KernelWarning, stacklevel=3)
