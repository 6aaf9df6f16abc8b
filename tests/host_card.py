"""A card that runs the CUDA kernels on the CPU, from the same source and through the same launcher."""

import ctypes
import functools
import platform
import shutil
import struct
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from iigatorch.core import kernels
from iigatorch.core.cuda.source import assembled
from iigatorch.core.devices import CPU

needs_compiler = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs Linux and g++")
_PROGRAMS = tempfile.TemporaryDirectory()
_FLAGS = {None: ["-O1"], "thread": ["-g", "-fsanitize=thread"], "address": ["-g", "-fsanitize=address,undefined"]}


@dataclass(frozen=True)
class HostCard:
    warp: int = 1
    warps: int = 1
    """In every block."""
    sanitizer: str | None = None
    multiprocessors: int = 1
    device: torch.device = CPU
    change: tuple[str, str] = ("", "")
    """A fault to plant in the source."""

    def kernel(self, path, name, constants):
        source = assembled(path, constants | {"WARP": self.warp})
        return _program(source.replace(*self.change), name, self.warp, self.sanitizer)

    def threads(self, warps):
        return self.warps * self.warp

    def run(self, launches):
        # ThreadSanitizer needs addresses that are not randomised.
        prefix = ["setarch", platform.machine(), "-R"] if self.sanitizer == "thread" else []
        for program, blocks, threads, arguments in launches:
            assert blocks > 0
            arrays, request = _request(blocks, threads, arguments)
            options = {"TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0", "ASAN_OPTIONS": "detect_leaks=0"}
            done = subprocess.run([*prefix, program], input=request, capture_output=True, timeout=120, env=options)
            if done.returncode or done.stderr:
                pytest.fail(done.stderr.decode() or f"status {done.returncode}")
            offset = 0
            for address, size in arrays:
                ctypes.memmove(address, done.stdout[offset : offset + size], size)
                offset += size

    def take_over(self, monkeypatch):
        """Tensors on this card's device then get the CUDA kernels."""
        for (operation, kind), module in list(kernels.KERNELS.items()):
            if kind == "cuda":
                monkeypatch.setitem(kernels.KERNELS, (operation, self.device.type), module)
        monkeypatch.delitem(kernels.KERNELS, ("strategy", self.device.type), raising=False)
        for module in ("networks.cuda.loss", "forecasting.models.dynamic.cuda"):
            monkeypatch.setattr(f"iigatorch.{module}.card_of", lambda device: self)


def _request(blocks, threads, arguments):
    def numbers(*values):
        return struct.pack(f"{len(values)}Q", *values)

    arrays, described = {}, []
    for argument in arguments:
        tensors = getattr(argument, "tensors", {})
        described += [numbers(ctypes.sizeof(argument)), bytes(argument), numbers(len(tensors))]
        for name, tensor in tensors.items():
            place = arrays.setdefault((getattr(argument, name), tensor.nbytes), len(arrays))
            described.append(numbers(getattr(type(argument), name).offset, place))
    contents = [numbers(size) + ctypes.string_at(address, size) for address, size in arrays]
    return arrays, b"".join([numbers(blocks, threads, len(arrays)), *contents, numbers(len(arguments)), *described])


@functools.cache
def _program(source, name, lanes, sanitizer):
    folder = Path(tempfile.mkdtemp(dir=_PROGRAMS.name))
    (folder / "kernel.cu").write_text(source, encoding="utf-8")
    defines = [f'-DKERNEL_SOURCE="{folder / "kernel.cu"}"', f"-DKERNEL={name}", f"-DLANES={lanes}"]
    command = ["g++", "-std=c++17", "-w", "-pthread", *_FLAGS[sanitizer], *defines, Path(__file__).with_suffix(".cpp")]
    done = subprocess.run([*command, "-o", folder / "kernel"], capture_output=True, text=True)
    if done.returncode:
        pytest.fail(done.stderr)
    return folder / "kernel"
