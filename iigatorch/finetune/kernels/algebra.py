"""Products and Cholesky factors of small float64 matrices, on one thread.

A matrix is a pointer and the stride between its rows. Rows are padded to whole vectors, and what stands in the padding
means nothing. BLAS would bring threads of its own, and its calls cost more than the smallest of these products.
"""

import math
from typing import Any

from iigatorch.networks.compiling import inner
from iigatorch.networks.simd import DOUBLE_LANES, larger, load, smaller, store, zeros

SET, ADD, SUBTRACT = range(3)
# The rows of a product that are summed at a time. They fill the registers of AVX2.
_HEIGHT = 6


def padded(count: int) -> int:
    return count + -count % DOUBLE_LANES


def stride_for(count: int) -> int:
    """An odd number of vectors, so that the rows do not all compete for the same places in the cache."""
    return padded(count) | DOUBLE_LANES


@inner(fastmath={"reassoc", "contract"})
def dot(left: Any, right: Any, count: int) -> float:
    found = 0.0
    for i in range(count):
        found += left[i] * right[i]
    return found


@inner()
def multiply(
    out: Any, out_stride: int, left: Any, by_row: int, by_term: int, right: Any, right_stride: int,
    rows: int, columns: int, terms: int, mode: int, is_upper: bool,
) -> None:  # fmt: skip
    """Sets out[i, j] to Σₖ left[i·by_row + k·by_term]·right[k, j], or adds or subtracts that.

    With `is_upper`, whole vectors below the diagonal are left out.
    """
    sign = -1.0 if mode == SUBTRACT else 1.0
    for j in range(0, columns, DOUBLE_LANES):
        last = (smaller(rows, j + DOUBLE_LANES) if is_upper else rows) - 1
        for i in range(0, last + 1, _HEIGHT):
            # Past the last row, that row is summed again and not stored.
            a, b, c = i * by_row, smaller(i + 1, last) * by_row, smaller(i + 2, last) * by_row
            d, e, f = smaller(i + 3, last) * by_row, smaller(i + 4, last) * by_row, smaller(i + 5, last) * by_row
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros()
            for k in range(terms):
                factors, vector = left + k * by_term, load(right, k * right_stride + j)
                sum_a, sum_b, sum_c = (
                    sum_a + factors[a] * vector,
                    sum_b + factors[b] * vector,
                    sum_c + factors[c] * vector,
                )
                sum_d, sum_e, sum_f = (
                    sum_d + factors[d] * vector,
                    sum_e + factors[e] * vector,
                    sum_f + factors[f] * vector,
                )
            sums = (sum_a, sum_b, sum_c, sum_d, sum_e, sum_f)
            for row in range(smaller(_HEIGHT, last + 1 - i)):
                at = (i + row) * out_stride + j
                store(out, at, sums[row] if mode == SET else load(out, at) + sign * sums[row])


@inner()
def eliminate(matrix: Any, stride: int, size: int, columns: int, is_identity: bool) -> bool:
    """Turns the rows of [H | B] into those of [U | U⁻ᵀ·B], where UᵀU = H. False if H is not positive definite.

    Only the upper triangle of H is read. B starts at the next whole vector, and `columns` counts both.
    """
    for top in range(0, size, _HEIGHT):
        height, first = smaller(_HEIGHT, size - top), top - top % DOUBLE_LANES
        # U⁻ᵀ is lower triangular.
        width = (columns - larger(0, size - top - height) if is_identity else columns) - first
        block = matrix + top * stride
        multiply(
            block + first, stride, matrix + top, 1, stride, matrix + first, stride, height, width, top, SUBTRACT, False
        )
        for i in range(height):
            row = block + i * stride
            pivot = row[top + i]
            for k in range(i):
                pivot -= block[k * stride + top + i] * block[k * stride + top + i]
            if not pivot > 0:
                return False
            scale = 1 / math.sqrt(pivot)
            for j in range(first, first + width, DOUBLE_LANES):
                rest = load(row, j)
                for k in range(i):
                    rest = rest - block[k * stride + top + i] * load(block, k * stride + j)
                store(row, j, rest * scale)
    return True
