"""Fresh worker processes, for long work on any system. Short work forks instead, through `processes.py`.

A worker imports this file first. It must not import torch, or the worker would meet Ctrl-C unprepared for seconds.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from multiprocessing.connection import Connection

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextlib.contextmanager
def process_pool(count: int) -> Iterator[Executor]:
    """Unlike Python's own workers, loky's do not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    watched, held = multiprocessing.Pipe(duplex=False)
    with watched, held:
        pool = ProcessPoolExecutor(count, initializer=_follow_the_caller, initargs=(watched,), env=_ONE_THREAD)
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)


def _follow_the_caller(pipe: Connection) -> None:
    """Ctrl-C is left to the caller. If the caller is killed, its end of the pipe closes, and the worker ends too."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            pipe.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
