"""Which GPUs torch can really use, and why not."""

import functools
import shutil
import sys
import warnings

import torch

_GET_TORCH = "Install a CUDA build as pytorch.org/get-started/locally describes"


def usable_gpu() -> torch.device | None:
    """Torch's current one if it works, or else the first that does. Asking starts the driver, which no fork can use."""
    if why_no_gpu():
        return None
    if not why_unusable(torch.cuda.current_device()):
        return torch.device("cuda")
    usable = (index for index in range(torch.cuda.device_count()) if not why_unusable(index))
    return next((torch.device("cuda", index) for index in usable), None)


@functools.cache
def why_no_gpu() -> str | None:
    """A sentence or two, or None if torch sees at least one."""
    with warnings.catch_warnings(record=True, action="always") as said:
        if torch.cuda.is_available():
            return None
    if sys.platform == "darwin":
        return "A Mac has no CUDA, and its own GPU lacks the float64 that fine-tuning needs."
    if not torch.backends.cuda.is_built():
        usual = ", as pip's usual torch for Windows is" if sys.platform == "win32" else ""
        return f"Torch {torch.__version__} is built without CUDA{usual}. {_GET_TORCH}."
    # Torch explains an old or broken driver only in a warning, and only once.
    if said:
        return str(said[0].message).partition(" (Triggered")[0]
    return "Torch finds no GPU. Check that nvidia-smi lists one, and that CUDA_VISIBLE_DEVICES does not hide it."


@functools.cache
def why_unusable(index: int) -> str | None:
    """Torch also counts cards for which it has no code, so only a launch can tell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(1, dtype=torch.float32, device=torch.device("cuda", index)).add_(1).item()
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        advice = f" {_GET_TORCH}, for this card's age." if "no kernel image" in cause else ""
        return f"Torch {torch.__version__} cannot run on cuda:{index}: {cause}.{advice}"
    return None


def why_idle() -> str | None:
    """Of a machine that has NVIDIA's driver but no GPU that torch can use."""
    if not shutil.which("nvidia-smi") or usable_gpu():
        return None
    return why_no_gpu() or why_unusable(0)


def free_bytes(device: torch.device) -> int:
    """Those that torch holds but does not use count as free."""
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + held
