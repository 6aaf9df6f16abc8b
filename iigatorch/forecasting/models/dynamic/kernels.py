"""The Kalman filter, fused for the CPU. `kalman` holds its definition in torch, and the notation.

Updating the covariance in every period would spend most of the time on moving it through memory. So it is left as P₀
for a block of periods t = 0, 1, …, in which, with Q the disturbance,

    Pₜ = Tᵗ·P₀·Tᵗᵀ + Qₜ − Σₛ₌₀ᵗ⁻¹ (wₛ/sₛ)·uₛ·uₛᵀ        uₛ = Tᵗ⁻ˢ·gₛ        Qₜ = Σₖ₌₀ᵗ⁻¹ Tᵏ·Q·Tᵏᵀ

One matrix product then gives P₀'s part of all the block's gains, and another the next block's P₀.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import njit

from iigatorch.forecasting.models.dynamic.kalman import Filtered, Observations
from iigatorch.forecasting.models.dynamic.terms import System
from iigatorch.networks.compiling import cached, inner
from iigatorch.networks.simd import DOUBLE_LANES, item, load, store, total

_ANY_ORDER = {"reassoc", "contract", "nsz", "arcp"}
# A product makes this many rows at a time, which fills the registers of AVX2. The block is a multiple of it.
_ROWS, _BLOCK = 4, 8
_LEVEL, _SLOPE = 0, 1


def prepared(device: torch.device) -> Callable[[Observations, System, Filtered], None]:
    """A function that moves a state on through the observations, in place."""

    def update(observations: Observations, system: System, state: Filtered) -> None:
        target, columns, *others = observations
        given = (part.contiguous().numpy() for part in (target, *columns, *others, *system))
        _filter_all(*given, *(part.numpy() for part in state))

    return update


@cached
@njit(nogil=True, fastmath=_ANY_ORDER, error_model="numpy")
def _filter_all(
    target: Any, dated: Any, calendar: Any, own: Any, own_states: Any, start: Any, end: Any, tail: Any,
    persistence: Any, disturbance: Any, initial: Any, noise: Any,
    log_likelihood: Any, squares: Any, means: Any, covariances: Any,
) -> None:  # fmt: skip
    """The last four hold the state at the start, and are updated."""
    for run in range(target.shape[0]):
        if start[run] >= end[run]:
            continue
        design = dated[calendar[run], start[run] : end[run]].copy()
        for t in range(len(design)):
            for i in range(len(own_states)):
                design[t, own_states[i]] = own[run, start[run] + t, i]
        states = _states_in_use(design, initial[run], covariances[run])
        size = len(states)
        width = (size + DOUBLE_LANES - 1) // DOUBLE_LANES * DOUBLE_LANES
        columns = _zeros(len(design), width)
        scratch = _zeros(_BLOCK, width), _zeros(_BLOCK, width), _zeros(1, _BLOCK)[0]
        for t in range(len(design)):
            for i in range(size):
                columns[t, i] = item(design[t], states[i])
        for member in range(noise.shape[1]):
            covariance, mean = _zeros(width, width), _zeros(1, width)
            fading, added = _zeros(1, width)[0], _zeros(1, width)[0]
            for i in range(size):
                mean[0, i] = means[run, member, states[i]]
                fading[i], added[i] = persistence[run, member, states[i]], disturbance[run, member, states[i]]
                for j in range(size):
                    covariance[i, j] = item(covariances[run, member, states[i]], states[j])
            values = target[run, start[run] : end[run]]
            block = _over_a_block(fading, added)
            sums = _filter(values, columns, size, block, noise[run, member], tail[run], mean, covariance, scratch)
            log_likelihood[run, member] += sums[0]
            squares[run, member] += sums[1]
            for i in range(size):
                means[run, member, states[i]] = mean[0, i]
                for j in range(size):
                    covariances[run, member, states[i], states[j]] = covariance[i, j]


@njit(nogil=True)
def _states_in_use(design: Any, initial: Any, covariances: Any) -> Any:
    """One that has never had a column, or has no variance, is left out of the filter."""
    has_column = np.zeros(design.shape[1], np.bool_)
    for t in range(len(design)):
        for i in range(design.shape[1]):
            has_column[i] |= design[t, i] != 0
    is_used = np.zeros_like(has_column)
    is_used[_LEVEL] = is_used[_SLOPE] = True
    for member in range(len(initial)):
        for i in range(len(is_used)):
            is_used[i] |= (has_column[i] and initial[member, i] > 0) or covariances[member, i, i] != initial[member, i]
    return np.nonzero(is_used)[0]


@inner(fastmath=_ANY_ORDER)
def _filter(
    values: Any,
    columns: Any,
    size: int,
    block: Any,
    noise: float,
    tail: float,
    mean: Any,
    covariance: Any,
    scratch: Any,
) -> tuple[float, float]:
    """Updates the mean and the covariance, and gives the log likelihood and the squares."""
    (powers, disturbed, corners), (gains, factors, steps) = block, scratch
    width, fading = mean.shape[1], powers[1]
    log_likelihood = squares = 0.0
    for first in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - first)
        for t in range(count):
            for j in range(0, width, DOUBLE_LANES):
                store(factors, t * width + j, load(powers, t * width + j) * load(columns, (first + t) * width + j))
            factors[t, _SLOPE] += corners[t, 0] * columns[first + t, _LEVEL]
        for t in range(_BLOCK):
            for i in range(width):
                gains[t, i] = 0
        _add_product(gains, _BLOCK, factors, (width, 1), covariance, size)
        for t in range(count):
            predicted, variance = _gain(t, columns, first + t, gains, steps, mean, powers, disturbed, corners)
            error = weight = 0.0
            if not np.isnan(values[first + t]):
                error = values[first + t] - predicted
                square = error * error / (variance + noise)
                weight = min(1.0, (tail + 1) / (tail + square))
                log_likelihood -= (np.log(variance + noise) + (tail + 1) * np.log1p(square / tail)) / 2
                squares += weight * square
            steps[t] = weight / (variance + noise)
            for j in range(0, width, DOUBLE_LANES):
                store(mean, j, load(mean, j) + load(gains, t * width + j) * (steps[t] * error))
            _advance(mean, 0, fading)
            for s in range(t + 1):
                _advance(gains, s, fading)
        _advance_covariance(covariance, size, count, powers, disturbed, corners)
        for s in range(count):
            for j in range(0, width, DOUBLE_LANES):
                store(factors, s * width + j, load(gains, s * width + j) * -steps[s])
        _add_product(covariance, size, factors, (1, width), gains, count)
    return log_likelihood, squares


@njit(nogil=True)
def _zeros(rows: int, width: int) -> Any:
    """Aligned: a vector that straddles two cache lines takes twice as long."""
    zeros = np.zeros(rows * width + 8)
    first = np.int64((64 - zeros.ctypes.data % 64) % 64 // 8)
    return zeros[first : first + rows * width].reshape(rows, width)


@njit(nogil=True)
def _over_a_block(fading: Any, added: Any) -> tuple[Any, Any, Any]:
    """The diagonals of Tᵗ and Qₜ, and the one element of each beside it, which ties the level to the slope."""
    powers, disturbed, corners = _zeros(_BLOCK + 1, len(fading)), _zeros(_BLOCK + 1, len(fading)), _zeros(_BLOCK + 1, 2)
    for i in range(len(fading)):
        powers[0, i] = 1
    for t in range(_BLOCK):
        for i in range(len(fading)):
            powers[t + 1, i] = powers[t, i] * fading[i]
            disturbed[t + 1, i] = disturbed[t, i] + added[i] * powers[t, i] * powers[t, i]
        disturbed[t + 1, _LEVEL] += added[_SLOPE] * corners[t, 0] * corners[t, 0]
        corners[t + 1, 0] = corners[t, 0] * fading[_LEVEL] + powers[t, _SLOPE]
        corners[t + 1, 1] = corners[t, 1] + added[_SLOPE] * corners[t, 0] * powers[t, _SLOPE]
    return powers, disturbed, corners


@inner(fastmath=_ANY_ORDER)
def _gain(
    t: int, columns: Any, period: int, gains: Any, steps: Any, mean: Any, powers: Any, disturbed: Any, corners: Any
) -> tuple[float, float]:
    """Turns row t of `gains` from P₀·Tᵗᵀ·z into g. The rows before it are the u. Gives zᵀx and zᵀg."""
    width = mean.shape[1]
    own, z = t * width, period * width
    of_level = corners[t, 0] * gains[t, _SLOPE] + corners[t, 1] * columns[period, _SLOPE]
    for j in range(0, width, DOUBLE_LANES):
        moved = load(gains, own + j) * load(powers, own + j)
        store(gains, own + j, moved + load(disturbed, own + j) * load(columns, z + j))
    gains[t, _LEVEL] += of_level
    gains[t, _SLOPE] += corners[t, 1] * columns[period, _LEVEL]
    for s in range(t):
        share = steps[s] * _dot(gains, s * width, columns, z, width)
        for j in range(0, width, DOUBLE_LANES):
            store(gains, own + j, load(gains, own + j) - load(gains, s * width + j) * share)
    return _dot(mean, 0, columns, z, width), _dot(gains, own, columns, z, width)


@inner(fastmath=_ANY_ORDER, inline="always")
def _dot(left: Any, left_start: int, right: Any, right_start: int, width: int) -> Any:
    sums = load(left, left_start) * load(right, right_start)
    for j in range(DOUBLE_LANES, width, DOUBLE_LANES):
        sums = sums + load(left, left_start + j) * load(right, right_start + j)
    return total(sums)


@inner(fastmath=_ANY_ORDER, inline="always")
def _advance(rows: Any, row: int, fading: Any) -> None:
    """v ← T·v for one row."""
    first, slope = row * len(fading), rows[row, _SLOPE]
    for j in range(0, len(fading), DOUBLE_LANES):
        store(rows, first + j, load(rows, first + j) * load(fading, j))
    rows[row, _LEVEL] += slope


@inner(fastmath=_ANY_ORDER)
def _advance_covariance(covariance: Any, size: int, t: int, powers: Any, disturbed: Any, corners: Any) -> None:
    """P ← Tᵗ·P·Tᵗᵀ + Qₜ. The level never fades, so the slope can be added to it first."""
    width = covariance.shape[1]
    for i in range(size):
        covariance[i, _LEVEL] += corners[t, 0] * covariance[i, _SLOPE]
    for i in range(size):
        covariance[_LEVEL, i] += corners[t, 0] * covariance[_SLOPE, i]
    for i in range(size):
        for j in range(0, width, DOUBLE_LANES):
            store(
                covariance, i * width + j, load(covariance, i * width + j) * load(powers, t * width + j) * powers[t, i]
            )
        covariance[i, i] += disturbed[t, i]
    covariance[_LEVEL, _SLOPE] += corners[t, 1]
    covariance[_SLOPE, _LEVEL] += corners[t, 1]


@inner(fastmath=_ANY_ORDER)
def _add_product(result: Any, rows: int, left: Any, strides: tuple[int, int], right: Any, depth: int) -> None:
    """result += left·right, for a left of [rows, depth] with these strides. The sums stay in registers."""
    width, (down, across) = result.shape[1], strides
    for j in range(0, width, DOUBLE_LANES):
        for i in range(0, rows, _ROWS):
            at = i * width + j
            a, b = load(result, at), load(result, at + width)
            c, d = load(result, at + 2 * width), load(result, at + 3 * width)
            for k in range(depth):
                vector, row = load(right, k * width + j), i * down + k * across
                a, b = a + vector * item(left, row), b + vector * item(left, row + down)
                c, d = c + vector * item(left, row + 2 * down), d + vector * item(left, row + 3 * down)
            store(result, at, a)
            store(result, at + width, b)
            store(result, at + 2 * width, c)
            store(result, at + 3 * width, d)
