"""Choosing where tensors live."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import NamedTuple, TypeVar, cast

import torch

from iigatorch.core import gpus
from iigatorch.core.errors import InputError, note
from iigatorch.core.memory import fits_on

T = TypeVar("T")
Device = str | torch.device
CPU = torch.device("cpu")
# The cost model. Multiplications a second: of one core, and of one multiprocessor in float32 and in float64. A GPU also
# takes these seconds to start, and for each launch of an operator. Only the core's rate was measured;
# scripts/benchmarks/gpu.py measures the rest.
_CORE_RATE, _SINGLE_RATE, _DOUBLE_RATE = 3e10, 1e11, 2e10
_GPU_START, _LAUNCH = 1.0, 1e-5
# Only cards for data centres have these compute capabilities. Others do two float64 multiplications a cycle.
_QUICK_IN_FLOAT64, _SLOW_DOUBLE_RATE = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}, 3e9


class Work(NamedTuple):
    """The size of a stage."""

    launches: int
    multiplications: int
    bytes: int
    is_double: bool = False


def quickest(work: Work) -> torch.device:
    """The GPU, if one works, has room, and gets the shorter time from the cost model."""
    on_cpu = work.multiplications / (_CORE_RATE * thread_count())
    overhead = _GPU_START + _LAUNCH * work.launches
    # Asking for a GPU starts its driver, after which no fork could use it.
    if on_cpu <= overhead:
        return CPU
    if reason := gpus.why_idle():
        note(f"A GPU might do this sooner, but none can be used. {reason}")
    gpu = gpus.usable_gpu()
    if gpu is None or on_cpu <= overhead + work.multiplications / _rate(gpu, work.is_double):
        return CPU
    return gpu if fits_on(gpu, work.bytes) else CPU


def _rate(gpu: torch.device, is_double: bool) -> float:
    card = torch.cuda.get_device_properties(gpu)
    double_rate = _DOUBLE_RATE if (card.major, card.minor) in _QUICK_IN_FLOAT64 else _SLOW_DOUBLE_RATE
    return card.multi_processor_count * (double_rate if is_double else _SINGLE_RATE)


def choose_device(request: Device) -> torch.device:
    """Where a job keeps its tensors. Under `auto` that is the CPU, and `quickest` may send a stage elsewhere."""
    _guard_forks()
    name = str(request)
    if name == "auto":
        return CPU
    kind, colon, index = name.partition(":")
    if kind == "mps":
        raise InputError(
            "device=mps cannot be used: fine-tuning needs float64, which Apple's GPU lacks. Use device=cpu."
        )
    # Only a program can ask for the meta device, which checks a computation without running it.
    if name == "cpu" or (kind == "meta" and isinstance(request, torch.device)):
        return torch.device(name)
    if kind != "cuda" or (colon and not index.isdecimal()):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}.")
    if reason := gpus.why_no_gpu():
        raise InputError(f"device={name} cannot be used. {reason} Or use device=cpu.")
    if index and int(index) >= torch.cuda.device_count():
        raise InputError(f"device={name} does not exist: the last GPU is cuda:{torch.cuda.device_count() - 1}.")
    if reason := gpus.why_unusable(int(index) if index else torch.cuda.current_device()):
        raise InputError(f"device={name} cannot be used. {reason} Or use device=cpu.")
    return torch.device(name)


@functools.cache
def _guard_forks() -> None:
    """Once torch has used its threads, a forked process that asks for them waits for ever. So it gets one."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def moved(value: T, device: torch.device) -> T:
    """With every tensor in it on the device: through tuples, dicts and dataclasses."""
    if isinstance(value, torch.Tensor):
        return cast(T, value.to(device))
    if isinstance(value, tuple):
        return cast(T, getattr(value, "_make", tuple)(moved(item, device) for item in value))
    if isinstance(value, dict):
        return cast(T, {name: moved(item, device) for name, item in value.items()})
    if is_dataclass(value) and not isinstance(value, type):
        return cast(T, replace(value, **{own.name: moved(getattr(value, own.name), device) for own in fields(value)}))
    return value


def thread_count() -> int:
    """As many as torch has, within the cores that this process may use."""
    threads = torch.get_num_threads()
    return threads if threads == 1 else min(threads, _usable_cores())


@functools.cache
def _usable_cores() -> int:
    """Torch's own count ignores a container's quota, and may ignore the affinity."""
    from joblib import cpu_count

    return cpu_count()


@contextlib.contextmanager
def limited_threads(count: int | None = None) -> Iterator[None]:
    """Torch uses `count` threads inside the block, by default `thread_count`. The compiled kernels use no more."""
    before, wanted = torch.get_num_threads(), count or thread_count()
    if is_changed := bool(count) or wanted != before:
        torch.set_num_threads(wanted)
    try:
        yield
    finally:
        if is_changed:
            torch.set_num_threads(before)
