"""Vector types for Numba.

Numba's own vectoriser gives up on a loop over rows that holds loops of unknown length, as a network of any
shape does. With explicit vectors every activation stays in a register. LLVM maps them to the machine's own
width: AVX-512, AVX2 or NEON.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES, DOUBLE_LANES = 32, 8
"""Of float32, and of float64."""


class _VectorType(types.Type):
    def __init__(self, number: Any, element: Any, lanes: int) -> None:
        self.number, self.ir = number, ir.VectorType(element, lanes)
        super().__init__(name=f"{number}x{lanes}")

    def __reduce__(self) -> Any:
        return _vector_of, (self.number,)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.ir)


_SINGLE = _VectorType(types.float32, ir.FloatType(), LANES)
_DOUBLE = _VectorType(types.float64, ir.DoubleType(), DOUBLE_LANES)


def _vector_of(number: Any) -> _VectorType:
    return {types.float32: _SINGLE, types.float64: _DOUBLE}[number]


def _broadcast(context: Any, builder: Any, kind: Any, value: Any, vector: _VectorType) -> Any:
    if kind == vector:
        return value
    index, lanes = ir.IntType(32), vector.ir.count
    first = builder.insert_element(vector.ir(ir.Undefined), context.cast(builder, value, kind, vector.number), index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, lanes)([0] * lanes))


def _lanewise(emit: Callable[..., Any]) -> Any:
    """An operation on two vectors, either of which may be given as a number."""

    def typed(typing_context: Any, left: Any, right: Any) -> Any:
        vector = _DOUBLE if _DOUBLE in (left, right) else _SINGLE

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            return emit(builder, *(_broadcast(context, builder, kind, value, vector) for kind, value in pairs))

        return vector(left, right), generate

    return intrinsic(typed)


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    # "contract" lets a product and a sum fuse, and keeps NaN and infinity meaningful.
    operation = _lanewise(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=["contract"]))
    overload(function)(lambda a, b: (lambda a, b: operation(a, b)) if {_SINGLE, _DOUBLE} & {a, b} else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

# Both pass a NaN in their first argument through.
at_most = _lanewise(lambda builder, x, limit: builder.select(builder.fcmp_ordered(">", x, limit), limit, x))
at_least = _lanewise(lambda builder, x, limit: builder.select(builder.fcmp_ordered("<", x, limit), limit, x))


def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    """In float32."""
    return _SINGLE(number), lambda context, builder, _, values: _broadcast(context, builder, number, values[0], _SINGLE)


@intrinsic
def item(typing_context: Any, array: Any, offset: Any) -> Any:
    """The number at a flat offset, without the check for a negative index."""
    return array.dtype(array, types.intp), lambda *call: call[1].load(address(*call))


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """A vector of consecutive numbers from a flat offset."""
    vector = _vector_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, signature, values), vector.ir.as_pointer())
        return builder.load(pointer, align=4)

    return vector(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, signature, values), vector.ir.as_pointer())
        builder.store(values[2], pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{vector.ir.count}f{vector.number.bitwidth}"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(vector.ir.element, [vector.ir.element, vector.ir])
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [vector.ir.element(0.0), values[0]], fastmath=["reassoc"])

    return vector.number(vector), generate


def _choice(relation: str) -> Any:
    def typed(typing_context: Any, first: Any, second: Any) -> Any:
        kind = typing_context.unify_types(first, second)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            return builder.select(compare(relation, values[1], values[0]), values[1], values[0])

        return kind(kind, kind), generate

    return intrinsic(typed)


# min and max of two numbers. Numba would compile its own anew for each type and each set of options.
smaller, larger = _choice("<"), _choice(">")
