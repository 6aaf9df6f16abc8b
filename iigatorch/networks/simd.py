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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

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


def _lanewise(function: Callable[[Any, Any], Any], emit: Callable[..., Any]) -> None:
    """Defines a function of two vectors, either of which may be given as a number."""

    def result_type(left: Any, right: Any) -> Any:
        return next((vector for vector in (_DOUBLE, _SINGLE) if vector in (left, right)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, signature.return_type) for pair in pairs))

    type_callable(function)(lambda context: result_type)
    for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(function, *kinds)(generate)


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    # "contract" lets a product and a sum fuse, and keeps NaN and infinity meaningful.
    _lanewise(function, lambda builder, left, right: getattr(builder, instruction)(left, right, flags=["contract"]))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def at_most(vector: Any, limit: Any) -> Any:
    """Only in kernels. It passes a NaN in `vector` through, as `at_least` does."""


def at_least(vector: Any, limit: Any) -> Any:
    """Only in kernels."""


_lanewise(at_most, lambda builder, x, limit: builder.select(builder.fcmp_ordered(">", x, limit), limit, x))
_lanewise(at_least, lambda builder, x, limit: builder.select(builder.fcmp_ordered("<", x, limit), limit, x))


def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the entry at a flat offset, in an array or from a pointer."""
    return builder.gep(first_address(context, builder, signature.args[0], values[0]), [values[1]])


def first_address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    """In float32."""
    return _SINGLE(number), lambda context, builder, _, values: _broadcast(context, builder, number, values[0], _SINGLE)


@intrinsic
def zeros(typing_context: Any) -> Any:
    """In float64."""
    return _DOUBLE(), lambda *call: _DOUBLE.ir(None)


@intrinsic
def power_of_two(typing_context: Any, exponents: Any) -> Any:
    """In float64, for whole exponents from −1022 to 1023."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), DOUBLE_LANES)
        # Beside 2⁵², a whole number stands in the lowest bits.
        biased = builder.fadd(values[0], _DOUBLE.ir([2.0**52 + 1023] * DOUBLE_LANES))
        return builder.bitcast(builder.shl(builder.bitcast(biased, bits), bits([52] * DOUBLE_LANES)), _DOUBLE.ir)

    return _DOUBLE(_DOUBLE), generate


@intrinsic
def transpose_square(typing_context: Any, target: Any, target_stride: Any, source: Any, source_stride: Any) -> Any:
    """DOUBLE_LANES rows and columns of float64, from one pointer to another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def row(first: Any, stride: Any, place: int) -> Any:
            return builder.bitcast(builder.gep(first, [builder.mul(stride, stride.type(place))]), vector.as_pointer())

        vector, lanes, picks = _DOUBLE.ir, range(DOUBLE_LANES), ir.VectorType(ir.IntType(32), DOUBLE_LANES)
        rows = [builder.load(row(values[2], values[3], place), align=8) for place in lanes]
        # Each round swaps one bit of an entry's row with the same bit of its column.
        for bit in (1, 2, 4):
            rows = [
                builder.shuffle_vector(
                    rows[i & ~bit],
                    rows[i | bit],
                    picks([j & ~bit | i & bit | DOUBLE_LANES * bool(j & bit) for j in lanes]),
                )
                for i in lanes
            ]
        for place in lanes:
            builder.store(rows[place], row(values[0], values[1], place), align=8)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp), generate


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
