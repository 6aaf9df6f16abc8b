"""What the Numba kernels share: their cache on disk, and their threads.

They run on plain Python threads, without the interpreter's lock. Numba's own parallel loops would bring a second OpenMP
runtime beside torch's, which kills a forked process and can crash on macOS.
"""

import contextlib
import copy
import functools
import gc
import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from iigatorch.core.errors import KernelError

_PACKAGE = Path(__file__).parents[1]
# The files whose code is compiled into kernels that stand in other files.
_SHARED_SOURCES = (
    "networks/simd.py",
    "networks/atomics.py",
    "networks/pointers.py",
    "networks/kernel.py",
    "networks/chunk_errors.py",
    "finetune/kernels/algebra.py",
    "finetune/kernels/jacobian.py",
    "finetune/kernels/systems.py",
    "finetune/base.py",
    "finetune/lm.py",
    "finetune/bayesian.py",
    "search/fused/operators.py",
    "search/fused/selection.py",
    "search/fused/block.py",
    "search/fused/rules.py",
)
_DAMAGED = (EOFError, pickle.UnpicklingError, ValueError, TypeError, ImportError, AttributeError, OSError)


def compiled(**options: Any) -> Callable[[Any], Any]:
    """A function that allocates nothing, and so needs no reference counts."""
    return njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)


def inner(**options: Any) -> Callable[[Any], Any]:
    """The same, for one that only kernels call. Numba would compile it anew for each constant that it is given."""

    def decorate(function: Any) -> Any:
        kernel = compiled(no_cpython_wrapper=True, pipeline_class=_InnerCompiler, **options)(function)
        template = kernel.get_call_template
        kernel.get_call_template = lambda kinds, named: template(tuple(map(types.unliteral, kinds)), named)
        return kernel

    return decorate


class _Unoptimised(JITCodeLibrary):
    """Numba would optimise a function and make its machine code, and then do both again within each of its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # noqa: SLF001

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Without machine code there is no place for the function's environment, which only Python objects need."""
        unplaced = copy.copy(self._codegen)
        unplaced.set_env = lambda name, environment: None
        return unplaced


class _InnerCompiler(Compiler):
    def __init__(self, typing_context: Any, context: Any, library: Any, *others: Any) -> None:
        super().__init__(typing_context, context, _Unoptimised(context.codegen(), "inner"), *others)


class _Cache(FunctionCache):
    """Numba watches only a kernel's own file, and fails on an index that a crash left empty."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _shared_digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first import all that it needs to compile, which takes a third of a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except _DAMAGED:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(*_DAMAGED):
            super().save_overload(signature, result)


def cached(kernel: Any) -> Any:
    """Keeps the compiled code on disk. With nowhere to keep it, each process compiles it anew."""
    with contextlib.suppress(RuntimeError, AttributeError):
        kernel._cache = _Cache(kernel.py_func)  # noqa: SLF001
        kernel.compile = _without_collecting()(kernel.compile)
    return kernel


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes so many objects that sweeping them, and all of torch's, would take a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def on_threads(work: Callable[[int], object], threads: int) -> None:
    """Calls `work` with 0 here, and with 1, 2, … on other threads. The first call must be able to do all of it."""
    others = [_pool().submit(work, thread) for thread in range(1, threads)]
    try:
        work(0)
    finally:
        for other in others:
            if not other.cancel():
                other.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "iigatorch")


@functools.cache
def _shared_digest() -> str:
    return hashlib.sha256(b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES)).hexdigest()


@inner()
def _doubled(number: int) -> int:
    return 2 * number


@cached
@compiled()
def _probe(number: int) -> int:
    return _doubled(number) + _doubled(1)


# The classes above rest on Numba's private methods. If those have changed, this import fails and torch takes over.
if _probe(20) != 42:
    raise KernelError("this version of Numba compiles wrongly")

if hasattr(os, "register_at_fork"):
    # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
