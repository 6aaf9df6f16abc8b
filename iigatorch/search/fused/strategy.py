"""Generations of CMA-ES with a diagonal covariance."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from iigatorch.core.monitor import Tensors
from iigatorch.core.randomness import normal_quantiles
from iigatorch.networks.compiling import cached, compiled, inner
from iigatorch.networks.kernel import FusedLoss, next_run, offer, score
from iigatorch.networks.simd import larger, smaller
from iigatorch.search.base import Search
from iigatorch.search.cmaes import CMAES, SMALLEST_STEP, learning_rates
from iigatorch.search.fused import Advance
from iigatorch.search.fused.block import Block, in_place
from iigatorch.search.fused.operators import INFINITY, SIGMA, SUMS_IN_ANY_ORDER, record, take_loss
from iigatorch.search.fused.selection import LARGEST_POPULATION, rank

_VECTORS = ("mean", "step_path", "path", "covariance", "root")
_MEAN, _STEP_PATH, _PATH, _COVARIANCE, _ROOT, _MOVE, _SQUARES = range(7)


class _Strategy(NamedTuple):
    rates: Any
    """With the weights as an array."""
    drawn: int
    first_generation: int
    is_clipped: bool
    quantiles: Float[np.ndarray, " 65536"]
    sigma: Float[np.ndarray, " runs"]
    vectors: Float[np.ndarray, "runs 7 dim"]
    order: Int[np.ndarray, "runs population"]


def prepared(algorithm: CMAES, loss: FusedLoss) -> Advance | None:
    if algorithm.covariance == "full" or algorithm.population > LARGEST_POPULATION:
        return None
    return functools.partial(_advance, algorithm, loss)


def _advance(algorithm: CMAES, loss: FusedLoss, search: Search, spent: list[int], in_detail: bool) -> Tensors:
    first, rates = search.generation + 1, learning_rates(algorithm.population, search.dim, True)
    block = Block.next_of(search, loss, spent, 0, algorithm.drawn * search.dim, in_detail)
    vectors = np.stack([search.state[name].numpy() for name in (*_VECTORS, "mean", "mean")], axis=1)
    strategy = _Strategy(
        rates._replace(weights=np.array(rates.weights)), algorithm.drawn, first, search.is_box_binding,  # type: ignore[arg-type]
        _quantiles(), in_place(search, "sigma"), vectors, np.empty(block.loss.shape, np.int64),
    )  # fmt: skip
    loss.run(_generations, search.runs, algorithm.population, len(block.progress), block, strategy)
    search.state.update(zip(_VECTORS, torch.from_numpy(vectors).unbind(dim=1), strict=False))
    return block.curves(["sigma"])


@functools.cache
def _quantiles() -> Float[np.ndarray, " 65536"]:
    return normal_quantiles(torch.arange(2**16, dtype=torch.float32, device="cpu") / 2**16, 16).numpy()


@cached
@compiled()
def _generations(team: Any, scratch: Any, block: Any, strategy: Any) -> None:
    run = next_run(team, np.bool_(False), scratch)
    while run >= 0:
        candidates, loss = block.population[run], block.loss[run]
        for step in range(len(block.progress)):
            for i in range(len(candidates)):
                _draw(block, strategy, run, step, i)
                offer(team, run, i, candidates[i], INFINITY)
            score(team, run, block.allowed[step], scratch)
            for i in range(len(candidates)):
                loss[i] = take_loss(team, block, run, i, candidates[i]) if i < block.allowed[step] else INFINITY
            rank(loss, strategy.order[run])
            _adapt(block, strategy, run, strategy.first_generation + step)
            block.statistics[run, step, SIGMA] = strategy.sigma[run]
            record(block, run, step, candidates)
        run = next_run(team, np.bool_(True), scratch)


@inner()
def _draw(block: Any, strategy: Any, run: int, step: int, i: int) -> None:
    candidate, vectors, lower, upper = block.population[run, i], strategy.vectors[run], block.lower, block.upper
    draws = block.coarse[step, (run % block.distinct * strategy.drawn + i % strategy.drawn) * len(candidate) :]
    sigma = strategy.sigma[run] if i < strategy.drawn else -strategy.sigma[run]
    for gene in range(len(candidate)):
        candidate[gene] = strategy.quantiles[draws[gene]]
    for gene in range(len(candidate)):
        share = np.float32(vectors[_MEAN, gene] + sigma * (candidate[gene] * vectors[_ROOT, gene]))
        value = lower[gene] + share * (upper[gene] - lower[gene])
        candidate[gene] = smaller(larger(value, lower[gene]), upper[gene]) if strategy.is_clipped else value


@inner(fastmath=SUMS_IN_ANY_ORDER)
def _adapt(block: Any, strategy: Any, run: int, generation: int) -> None:
    rates, own, sigma, n = strategy.rates, strategy.vectors[run], strategy.sigma[run], len(block.lower)
    for gene in range(n):
        own[_MOVE, gene] = own[_SQUARES, gene] = 0
    for place in range(len(rates.weights)):
        parent, weight = block.population[run, strategy.order[run, place]], rates.weights[place]
        for gene in range(n):
            share = (parent[gene] - block.lower[gene]) / (block.upper[gene] - block.lower[gene])
            step = (share - own[_MEAN, gene]) * (1 / sigma)
            own[_MOVE, gene] += weight * step  # eq. 41
            own[_SQUARES, gene] += weight * step * step

    gain, square = np.sqrt(rates.step_path * (2 - rates.step_path) * rates.effective_parents), 0.0
    for gene in range(n):
        own[_MEAN, gene] += sigma * own[_MOVE, gene]  # eq. 42
        path = (1 - rates.step_path) * own[_STEP_PATH, gene] + gain * own[_MOVE, gene] / own[_ROOT, gene]  # eq. 43
        own[_STEP_PATH, gene], square = path, square + path * path
    length = np.sqrt(square) / rates.expected_length
    growth = np.exp(smaller(rates.step_path / rates.step_damping * (length - 1), 1.0))
    strategy.sigma[run] = larger(sigma * growth, SMALLEST_STEP)  # eq. 44

    is_steady = length / np.sqrt(1 - (1 - rates.step_path) ** (2.0 * generation)) < 1.4 + 2 / (n + 1)
    gain = is_steady * np.sqrt(rates.path * (2 - rates.path) * rates.effective_parents)
    kept = 1 - rates.rank_one - rates.rank_mu + (1 - is_steady) * rates.rank_one * rates.path * (2 - rates.path)
    for gene in range(n):
        own[_PATH, gene] = path = (1 - rates.path) * own[_PATH, gene] + gain * own[_MOVE, gene]  # eq. 45
        learnt = rates.rank_one * path * path + rates.rank_mu * own[_SQUARES, gene]
        own[_COVARIANCE, gene] = larger(kept * own[_COVARIANCE, gene] + learnt, SMALLEST_STEP**2)  # eq. 47
        own[_ROOT, gene] = np.sqrt(own[_COVARIANCE, gene])
