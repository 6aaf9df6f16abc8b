"""The weighted squared error of the antibody at offset `at` of `weights`, over the tiles between two offsets."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from iigatorch.networks.compiling import inner
from iigatorch.networks.simd import LANES, at_least, at_most, item, load, smaller, splat, store, total

# In the order of `mlp.Activation`, and then that of the output layer.
_TANH, _SIGMOID, _SOFTPLUS, _RELU, _LINEAR = range(5)
# log(1 + exp(−a)) ≈ P(a)/Q(a), a minimax fit on [0, 17], to within 3e-7.
_SOFTPLUS_P = (1.6147611e-05, -0.000904707011, 0.0192832059, -0.186384383, 0.693146948)
_SOFTPLUS_Q = (0.000133648879, 0.000452399098, 0.00720474413, 0.0422156915, 0.173974064, 0.452435321, 1.0)
# tanh(x) ≈ x·P(x²)/Q(x²), a minimax fit on [−7.9, 7.9]. Both are made monic, which trades two products for sums.
_P = (1.1577973e-05, 2.96515083e-03, 0.129389829, 1.0)
_Q = (2.50650093e-07, 2.40646349e-04, 2.38738025e-02, 0.462722445, 1.0)
_TANH_FACTOR = _P[0] / _Q[0]


@inner(inline="always")
def _scaled_tanh(x: Any) -> Any:
    """tanh(x) / _TANH_FACTOR, to within 6e-7 of tanh everywhere."""
    x = at_least(at_most(x, 7.9), -7.9)
    s = x * x
    numerator = ((s + _P[1] / _P[0]) * s + _P[2] / _P[0]) * s + _P[3] / _P[0]
    denominator = (((s + _Q[1] / _Q[0]) * s + _Q[2] / _Q[0]) * s + _Q[3] / _Q[0]) * s + _Q[4] / _Q[0]
    return x * numerator / denominator


@inner()
def _shallow_error(weights: Any, at: int, tiles: Any, start: int, stop: int, shape: Any, errors: Any) -> Any:
    """For one hidden layer of tanh units, whose activations never leave the registers.

    The first output's error stays in registers; those of any others go through `errors`.
    """
    inputs, hidden, outputs, linear = shape
    to_output = at + inputs * hidden
    hidden_bias = to_output + hidden * outputs
    output_bias = hidden_bias + hidden
    direct = output_bias + outputs
    factor = np.float32(_TANH_FACTOR)
    squares = splat(0.0)
    for tile in range(start, stop, (inputs + outputs + 1) * LANES):
        for k in range(outputs):
            error = item(weights, output_bias + k) - load(tiles, tile + (inputs + k) * LANES)
            for i in range(inputs * linear):
                error = error + item(weights, direct + k * inputs + i) * load(tiles, tile + i * LANES)
            store(errors, k * LANES, error)
        leading = splat(0.0)
        # Two units at a time share each load of the inputs. An odd last unit is its own partner, with no say.
        for unit in range(0, hidden, 2):
            partner = smaller(unit + 1, hidden - 1)
            say = np.float32(partner - unit)
            first = splat(item(weights, hidden_bias + unit))
            second = splat(item(weights, hidden_bias + partner))
            for i in range(inputs):
                x = load(tiles, tile + i * LANES)
                first = first + item(weights, at + unit * inputs + i) * x
                second = second + item(weights, at + partner * inputs + i) * x
            first, second = _scaled_tanh(first), _scaled_tanh(second)
            leading = leading + item(weights, to_output + unit) * first
            leading = leading + say * item(weights, to_output + partner) * second
            for k in range(1, outputs):
                pair = item(weights, to_output + k * hidden + unit) * first
                pair = pair + say * item(weights, to_output + k * hidden + partner) * second
                store(errors, k * LANES, load(errors, k * LANES) + factor * pair)
        store(errors, 0, load(errors, 0) + factor * leading)
        row_weight = load(tiles, tile + (inputs + outputs) * LANES)
        for k in range(outputs):
            error = load(errors, k * LANES)
            squares = squares + row_weight * error * error
    return total(squares)


class Depth(NamedTuple):
    """Any other MLP."""

    widths: Int[np.ndarray, " layers"]
    activation: int
    first_bias: int


@inner(inline="always")
def _activated(x: Any, activation: int) -> Any:
    if activation == _RELU:
        return at_least(x, 0.0)
    if activation == _SOFTPLUS:
        a = at_most(at_least(x, 0.0 - x), 17.0)
        p, q = _SOFTPLUS_P, _SOFTPLUS_Q
        numerator = (((p[0] * a + p[1]) * a + p[2]) * a + p[3]) * a + p[4]
        denominator = (((((q[0] * a + q[1]) * a + q[2]) * a + q[3]) * a + q[4]) * a + q[5]) * a + q[6]
        return at_least(x, 0.0) + numerator / denominator
    if activation == _TANH:
        return _scaled_tanh(x) * _TANH_FACTOR
    if activation == _SIGMOID:
        return _scaled_tanh(x * 0.5) * (_TANH_FACTOR / 2) + 0.5
    return x


@inner()
def _layer(
    weights: Any,
    matrix: int,
    bias: int,
    signals: Any,
    source: int,
    target: int,
    sources: int,
    units: int,
    activation: int,
) -> None:
    """From the signals at one offset to those at another. Four units at a time share each load."""
    for first in range(0, units - 3, 4):
        row = matrix + first * sources
        sum_0 = splat(item(weights, bias + first))
        sum_1 = splat(item(weights, bias + first + 1))
        sum_2 = splat(item(weights, bias + first + 2))
        sum_3 = splat(item(weights, bias + first + 3))
        for i in range(sources):
            x = load(signals, source + i * LANES)
            sum_0 = sum_0 + item(weights, row + i) * x
            sum_1 = sum_1 + item(weights, row + sources + i) * x
            sum_2 = sum_2 + item(weights, row + 2 * sources + i) * x
            sum_3 = sum_3 + item(weights, row + 3 * sources + i) * x
        store(signals, target + first * LANES, sum_0)
        store(signals, target + (first + 1) * LANES, sum_1)
        store(signals, target + (first + 2) * LANES, sum_2)
        store(signals, target + (first + 3) * LANES, sum_3)
    for unit in range(units - units % 4, units):
        sum_0 = splat(item(weights, bias + unit))
        for i in range(sources):
            sum_0 = sum_0 + item(weights, matrix + unit * sources + i) * load(signals, source + i * LANES)
        store(signals, target + unit * LANES, sum_0)
    for at in range(target, target + units * LANES, LANES):
        store(signals, at, _activated(load(signals, at), activation))


@inner()
def _deep_error(weights: Any, at: int, tiles: Any, start: int, stop: int, shape: Any, depth: Any, signals: Any) -> Any:
    """`signals` has room for one tile of every layer's units."""
    inputs, _, outputs, linear = shape
    last = len(depth.widths) - 1
    squares = splat(0.0)
    for tile in range(start, stop, (inputs + outputs + 1) * LANES):
        for i in range(inputs):
            store(signals, i * LANES, load(tiles, tile + i * LANES))
        matrix = at
        bias = at + depth.first_bias
        source = 0
        for layer in range(1, last + 1):
            sources = item(depth.widths, layer - 1)
            units = item(depth.widths, layer)
            target = source + sources * LANES
            activation = depth.activation if layer < last else _LINEAR
            _layer(weights, matrix, bias, signals, source, target, sources, units, activation)
            matrix += units * sources
            bias += units
            source = target
        # The direct connection follows the last bias.
        for k in range(outputs):
            error = load(signals, source + k * LANES) - load(tiles, tile + (inputs + k) * LANES)
            for i in range(inputs * linear):
                error = error + item(weights, bias + k * inputs + i) * load(signals, i * LANES)
            squares = squares + load(tiles, tile + (inputs + outputs) * LANES) * error * error
    return total(squares)


@inner()
def chunk_error(weights: Any, at: int, tiles: Any, start: int, stop: int, shape: Any, depth: Any, scratch: Any) -> Any:
    """Numba compiles only the branch that the type of `depth` leads to."""
    if depth is None:
        return _shallow_error(weights, at, tiles, start, stop, shape, scratch)
    return _deep_error(weights, at, tiles, start, stop, shape, depth, scratch)
