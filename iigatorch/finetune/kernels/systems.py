"""One run's least-squares problem, linearised and solved as `finetune/systems.py` defines it.

Only the active weights, those that are trainable, enter a system.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.devices import thread_count
from iigatorch.finetune.kernels.algebra import ADD, SET, dot, eliminate, multiply, padded, stride_for
from iigatorch.finetune.kernels.jacobian import Columns, Wiring, linearise_chunk
from iigatorch.networks.compiling import inner
from iigatorch.networks.simd import DOUBLE_LANES, load, smaller, store, transpose_square, zeros

_CHUNK_ROWS = 128
# Fewer multiplications do not repay waking a thread.
_WORTH_A_THREAD = 10_000_000
ByWeight = Float[np.ndarray, " weights"]


class Room(NamedTuple):
    """One thread's memory."""

    signals: Float[np.ndarray, " units*chunk"]
    slopes: Float[np.ndarray, " units*chunk"]
    deltas: Float[np.ndarray, " units*chunk"]
    jacobian: Float[np.ndarray, " weights*wide"]
    scaled: Float[np.ndarray, " weights*wide"]
    transposed: Float[np.ndarray, " wide*tall"]
    gram: Float[np.ndarray, " weights*tall"]
    factor: Float[np.ndarray, " smaller*broad"]
    gradient: ByWeight
    curvature: ByWeight
    """Jᵀe, and the diagonal of JᵀJ."""
    diagonal: ByWeight
    pull: ByWeight
    solution: ByWeight
    result: ByWeight
    """The step, or how far each weight is determined."""
    first: ByWeight
    second: ByWeight
    third: ByWeight
    """For the fine-tuner."""
    active: Int[np.ndarray, " weights"]
    chunk: int
    wide: int
    tall: int
    broad: int
    """Strides: for a chunk's residuals, for the weights, and for both sides of a system."""
    residuals: int
    """Of a run, if they are fewer than the weights. Otherwise 0."""

    @staticmethod
    def of(wiring: Wiring, columns: Columns, wants_gram: bool = False) -> "Room":
        size, (*_, first_output, units) = wiring.size, wiring.starts.tolist()
        outputs = units - first_output
        residuals = (outputs - 1) * columns.length + columns.rows
        residuals *= residuals < size and not wants_gram
        chunk = columns.length if residuals or columns.whitening_step else min(columns.length, _CHUNK_ROWS)
        wide, tall = stride_for(outputs * chunk), stride_for(size + 1)
        smaller = residuals or size
        broad = stride_for(padded(smaller) + size)
        sizes = [units * chunk] * 3 + [tall * wide] * 3 + [smaller * tall, smaller * broad] + [tall] * 9
        memory = np.zeros(sum(sizes) + DOUBLE_LANES)
        # Each vector then lies in one cache line.
        end, parts = -memory.ctypes.data // 8 % DOUBLE_LANES, []
        for own in sizes:
            parts.append(memory[end : (end := end + own)])
        return Room(*parts, np.empty(size, np.int64), chunk, wide, tall, broad, residuals)  # type: ignore[call-arg, arg-type]


def threads_for(runs: int, multiplications: int) -> int:
    return min(runs, thread_count()) if multiplications > _WORTH_A_THREAD else 1


@inner()
def choose_active(trainable: Any, size: int, room: Any) -> int:
    count = 0
    for weight in range(size):
        room.active[count] = weight
        count += trainable[weight] != 0
    return count


@inner()
def linearise(wiring: Any, columns: Any, run: int, weights: Any, count: int, room: Any) -> float:
    """Gives Σe², and leaves the system of `count` active weights in the room. With 0 it leaves the last as it is."""
    outputs, wide, tall = wiring.starts[wiring.layers] - wiring.starts[wiring.layers - 1], room.wide, room.tall
    values, scale = columns.values + run * columns.values_step, columns.scale + run * columns.scale_step
    is_whitened, sse = columns.whitening_step > 0, 0.0
    # Errors alone go where they do not disturb a system.
    final = room.jacobian if count else room.scaled + wide
    raw = room.scaled if is_whitened else final
    for weight in range(wiring.size if count else 0):
        room.gradient[weight] = room.curvature[weight] = 0
    for start in range(0, columns.length, room.chunk):
        rows = smaller(room.chunk, columns.length - start)
        linearise_chunk(
            wiring, weights, room.active, count, values + start, scale + start, columns.length, rows, room, raw
        )
        if is_whitened:
            whitening = columns.whitening + run * columns.whitening_step
            multiply(final, wide, raw, wide, 1, whitening, rows, count + 1, rows, columns.rows, SET, False)
        errors, width = final + count * wide, outputs * rows
        sse += dot(errors, errors, width)
        for place in range(count):
            row = final + place * wide
            room.gradient[room.active[place]] += dot(row, errors, width)
            room.curvature[room.active[place]] += dot(row, row, width)
        for place in range(0, count, DOUBLE_LANES):
            for n in range(0, width, DOUBLE_LANES):
                transpose_square(room.transposed + (n * tall + place), tall, final + (place * wide + n), wide)
        if not has_row_system(room, count):
            multiply(
                room.gram, tall, final, wide, 1, room.transposed, tall, count, count, width, ADD if start else SET, True
            )
    return sse


@inner(inline="always")
def has_row_system(room: Any, count: int) -> bool:
    return 0 < room.residuals < count


@inner()
def solve(size: int, count: int, wants_step: bool, room: Any) -> None:
    """With H = JᵀJ + diag(room.diagonal), room.result gets the Δ of H·Δ = −(Jᵀe + room.pull), or else 1 − dᵢ·H⁻¹ᵢᵢ.

    It gets NaN if H cannot be factored.
    """
    active, diagonal, factor, solution, result = room.active, room.diagonal, room.factor, room.solution, room.result
    wide, tall, broad, by_rows = room.wide, room.tall, room.broad, has_row_system(room, count)
    order = room.residuals if by_rows else count
    side = order + -order % DOUBLE_LANES
    if by_rows:
        for place in range(count):
            solution[place], inverse = room.pull[active[place]] / diagonal[active[place]], 1 / diagonal[active[place]]
            for n in range(place * wide, place * wide + side, DOUBLE_LANES):
                store(room.scaled, n, load(room.jacobian, n) * inverse)
        multiply(factor, broad, room.jacobian, 1, wide, room.scaled, wide, order, order, count, SET, True)
    for i in range(order):
        row, own = factor + i * broad, room.transposed + i * tall
        for j in range(side if by_rows else i - i % DOUBLE_LANES, side, DOUBLE_LANES):
            store(row, j, load(room.gram, i * tall + j))
        row[i] += 1.0 if by_rows else diagonal[active[i]]
        for j in range(0, 1 if wants_step else count, DOUBLE_LANES):
            store(row, side + j, load(own, j) if by_rows else zeros())
        if not by_rows:
            row[side + (0 if wants_step else i)] = (
                room.gradient[active[i]] + room.pull[active[i]] if wants_step else 1.0
            )
        elif wants_step:
            row[side] = room.jacobian[count * wide + i] - dot(own, solution, count)

    is_factored = eliminate(factor, broad, order, side + (1 if wants_step else count), not (by_rows or wants_step))
    for weight in range(size):
        result[weight] = 0.0 if is_factored else np.nan
    if not is_factored:
        return
    if wants_step:
        for i in range(order - 1, -1, -1):
            row = factor + i * broad
            solution[i] = (row[side] - dot(row + (i + 1), solution + (i + 1), order - 1 - i)) / row[i]
    else:
        for j in range(0, count, DOUBLE_LANES):
            squares = zeros()
            for i in range(order):
                entries = load(factor, i * broad + side + j)
                squares = squares + entries * entries
            store(solution, j, squares)
    for place in range(count):
        weight = active[place]
        if not by_rows:
            result[weight] = -solution[place] if wants_step else 1 - diagonal[weight] * solution[place]
        elif wants_step:
            result[weight] = (
                -(room.pull[weight] + dot(room.jacobian + place * wide, solution, order)) / diagonal[weight]
            )
        else:
            result[weight] = solution[place] / diagonal[weight]
