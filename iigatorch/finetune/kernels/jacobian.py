"""An MLP's errors and Jacobian on a chunk of rows. `MLP.jacobian` holds the definition in torch.

The units are numbered: a constant 1, the inputs, the hidden units and the outputs. A bias is then a weight from the
constant, and each weight's derivative is the δ of the unit that it feeds, times the signal of the one that it reads.
"""

import functools
import math
from itertools import accumulate
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from jaxtyping import Float, Int

from iigatorch.finetune.kernels.algebra import ADD, SET, multiply, padded
from iigatorch.networks.compiling import inner
from iigatorch.networks.mlp import MLP, Activation
from iigatorch.networks.rows import Rows
from iigatorch.networks.simd import DOUBLE_LANES, at_least, at_most, load, power_of_two, store, zeros

_TANH, _SIGMOID, _SOFTPLUS, _RELU = range(4)
# Taylor's series of exp(r) for |r| ≤ ½·log 2, and of atanh(s)/s in s² for s ≤ ⅓. Both are exact to rounding.
_EXP = tuple(1 / math.factorial(power) for power in reversed(range(13)))
_ATANH = tuple(1 / (2 * power + 1) for power in reversed(range(16)))
_LOG_2 = math.log(2)
# Adding this and taking it away again rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52


class Wiring(NamedTuple):
    starts: Int[np.ndarray, " layers+1"]
    """The first unit of each layer, from the inputs on, and then the number of units."""
    matrices: Int[np.ndarray, " layers"]
    biases: Int[np.ndarray, " layers"]
    """Where the weights into each layer start. The inputs' place in `matrices` has the direct connection's, or 0."""
    feeds: Int[np.ndarray, " weights"]
    reads: Int[np.ndarray, " weights"]
    layers: int
    size: int
    activation: int
    steepness: float

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def of(network: MLP) -> "Wiring":
        starts = list(accumulate(network.topology, initial=1))
        places = torch.arange(network.size, device="cpu")
        feeds, reads = places.new_zeros(2, network.size)
        layers, last = network.unpack(places), len(network.topology) - 1
        connections = [(matrix, to, to - 1) for to, matrix in enumerate(layers.matrices, 1)]
        for matrix, to, source in connections + ([] if layers.linear is None else [(layers.linear, last, 0)]):
            feeds[matrix] = torch.arange(starts[to], starts[to + 1], device="cpu")[:, None]
            reads[matrix] = torch.arange(starts[source], starts[source + 1], device="cpu")
        feeds[torch.cat(layers.biases)[:, 0]] = torch.arange(starts[1], starts[-1], device="cpu")
        matrices, biases = (
            np.array([0 if part is None else int(part[0, 0]) for part in parts])
            for parts in ((layers.linear, *layers.matrices), (None, *layers.biases))
        )
        activation = get_args(Activation).index(network.activation)
        return Wiring(
            np.array(starts), matrices, biases, feeds.numpy(), reads.numpy(), last + 1, network.size, activation,
            float(network.steepness),
        )  # fmt: skip


class Columns(NamedTuple):
    """Rows as columns, padded with rows that have no weight. A step is 0 where all runs share a part."""

    values: Float[np.ndarray, "#runs inputs+outputs length"]
    values_step: int
    scale: Float[np.ndarray, "#runs length"]
    scale_step: int
    whitening: Float[np.ndarray, "runs rows length"]
    whitening_step: int
    """0 where there is none."""
    rows: int
    length: int

    @staticmethod
    def of(rows: Rows, whitening: torch.Tensor | None = None) -> "Columns":
        inputs, targets, weight = rows.inputs.numpy(), rows.targets.numpy(), rows.weight.numpy()
        count, length, width = len(rows), padded(len(rows)), inputs.shape[2]
        values = np.zeros((max(len(inputs), len(targets)), width + targets.shape[2], length))
        values[:, :width, :count], values[:, width:, :count] = inputs.mT, targets.mT
        scale, mixing = np.zeros((len(weight), length)), np.zeros((1, 0, 0))
        scale[:, :count] = np.sqrt(weight) if whitening is None else 1
        if whitening is not None:
            mixing = np.zeros((len(whitening), count, length))
            mixing[..., :count] = whitening.numpy()
        steps = [part[0].size * (len(part) > 1) for part in (values, scale)]
        return Columns(values, steps[0], scale, steps[1], mixing, mixing[0].size, count, length)


@inner()
def _activate(signals: Any, slopes: Any, count: int, activation: int, steepness: float) -> None:
    """From the units' sums. The smooth functions follow from the sigmoid σ."""
    for at in range(0, count, DOUBLE_LANES):
        sums = load(signals, at) * steepness
        if activation == _RELU:
            signal = at_least(sums, 0.0)
            store(signals, at, signal)
            # 1 where the unit is active, and 0 elsewhere.
            store(slopes, at, signal / at_least(signal, 1e-300) * steepness)
            continue
        exponent = at_least(at_most(sums * (-2.0 if activation == _TANH else -1.0), 700.0), -700.0)
        halvings = (exponent * (1 / _LOG_2) + _ROUNDER) - _ROUNDER
        rest, series = exponent - halvings * _LOG_2, zeros()
        for coefficient in _EXP:
            series = series * rest + coefficient
        sigmoid = 1.0 / (1.0 + series * power_of_two(halvings))
        if activation == _TANH:
            signal = 2.0 * sigmoid - 1.0
            slope = 1.0 - signal * signal
        elif activation == _SIGMOID:
            signal, slope = sigmoid, sigmoid - sigmoid * sigmoid
        else:
            # softplus(x) = max(x, 0) − log m with m = max(σ, 1 − σ), and −log m = 2·atanh((1 − m)/(1 + m)).
            most = at_least(sigmoid, 1.0 - sigmoid)
            ratio, series = (1.0 - most) / (1.0 + most), zeros()
            for coefficient in _ATANH:
                series = series * (ratio * ratio) + coefficient
            signal, slope = at_least(sums, 0.0) + 2.0 * ratio * series, sigmoid
        store(signals, at, signal)
        store(slopes, at, slope * steepness)


@inner()
def linearise_chunk(
    wiring: Any,
    weights: Any,
    active: Any,
    count: int,
    values: Any,
    scale: Any,
    length: int,
    rows: int,
    room: Any,
    out: Any,
) -> None:
    """The first `count` rows of `out` get the derivatives by the active weights, and the next the errors.

    Each output has its own `rows` columns. `values` and `scale` point to the chunk's first row.
    """
    starts, last, signals, deltas = wiring.starts, wiring.layers - 1, room.signals, room.deltas
    inputs, outputs = starts[1] - 1, starts[last + 1] - starts[last]
    for n in range(0, rows, DOUBLE_LANES):
        store(signals, n, zeros() + 1.0)
        for i in range(inputs):
            store(signals, (1 + i) * rows + n, load(values, i * length + n))
    for layer in range(1, last + 1):
        units, sources = starts[layer + 1] - starts[layer], starts[layer] - starts[layer - 1]
        sums, below = signals + starts[layer] * rows, signals + starts[layer - 1] * rows
        multiply(sums, rows, weights + wiring.biases[layer], 1, 0, signals, rows, units, rows, 1, SET, False)
        multiply(
            sums, rows, weights + wiring.matrices[layer], sources, 1, below, rows, units, rows, sources, ADD, False
        )
        if layer < last:
            _activate(sums, room.slopes + starts[layer] * rows, units * rows, wiring.activation, wiring.steepness)
        elif wiring.matrices[0]:
            direct = weights + wiring.matrices[0]
            multiply(sums, rows, direct, inputs, 1, signals + rows, rows, units, rows, inputs, ADD, False)

    for output in range(outputs):
        jacobian = out + output * rows
        for n in range(0, rows, DOUBLE_LANES):
            error = load(signals, (starts[last] + output) * rows + n) - load(values, (inputs + output) * length + n)
            store(jacobian, count * room.wide + n, error * load(scale, n))
            for other in range(outputs):
                store(deltas, (starts[last] + other) * rows + n, load(scale, n) if other == output else zeros())
        for layer in range(last - 1 if count else 0, 0, -1):
            units, above = starts[layer + 1] - starts[layer], starts[layer + 2] - starts[layer + 1]
            own, matrix = deltas + starts[layer] * rows, weights + wiring.matrices[layer + 1]
            multiply(own, rows, matrix, 1, units, own + units * rows, rows, units, rows, above, SET, False)
            for n in range(0, units * rows, DOUBLE_LANES):
                store(own, n, load(own, n) * load(room.slopes, starts[layer] * rows + n))
        for place in range(count):
            delta, signal = deltas + wiring.feeds[active[place]] * rows, signals + wiring.reads[active[place]] * rows
            for n in range(0, rows, DOUBLE_LANES):
                store(jacobian, place * room.wide + n, load(delta, n) * load(signal, n))
