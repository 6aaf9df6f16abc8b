"""Sharing work among forked processes, for Python code that threads cannot speed up, such as drawing."""

import ctypes
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch

from iigatorch.core.devices import thread_count
from iigatorch.core.errors import InputError

T = TypeVar("T")
_MOST_PROCESSES = 8
# After Ctrl-C, the others get this many seconds to save their checkpoints.
_GRACE = 5
_PR_SET_PDEATHSIG = 1


def process_count() -> int:
    """One for each thread. Only on Linux is a fork safe, and a fresh process would import for seconds."""
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    return min(thread_count(), _MOST_PROCESSES) if can_fork else 1


def in_processes(work: Callable[[list[Any]], T], items: Sequence[Any], count: int) -> list[T]:
    """Deals the items out to this process and `count` − 1 forks of it, and gives the result of each share."""
    count, others = max(1, min(count, len(items))), []
    try:
        for place in range(1, count):
            context = multiprocessing.get_context("fork")
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_serve, args=(work, list(items[place::count]), sender), daemon=True)
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()
            sender.close()
            others.append((process, receiver))
        return [work(list(items[::count])), *(_received(receiver) for _, receiver in others)]
    finally:
        for process, receiver in others:
            receiver.close()
            process.join(_GRACE)
            process.kill()


def _serve(work: Callable[[list[Any]], object], items: list[Any], sender: Any) -> None:
    # If the parent is killed, this must not live on with the lock on its folder.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    torch.set_num_threads(1)
    try:
        outcome: tuple[object, BaseException | None] = work(items), None
    except BaseException as error:
        outcome = None, error
    try:
        sender.send(outcome)
    except BrokenPipeError:
        return


def _received(receiver: Any) -> Any:
    try:
        result, error = receiver.recv()
    except EOFError:
        raise InputError("A worker process died, perhaps for lack of memory. OMP_NUM_THREADS=1 uses none.") from None
    if error is not None:
        raise error
    return result
