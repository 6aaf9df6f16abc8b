"""The fused CPU loss of an MLP.

Threads take whole runs. One that finds none left helps to score the antibodies of the others' runs. A run never waits
for a helper to come, only for an antibody that one has begun, and no result depends on who scored it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.devices import thread_count
from iigatorch.networks import atomics
from iigatorch.networks.chunk_errors import Depth, chunk_error
from iigatorch.networks.compiling import cached, compiled, inner, on_threads
from iigatorch.networks.mlp import MLP, Activation
from iigatorch.networks.rows import Rows
from iigatorch.networks.simd import LANES, smaller

# Rows go in tiles of LANES. This many tiles stay in the first-level cache while antibodies pass over them,
# and their float32 sum is short enough to stay accurate.
_TILES_PER_CHUNK = 8
# In hidden activations: less than this does not repay waking a thread, or handing it an antibody.
_WORTH_A_THREAD, _WORTH_SHARING = 1_000_000, 2000
# A run's counters of antibodies, which only ever grow: claimed, offered and scored, and offered before the present
# call. After them come those of the runs, claimed and finished. Each set has two cache lines to itself.
_CLAIMED, _OFFERED, _SCORED, _EARLIER, _STRIDE = 0, 1, 2, 3, 16


class Team(NamedTuple):
    """The rows, and what the threads share."""

    tiles: Float[np.ndarray, "#runs numbers"]
    shape: tuple[int, int, int, int]
    """Inputs, hidden units, outputs, and whether there is a direct connection."""
    depth: Depth | None
    """None for one hidden layer of tanh or sigmoid units, which has a faster kernel."""
    gain: Float[np.ndarray, "#runs weights"]
    is_sigmoid: bool
    """These two turn weights into those of the same function as a plain tanh network."""
    divisor: Float[np.ndarray, " #runs"]
    weights: Float[np.ndarray, "runs population weights"]
    ceilings: Float[np.ndarray, "runs population"]
    sums: Float[np.ndarray, "runs population"]
    """These three hold the antibodies that each run has on offer."""
    counters: np.ndarray
    portion: int
    """How many antibodies a thread takes at a time. With 0 there are no helpers."""


@inner()
def offer(team: Any, run: int, place: int, antibody: Any, ceiling: float) -> None:
    """A loss that passes its ceiling is not finished."""
    inputs, hidden, outputs, _ = team.shape
    weights, gain = team.weights[run, place], team.gain[run % len(team.gain)]
    for index in range(len(weights)):
        weights[index] = antibody[index] * gain[index]
    # sigmoid(x) = tanh(x/2)/2 + 1/2
    for k in range(outputs * team.is_sigmoid):
        for unit in range(hidden):
            weights[(inputs + outputs + 1) * hidden + k] += weights[(inputs + k) * hidden + unit]
    # The margin keeps rounding from bringing an unfinished sum back under its ceiling.
    team.ceilings[run, place] = ceiling * team.divisor[run % len(team.divisor)] * (1 + 1e-5)
    team.sums[run, place] = 0


@inner()
def release(team: Any, run: int, count: int) -> None:
    """Lets helpers begin on the first so many on offer."""
    at = run * _STRIDE
    atomics.add(team.counters, at + _OFFERED, team.counters[at + _EARLIER] + count - team.counters[at + _OFFERED])


@inner()
def score(team: Any, run: int, count: int, scratch: Any) -> None:
    """Of the first so many on offer."""
    at = run * _STRIDE
    release(team, run, count)
    while atomics.read(team.counters, at + _SCORED) < team.counters[at + _OFFERED]:
        _score_a_portion(team, run, scratch)
    team.counters[at + _EARLIER] += count


@inner()
def loss_of(team: Any, run: int, place: int) -> Any:
    return np.float32(team.sums[run, place]) / team.divisor[run % len(team.divisor)]


@inner()
def next_run(team: Any, has_finished_one: bool, scratch: Any) -> int:
    """A run for this thread to do. When none is left, it helps until all are finished, and gives −1."""
    runs = len(team.sums)
    atomics.add(team.counters, runs * _STRIDE + _SCORED, np.int64(has_finished_one))
    run = atomics.add(team.counters, runs * _STRIDE + _CLAIMED, 1)
    while run >= runs and team.portion and atomics.read(team.counters, runs * _STRIDE + _SCORED) < runs:
        for other in range(runs):
            _score_a_portion(team, other, scratch)
    return run if run < runs else -1


@inner()
def _score_a_portion(team: Any, run: int, scratch: Any) -> None:
    at = run * _STRIDE
    claimed, offered = atomics.read(team.counters, at + _CLAIMED), atomics.read(team.counters, at + _OFFERED)
    count = smaller(offered - claimed, team.portion) if team.portion else offered - claimed
    if count <= 0 or not atomics.swap(team.counters, at + _CLAIMED, claimed, claimed + count):
        atomics.pause()
        return
    first, (_, population, size) = claimed - team.counters[at + _EARLIER], team.weights.shape
    length, chunk = team.tiles.shape[1], _TILES_PER_CHUNK * (team.shape[0] + team.shape[2] + 1) * LANES
    base = run % len(team.tiles) * length
    for begin in range(base, base + length, chunk):
        end = smaller(begin + chunk, base + length)
        for place in range(first, first + count):
            if not team.sums[run, place] > team.ceilings[run, place]:
                offset = (run * population + place) * size
                error = chunk_error(team.weights, offset, team.tiles, begin, end, team.shape, team.depth, scratch)
                team.sums[run, place] += error
    atomics.add(team.counters, at + _SCORED, count)


@cached
@compiled()
def _losses(team: Any, scratch: Any, antibodies: Any, ceilings: Any, losses: Any) -> None:
    run = next_run(team, np.bool_(False), scratch)
    while run >= 0:
        for place in range(antibodies.shape[1]):
            offer(team, run, place, antibodies[run, place], ceilings[run, place])
        score(team, run, antibodies.shape[1], scratch)
        for place in range(antibodies.shape[1]):
            losses[run, place] = loss_of(team, run, place)
        run = next_run(team, np.bool_(True), scratch)


def serves(network: MLP) -> bool:
    return bool(network.hidden)


def prepared(
    network: MLP, rows: Rows, divisor: Float[Tensor, " #runs"], mask: Float[Tensor, "runs weights"] | None
) -> "FusedLoss":
    return FusedLoss(network, rows, divisor, mask)


class FusedLoss:
    """Σ weight·error² / divisor of each antibody of a population, with its weights multiplied by `mask`."""

    def __init__(
        self, network: MLP, rows: Rows, divisor: Float[Tensor, " #runs"], mask: Float[Tensor, "runs weights"] | None
    ) -> None:
        is_shallow = len(network.hidden) == 1 and network.activation in ("tanh", "sigmoid")
        is_sigmoid = is_shallow and network.activation == "sigmoid"
        gain = divisor.new_ones(1, network.size)
        if is_sigmoid or network.steepness != 1:
            layers = network.unpack(gain)
            for part in (*layers.matrices[:-1], *layers.biases[:-1]):
                part *= network.steepness / (1 + is_sigmoid)
            layers.matrices[-1].div_(1 + is_sigmoid)
        shape = (network.inputs, network.hidden[0], network.outputs, int(network.linear))
        widths = np.array(network.topology, dtype=np.int64)
        depth = Depth(widths, get_args(Activation).index(network.activation), int(widths[1:] @ widths[:-1]))
        gain = gain if mask is None else gain * mask
        tiles = _tiled(rows).numpy()
        self._fixed = (tiles, shape, None if is_shallow else depth, gain.numpy(), is_sigmoid, divisor.numpy())
        self._size, self._units = network.size, sum(network.topology)
        self.activations = max(len(rows), LANES) * sum(network.hidden)
        """What scoring one antibody costs."""

    def __call__(
        self, weights: Float[Tensor, "runs population weights"], ceiling: Float[Tensor, "runs population"] | None = None
    ) -> Float[Tensor, "runs population"]:
        """A loss above its `ceiling` may come back as any smaller value that is still above it."""
        runs, population, _ = weights.shape
        losses = np.empty((runs, population), dtype=np.float32)
        ceilings = np.full_like(losses, np.inf) if ceiling is None else ceiling.float().contiguous().numpy()
        self.run(_losses, runs, population, 1, weights.contiguous().numpy(), ceilings, losses)
        return torch.from_numpy(losses)

    def run(self, kernel: Callable[..., None], runs: int, population: int, generations: int, *arguments: Any) -> None:
        """Calls kernel(team, scratch, *arguments) on as many threads as torch may use, if that is worth it."""
        threads = thread_count() if runs * population * generations * self.activations > _WORTH_A_THREAD else 1
        has_helpers = threads > 1 and self.activations > _WORTH_SHARING
        weights, (ceilings, sums) = (
            np.empty((runs, population, self._size), np.float32),
            np.empty((2, runs, population)),
        )
        portion = has_helpers * max(1, min(8, population // (12 * threads)))
        team = Team(*self._fixed, weights, ceilings, sums, np.zeros((runs + 1) * _STRIDE, dtype=np.int64), portion)
        # Padded, so that no two threads write to one cache line.
        # Torch's memory begins on a cache line, so no vector lies across two.
        scratch = torch.empty(threads, (self._units + 32) * LANES, dtype=torch.float32, device="cpu").numpy()
        on_threads(
            lambda thread: kernel(team, scratch[thread], *arguments), threads if has_helpers else min(threads, runs)
        )


def _tiled(rows: Rows) -> Float[Tensor, "#runs numbers"]:
    """Each tile holds LANES rows of every input, then of every target, then their weights."""
    parts = (rows.inputs, rows.targets, rows.weight[..., None])
    runs = max(len(part) for part in parts)
    table = torch.cat([part.expand(runs, -1, -1) for part in parts], dim=2)
    if len(rows) > _TILES_PER_CHUNK * LANES:
        table = table.take_along_dim(_hardest_first(table, rows.inputs.shape[2])[..., None], dim=1)
    table = torch.nn.functional.pad(table, (0, 0, 0, -len(rows) % LANES))
    return table.unflatten(1, (-1, LANES)).mT.reshape(runs, -1)


def _hardest_first(table: Float[Tensor, "runs rows columns"], inputs: int) -> Int[Tensor, "runs rows"]:
    """Rows that a linear model misses are likely to be missed by a network too, so a loss passes its ceiling sooner.

    NumPy does this on one thread, so that the order does not depend on their number.
    """
    values = table.numpy()
    weight, centred = values[..., -1:], values[..., :-1] - values[..., :-1].mean(axis=1, keepdims=True)
    x, y = centred[..., :inputs], centred[..., inputs:]
    with np.errstate(all="ignore"):
        slopes = np.einsum("rni,rnk->rik", x * weight, y) / np.einsum("rni,rni->ri", x * weight, x)[..., None]
        misses = np.square(y - np.einsum("rni,rik->rnk", x, np.nan_to_num(slopes))) * weight
    return torch.from_numpy(np.argsort(-misses.sum(axis=2), axis=1, kind="stable"))
