"""Running independent pieces of work on threads, in processes, or as Ray tasks."""

import contextlib
import importlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

import torch

from iigatorch.core.devices import limited_threads, thread_count
from iigatorch.core.errors import InputError, note
from iigatorch.core.process_pool import process_pool

T = TypeVar("T")
_RETRIES = 5
# Despite its name, this is the switch that keeps Ray on the loopback interface, on any system.
_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
# Each holds a batch in memory. More threads would only queue for the interpreter, and each process has its own torch.
_MOST_WORKERS = 8
# A process takes seconds to start, which about so many batches repay.
_CALLS_PER_PROCESS = 16


def run_all(
    work: Callable[..., T], calls: Sequence[tuple[Any, ...]], ray_address: str | None, gpu: bool
) -> Iterator[T]:
    """Results in the order of the calls. `ray_address` is None, "local", or a cluster's address.

    Each call gets one thread wherever it runs, so its last bits do not depend on the workers. That is faster too:
    torch factorises small matrices one after another.
    """
    if ray_address is None and gpu:
        yield from (work(*arguments) for arguments in calls)
        return
    if ray_address is None:
        threads = thread_count()
        # Setting a worker's count also sets that of threads yet to start, so it is put back afterwards.
        with limited_threads(torch.get_num_threads()), _threads(min(threads, _MOST_WORKERS)) as pool:
            futures = (pool.submit(_on_one_thread, work, arguments) for arguments in calls)
            yield from (future.result() for future in _a_few_ahead(futures, threads))
        return
    with connected(ray_address) as ray:
        if gpu and not ray.cluster_resources().get("GPU"):
            raise InputError(
                f"The Ray cluster at {ray_address} has no GPU, so its tasks would never start. Use device=cpu."
            )
        # Ray runs a task again when its worker dies, and each task is a pure function of its arguments.
        task = ray.remote(num_cpus=1, num_gpus=int(gpu), max_retries=_RETRIES)(_on_one_thread)
        cores = max(1, int(ray.cluster_resources().get("CPU", 1)))
        yield from map(ray.get, _a_few_ahead((task.remote(work, arguments) for arguments in calls), cores))


def run_all_in_processes(
    work: Callable[..., T], calls: Sequence[tuple[Any, ...]], ray_address: str | None, gpu: bool
) -> Iterator[T]:
    """Like `run_all`, for work that spends long in the interpreter, where threads take turns.

    Threads still do a short list of calls, and the rest if a process dies or cannot start. The results are the same.
    An error of the work itself is raised as it is.
    """
    processes, done = min(thread_count(), _MOST_WORKERS, len(calls) // _CALLS_PER_PROCESS), 0
    if processes > 1 and ray_address is None and not gpu:
        try:
            with process_pool(processes) as pool:
                futures = (pool.submit(_on_one_thread, work, arguments) for arguments in calls)
                for future in _a_few_ahead(futures, processes):
                    yield future.result()
                    done += 1
            return
        except (BrokenExecutor, OSError) as error:
            # One that the work raised comes with the worker's traceback as its cause.
            if isinstance(error, OSError) and error.__cause__:
                raise
            note(f"A worker process failed ({type(error).__name__}), so this one does the rest, more slowly.")
    yield from run_all(work, calls[done:], ray_address, gpu)


def interruptibly(work: Callable[..., T], *arguments: Any) -> T:
    """Python notices Ctrl-C only between calls to compiled code, which on a large table take seconds each."""
    with _threads(1) as pool:
        return pool.submit(work, *arguments).result()


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """After Ctrl-C, work that has begun ends in the background."""
    pool, wait = ThreadPoolExecutor(count), True
    try:
        yield pool
    except (KeyboardInterrupt, GeneratorExit):
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)


def _a_few_ahead(submissions: Iterator[T], workers: int) -> Iterator[T]:
    """Only a few tasks wait at a time, so memory does not grow with their number."""
    waiting = deque(islice(submissions, 4 * workers))
    while waiting:
        yield waiting.popleft()
        waiting += islice(submissions, 1)


def _on_one_thread(work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    # Asking first makes torch set up this thread now, and not later from another thread's count.
    if torch.get_num_threads() != 1:
        torch.set_num_threads(1)
    return work(*arguments)


@contextlib.contextmanager
def connected(address: str, **options: Any) -> Iterator[Any]:
    """Ray, connected. A session that the caller has opened is used and left open."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if (ray := sys.modules.get("ray")) and ray.is_initialized():
        yield ray
        return
    is_here = address == "local" or address.startswith(("127.", "localhost"))
    with _on_loopback() if is_here else contextlib.nullcontext():
        ray = _imported("ray")
        try:
            if address == "local":
                local = {"include_dashboard": False, "_node_ip_address": "127.0.0.1", "object_store_memory": 2**28}
                with _without_api_server():
                    ray.init(address, logging_level="ERROR", **local | options)
            else:
                ray.init(address, logging_level="ERROR", **options)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"Ray could not connect to {address}: {error}") from None
        try:
            yield ray
        finally:
            ray.shutdown()


def _imported(name: str) -> Any:
    try:
        importlib.import_module("ray")
    except ImportError:
        raise InputError('This needs Ray. Install iigatorch with its "ray" extra.') from None
    return importlib.import_module(name)


@contextlib.contextmanager
def _on_loopback() -> Iterator[None]:
    """Ray's own processes read the switch from the environment. This one has read it at `import ray`, which may have
    been the user's, long ago."""
    with contextlib.ExitStack() as undo:
        if _CLUSTER_SWITCH in os.environ:
            undo.callback(os.environ.__setitem__, _CLUSTER_SWITCH, os.environ[_CLUSTER_SWITCH])
        else:
            undo.callback(os.environ.pop, _CLUSTER_SWITCH, None)
        os.environ[_CLUSTER_SWITCH] = "0"
        constants = _imported("ray._private.ray_constants")
        if not hasattr(constants, "ENABLE_RAY_CLUSTER"):
            raise InputError("This version of Ray cannot be kept on the loopback interface. Start Ray yourself first.")
        undo.callback(setattr, constants, "ENABLE_RAY_CLUSTER", constants.ENABLE_RAY_CLUSTER)
        constants.ENABLE_RAY_CLUSTER = False
        yield


@contextlib.contextmanager
def _without_api_server() -> Iterator[None]:
    """With its dashboard and usage statistics off, Ray still starts their process, which asks the cloud providers'
    metadata addresses where it runs. No setting prevents that, and nothing here needs it."""
    services: Any = importlib.import_module("ray._private.services")
    original = services.start_api_server
    services.start_api_server = lambda *arguments, **options: (None, None)
    try:
        yield
    finally:
        services.start_api_server = original
