"""Bare pointers in Numba kernels. They compile several times as fast as arrays, which carry their shapes everywhere.

`pointer[i]` is the entry at a flat offset, and `pointer + i` points to it.
"""

import operator
from typing import Any

from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from iigatorch.networks.simd import address, first_address


@intrinsic
def as_pointers(typing_context: Any, record: Any) -> Any:
    """The same tuple, with a pointer in place of each array. The arrays must be contiguous."""
    if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in record):
        return None
    kinds = [types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind for kind in record]
    result = types.BaseTuple.from_types(kinds, getattr(record, "instance_class", None))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = (builder.extract_value(values[0], place) for place in range(len(record)))
        pairs = zip(record, fields, strict=True)
        return context.make_tuple(builder, result, [first_address(context, builder, *pair) for pair in pairs])

    return result(record), generate


@type_callable(operator.add)
def _type_of_sum(context: Any) -> Any:
    return lambda left, right: left if isinstance(left, types.CPointer) and isinstance(right, types.Integer) else None


lower_builtin(operator.add, types.CPointer, types.Integer)(address)
