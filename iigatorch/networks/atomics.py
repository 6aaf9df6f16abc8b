"""Counters that threads share inside Numba kernels. Each is an entry of an int64 array, at a flat offset."""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from iigatorch.networks.simd import address


@intrinsic
def read(typing_context: Any, counters: Any, offset: Any) -> Any:
    """Whatever was written before the counter changed is visible after this."""
    return types.int64(counters, types.intp), lambda *call: call[1].load_atomic(address(*call), "acquire", 8)


@intrinsic
def add(typing_context: Any, counters: Any, offset: Any, amount: Any) -> Any:
    """Gives the value before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", address(context, builder, signature, values), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), generate


@intrinsic
def swap(typing_context: Any, counters: Any, offset: Any, expected: Any, new: Any) -> Any:
    """Whether the counter still had the expected value, and so now has the new one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.cmpxchg(address(context, builder, signature, values), *values[2:], "acq_rel", "acquire")
        return builder.extract_value(found, 1)

    return types.boolean(counters, types.intp, types.int64, types.int64), generate


@intrinsic
def pause(typing_context: Any) -> Any:
    """Offers the core to another thread, which may be the one that this one waits for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(ir.IntType(32), []), "SwitchToThread" if os.name == "nt" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])
        return context.get_dummy_value()

    return types.none(), generate
