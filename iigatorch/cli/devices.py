"""`iigatorch devices`: what can be used, and how fast it is."""

import time
import warnings
from collections.abc import Iterator, Sequence

import torch

from iigatorch.core import gpus
from iigatorch.core.devices import CPU, thread_count
from iigatorch.core.errors import InputError, KernelWarning
from iigatorch.core.formats import counted
from iigatorch.core.kernels import falling_back, kernel_for
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune import LM
from iigatorch.training.train import train

_INPUTS, _RUNS, _EPOCHS = 8, 20, 10
_TIMED: dict[str, tuple[int, str, str | LM]] = {
    f"IIGA, {_RUNS} runs on 18 rows": (18, "iiga", "none"),
    f"IIGA, {_RUNS} runs on 10,000 rows": (10_000, "iiga", "none"),
    f"PSO, {_RUNS} runs on 1,000 rows": (1000, "pso", "none"),
    f"{_EPOCHS} epochs of LM, {_RUNS} runs on 10,000 rows": (10_000, "none", LM(epochs=_EPOCHS)),
}


def show_devices(words: Sequence[str]) -> int:
    if words:
        raise InputError(f"iigatorch devices takes no settings, so leave out {words[0]}.")
    for line in _lines():
        print(line, flush=True)
    return 0


def _lines() -> Iterator[str]:
    yield f"torch {torch.__version__}"
    yield f"cpu: {counted(thread_count(), 'thread')}"
    if reason := gpus.why_no_gpu():
        yield f"No GPU is used. {reason}"
        return
    usable = []
    for index in range(torch.cuda.device_count()):
        device, card = torch.device("cuda", index), torch.cuda.get_device_properties(index)
        yield f"{device}: {card.name}, {card.total_memory / 2**30:.0f} GB, compute capability {card.major}.{card.minor}"
        if reason := gpus.why_unusable(index):
            yield f"  It is not used. {reason}"
        else:
            yield f"  {_check_kernels(device)}"
            usable.append(device)
    if usable:
        yield from _times([CPU, *usable])


def _check_kernels(device: torch.device) -> str:
    """Each kernel compares itself with torch at its first use."""
    with warnings.catch_warnings(record=True, action="always", category=KernelWarning) as said:
        routes = {train(*_table(18), optimizer=name, finetune="none", device=device).kernel for name in ("iiga", "pso")}
        if kalman := kernel_for("kalman", device):
            with falling_back(device):
                kalman.prepared(device)
    if failures := [str(warning.message) for warning in said if warning.category is KernelWarning]:
        return failures[0]
    if routes != {"fused"}:
        return "Plain torch is used, since the kernels have failed before."
    return "The kernels of the loss, the genetic searches, PSO and the Kalman filter agree with torch."


def _times(devices: list[torch.device]) -> Iterator[str]:
    width = max(map(len, _TIMED))
    yield ""
    yield f"{'Seconds for 8-10-1 networks':<{width}}" + "".join(f"{device!s:>9}" for device in devices)
    for name, job in _TIMED.items():
        yield f"{name:<{width}}" + "".join(f"{_seconds(device, *job):9.3f}" for device in devices)


def _seconds(device: torch.device, rows: int, optimizer: str, finetune: str | LM) -> float:
    """Of the quicker of two calls, since the first may have to compile."""
    inputs, targets = _table(rows)
    times = []
    for _ in range(2):
        started = time.perf_counter()
        train(inputs, targets, optimizer=optimizer, finetune=finetune, runs=_RUNS, device=device).loss.cpu()
        times.append(time.perf_counter() - started)
    return min(times)


def _table(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    inputs = RandomSource(0, CPU).symmetric(rows, _INPUTS)
    return inputs, inputs.sum(dim=1).sin()
