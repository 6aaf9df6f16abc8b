"""Generations of PSO."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.core.monitor import Tensors
from iigatorch.networks.compiling import cached, compiled, inner
from iigatorch.networks.kernel import FusedLoss, next_run, offer, release, score
from iigatorch.networks.simd import larger, smaller
from iigatorch.search.base import Search
from iigatorch.search.fused import Advance
from iigatorch.search.fused.block import Block, in_place
from iigatorch.search.fused.operators import COARSE, INFINITY, copy, record, take_loss
from iigatorch.search.pso import PSO


class _Swarm(NamedTuple):
    cognitive: np.float32
    social: np.float32
    inertia: Float[np.ndarray, " generations"]
    limit: Float[np.ndarray, " dim"]
    velocity: Float[np.ndarray, "runs population dim"]
    own_best: Float[np.ndarray, "runs population dim"]
    own_loss: Float[np.ndarray, "runs population"]


def prepared(algorithm: PSO, loss: FusedLoss) -> Advance:
    return partial(_advance, algorithm, loss)


def _advance(algorithm: PSO, loss: FusedLoss, search: Search, spent: list[int], in_detail: bool) -> Tensors:
    block = Block.next_of(search, loss, spent, 0, 2 * algorithm.population * search.dim, in_detail)
    inertia = algorithm.inertia_start + (algorithm.inertia_end - algorithm.inertia_start) * block.progress
    velocity, own_best, own_loss = (in_place(search, name) for name in ("velocity", "own_best", "own_loss"))
    swarm = _Swarm(
        np.float32(algorithm.cognitive), np.float32(algorithm.social), inertia.astype(np.float32),
        np.float32(algorithm.max_velocity) * (block.upper - block.lower), velocity, own_best, own_loss,
    )  # fmt: skip
    loss.run(_generations, search.runs, algorithm.population, len(inertia), block, swarm)
    return block.curves([])


@cached
@compiled()
def _generations(team: Any, scratch: Any, block: Any, swarm: Any) -> None:
    run = next_run(team, np.bool_(False), scratch)
    while run >= 0:
        particles, loss, own_loss = block.population[run], block.loss[run], swarm.own_loss[run]
        for step in range(len(block.progress)):
            for i in range(len(particles)):
                _move(block, swarm, run, step, i)
                # The mean loss is a statistic that needs every value whole.
                offer(team, run, i, particles[i], INFINITY if block.in_detail else own_loss[i])
                if i % 8 == 7:
                    release(team, run, smaller(i + 1, block.allowed[step]))
            score(team, run, block.allowed[step], scratch)
            for i in range(len(particles)):
                loss[i] = take_loss(team, block, run, i, particles[i]) if i < block.allowed[step] else INFINITY
                if loss[i] < own_loss[i]:
                    own_loss[i] = loss[i]
                    copy(particles[i], swarm.own_best[run, i])
            record(block, run, step, particles)
        run = next_run(team, np.bool_(True), scratch)


@inner(fastmath=True)
def _move(block: Any, swarm: Any, run: int, step: int, i: int) -> None:
    """Eq. 5 and 6."""
    _, size, dim = block.population.shape
    own = block.coarse[step, (2 * (run % block.distinct) * size + i) * dim :]
    shared, inertia = own[size * dim :], swarm.inertia[step]
    position, velocity, own_best, best = (
        block.population[run, i],
        swarm.velocity[run, i],
        swarm.own_best[run, i],
        block.best[run],
    )
    for gene in range(dim):
        speed = inertia * velocity[gene] + swarm.cognitive * COARSE * own[gene] * (own_best[gene] - position[gene])
        speed += swarm.social * COARSE * shared[gene] * (best[gene] - position[gene])
        velocity[gene] = smaller(larger(speed, -swarm.limit[gene]), swarm.limit[gene])
    for gene in range(dim):
        position[gene] = smaller(larger(position[gene] + velocity[gene], block.lower[gene]), block.upper[gene])
