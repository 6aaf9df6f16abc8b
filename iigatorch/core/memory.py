"""Refusing work that would not fit, before its memory is taken."""

import os

import torch

from iigatorch.core.errors import InputError
from iigatorch.core.formats import counted
from iigatorch.core.gpus import free_bytes

MEMORY_VARIABLE = "IIGATORCH_MAX_MEMORY_GB"
_DEFAULT_MEMORY_GB = 16
# Of a GPU's free memory. The rest is for blocks of rows and random draws.
_USABLE_SHARE = 0.7
# In bytes. Asking a GPU for its free memory takes as long as a small search.
_FITS_ANY_GPU = 2**27


def search_bytes(runs: int, population: int, generations: int, dim: int) -> int:
    """About ten float32 copies of the population are alive at once, and ten curves."""
    return 40 * runs * (population * dim + generations)


def require_memory(needed_bytes: int, device: torch.device | None = None, runs: int = 1) -> None:
    """The need must be in proportion to `runs`, so that the message can say how many would fit."""
    if device and device.type == "cuda":
        if fits_on(device, needed_bytes):
            return
        allowed = _room_on(device)
        limit, way_out = f"{device} has room for {allowed / 2**30:.1f} GB", "use device=cpu"
    else:
        allowed = _allowed_gigabytes() * 2**30
        if needed_bytes <= allowed:
            return
        limit, way_out = f"the limit is {allowed / 2**30:g} GB", f"raise {MEMORY_VARIABLE}"
    fitting = int(runs * allowed / needed_bytes)
    fewer_runs = f"at most {counted(fitting, 'run')}, " if fitting else ""
    raise InputError(
        f"These settings need about {needed_bytes / 2**30:,.1f} GB of memory, and {limit}. "
        f"Use {fewer_runs}a smaller population or a smaller network, or {way_out}."
    )


def fits_on(gpu: torch.device, needed_bytes: int) -> bool:
    return needed_bytes <= _FITS_ANY_GPU or needed_bytes <= _room_on(gpu)


def _room_on(gpu: torch.device) -> float:
    return _USABLE_SHARE * free_bytes(gpu)


def _allowed_gigabytes() -> float:
    text = os.environ.get(MEMORY_VARIABLE, str(_DEFAULT_MEMORY_GB))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {text!r}.") from None
