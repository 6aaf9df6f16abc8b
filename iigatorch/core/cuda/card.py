"""Loading kernels onto a GPU, and launching them."""

import contextlib
import ctypes
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch

from iigatorch.core.cuda.compiler import machine_code, returned
from iigatorch.core.cuda.source import Struct, assembled
from iigatorch.core.errors import KernelError

MOST_PER_LAUNCH = 10**11
"""In float32 multiplications. Windows ends a launch after two seconds, and a small card does these in 0.2."""


class Launch(NamedTuple):
    kernel: Any
    blocks: int
    threads: int
    arguments: tuple[Struct | ctypes.c_int, ...]


class Card:
    """One GPU. Its kernels run in torch's context and on torch's current stream, in order with torch's own work."""

    warp = 32

    def __init__(self, device: torch.device) -> None:
        from cuda import bindings
        from cuda.bindings import driver

        if not torch.version.cuda:
            raise KernelError("this torch is not built for NVIDIA's cards")
        wanted = torch.version.cuda.partition(".")[0]
        if bindings.__version__.partition(".")[0] != wanted:
            raise KernelError(f'this torch has CUDA {wanted}, so run pip install "cuda-bindings=={wanted}.*"')
        properties = torch.cuda.get_device_properties(device)
        self.device = device
        self.multiprocessors: int = properties.multi_processor_count
        self._architecture = f"sm_{properties.major}{properties.minor}"
        self._driver = driver
        self._context = returned(driver.cuDevicePrimaryCtxRetain(returned(driver.cuDeviceGet(device.index))))

    def kernel(self, path: str, name: str, constants: dict[str, int]) -> Any:
        """The function of this name in the package's file at `path`, compiled with these constants."""
        code = machine_code(assembled(path, constants | {"WARP": self.warp}), self._architecture)
        with self._current():
            module = returned(self._driver.cuModuleLoadData(code))
            return returned(self._driver.cuModuleGetFunction(module, name.encode()))

    def threads(self, warps: int) -> int:
        """The size of a block that should have about so many warps."""
        return warps * self.warp

    def run(self, launches: Iterable[Launch]) -> None:
        """It does not wait for them."""
        stream = self._driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        with self._current():
            for kernel, blocks, threads, arguments in launches:
                pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
                sizes = (blocks, 1, 1, threads, 1, 1, 0)
                returned(self._driver.cuLaunchKernel(kernel, *sizes, stream, ctypes.addressof(pointers), 0))

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """A thread's current context may be another card's, or none."""
        returned(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()


@functools.cache
def card_of(device: torch.device) -> Card:
    """Of a tensor's device, which has an index."""
    return Card(device)
