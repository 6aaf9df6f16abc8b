"""Launching generations of PSO."""

import functools

from iigatorch.core.cuda.card import Card
from iigatorch.core.cuda.source import struct_in
from iigatorch.core.monitor import Tensors
from iigatorch.networks.cuda.loss import CudaLoss
from iigatorch.search.base import Search
from iigatorch.search.cuda.block import Build, Generations, in_place
from iigatorch.search.cuda.check import require_agreement
from iigatorch.search.fused import Advance
from iigatorch.search.pso import PSO

_SOURCE = "search/cuda/swarm.cu"
_Swarm = struct_in(_SOURCE, "Swarm")


def prepared(algorithm: PSO, loss: CudaLoss) -> Advance | None:
    if not Build.serves(loss, algorithm.population):
        return None
    generations = _checked(loss.card, Build.of(loss, algorithm.population))
    return functools.partial(_advance, generations, algorithm, loss)


def _advance(
    generations: Generations, algorithm: PSO, loss: CudaLoss, search: Search, spent: list[int], in_detail: bool
) -> Tensors:
    block = generations.next_block(search, loss, spent, 2 * algorithm.population * search.dim, in_detail)
    swarm = _Swarm(
        loss.card.device,
        velocity=in_place(search, "velocity"),
        own_best=in_place(search, "own_best"),
        own_loss=in_place(search, "own_loss"),
        cognitive=algorithm.cognitive,
        social=algorithm.social,
        inertia_start=algorithm.inertia_start,
        inertia_end=algorithm.inertia_end,
        max_velocity=algorithm.max_velocity,
    )
    return generations.run(loss, block, swarm, search.state["population"], [])


@functools.cache
def _checked(card: Card, build: Build) -> Generations:
    generations = build.kernel(card, _SOURCE)
    algorithm = PSO(population=build.population, generations=2)
    require_agreement(
        card, build.shape, algorithm, lambda loss: functools.partial(_advance, generations, algorithm, loss)
    )
    return generations
