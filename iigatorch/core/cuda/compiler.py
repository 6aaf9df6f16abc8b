"""From source to a card's machine code, by the NVRTC that comes with torch. The code is kept on disk.

On Windows, importing torch has already loaded NVRTC and its builtins, which is how cuda-bindings finds them.
"""

import contextlib
import hashlib
from pathlib import Path
from typing import Any

import torch

from iigatorch.core.errors import InputError, KernelError
from iigatorch.core.files import write_atomically

_DIGEST_BYTES = 32


def returned(result: tuple[Any, ...]) -> Any:
    """What a call of cuda-bindings gives after its status, which must be success."""
    status, *values = result
    if status:
        raise KernelError(status.name)
    return values[0] if len(values) == 1 else values


def nvrtc_version() -> tuple[int, int]:
    from cuda.bindings import nvrtc

    major, minor = returned(nvrtc.nvrtcVersion())
    return major, minor


def machine_code(source: str, architecture: str) -> bytes:
    """For an architecture such as sm_90. With nowhere to keep it, each process compiles it anew."""
    name = hashlib.sha256(f"{nvrtc_version()} {architecture} {source}".encode()).hexdigest()
    path = Path(torch.hub.get_dir()).with_name("iigatorch") / f"{name}.cubin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        # The driver is not told the code's length, so a damaged file could crash it.
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    code, _ = compiled(source, architecture)
    with contextlib.suppress(InputError):
        write_atomically({path: hashlib.sha256(code).digest() + code})
    return code


def compiled(source: str, architecture: str, *options: str) -> tuple[bytes, str]:
    """The machine code, and what the compiler said."""
    from cuda.bindings import nvrtc

    program = returned(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))
    try:
        flags = [flag.encode() for flag in (f"--gpu-architecture={architecture}", "--std=c++17", *options)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = bytearray(returned(nvrtc.nvrtcGetProgramLogSize(program)))
        returned(nvrtc.nvrtcGetProgramLog(program, log))
        said = log.decode(errors="replace").strip("\0\n")
        if status:
            raise KernelError(f"NVRTC cannot compile for {architecture}: {said or status.name}")
        code = bytearray(returned(nvrtc.nvrtcGetCUBINSize(program)))
        returned(nvrtc.nvrtcGetCUBIN(program, code))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    return bytes(code), said
