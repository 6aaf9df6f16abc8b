"""Recurrent layers as torch defines them, in few operations: a step is one matrix product and its gates.

Units come before rows, so that each gate is contiguous.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

Matrix = Float[Tensor, "*batch gates*units sources"]
Sums = Float[Tensor, "*batch gates*units rows"]
State = tuple[Float[Tensor, "*batch units rows"], ...]
"""The hidden values, and for an LSTM also the cells."""


class Weights(NamedTuple):
    """Torch's, with the biases as columns."""

    weight_ih: Matrix
    weight_hh: Matrix
    bias_ih: Matrix
    bias_hh: Matrix


class Cell(NamedTuple):
    joined: Callable[[Weights], Matrix]
    """One matrix, over the inputs, the hidden values and a constant 1."""
    step: Callable[[Sums, State], State]

    def states(
        self, weights: Weights, inputs: Sequence[Tensor], state: State, projection: Tensor | None = None
    ) -> Iterator[State]:
        """After each of the inputs, which are [*batch, columns, rows]."""
        matrix = self.joined(weights)
        ones = torch.ones_like(state[0][..., :1, :])
        for x in inputs:
            sources = torch.cat([x.expand(*ones.shape[:-2], -1, -1), state[0], ones], dim=-2)
            state = self.step(matrix @ sources, state)
            if projection is not None:
                state = (projection @ state[0], *state[1:])
            yield state


def _side_by_side(weights: Weights) -> Matrix:
    return torch.cat([weights.weight_ih, weights.weight_hh, weights.bias_ih + weights.bias_hh], dim=-1)


def _lstm_matrix(weights: Weights) -> Matrix:
    """tanh(x) = 2·sigmoid(2x) − 1, so with the candidate's rows doubled, one sigmoid serves all four gates."""
    admit, forget, candidate, emit = _side_by_side(weights).chunk(4, dim=-2)
    return torch.cat([admit, forget, 2 * candidate, emit], dim=-2)


def _lstm_step(sums: Sums, state: State) -> State:
    admit, forget, candidate, emit = sums.sigmoid_().chunk(4, dim=-2)
    cell = (forget * state[1]).addcmul(admit, _centred(candidate))
    return emit * _tanh(cell), cell


def _gru_matrix(weights: Weights) -> Matrix:
    """The reset gate acts on the candidate's recurrent part alone, so that has rows of its own."""
    units = weights.weight_hh.shape[-1]
    weight_ih, weight_hh, bias_ih, bias_hh = (part[..., 2 * units :, :] for part in weights)
    incoming = torch.cat([weight_ih, torch.zeros_like(weight_hh), bias_ih], dim=-1)
    recurrent = torch.cat([torch.zeros_like(weight_ih), weight_hh, bias_hh], dim=-1)
    return torch.cat([_side_by_side(weights)[..., : 2 * units, :], incoming, recurrent], dim=-2)


def _gru_step(sums: Sums, state: State) -> State:
    reset, update, incoming, recurrent = sums.chunk(4, dim=-2)
    candidate = _tanh(incoming.addcmul(reset.sigmoid(), recurrent))
    return (candidate.addcmul(update.sigmoid(), state[0] - candidate),)


def _tanh(sums: Tensor) -> Tensor:
    """On a CPU this is several times as fast as torch's own."""
    return _centred((2 * sums).sigmoid_())


def _centred(sigmoid: Tensor) -> Tensor:
    return torch.rsub(sigmoid, -1, alpha=-2)


CELLS = {
    "lstm": Cell(_lstm_matrix, _lstm_step),
    "gru": Cell(_gru_matrix, _gru_step),
    "rnn_tanh": Cell(_side_by_side, lambda sums, _: (_tanh(sums),)),
    "rnn_relu": Cell(_side_by_side, lambda sums, _: (sums.relu(),)),
}
