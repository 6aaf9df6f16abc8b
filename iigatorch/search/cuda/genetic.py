"""Launching generations of GA, IGA and IIGA."""

import functools

import torch

from iigatorch.core.cuda.card import Card
from iigatorch.core.cuda.source import struct_in
from iigatorch.core.monitor import Tensors
from iigatorch.networks.cuda.loss import CudaLoss
from iigatorch.search.base import Search
from iigatorch.search.cuda.block import Build, Generations
from iigatorch.search.cuda.check import require_agreement
from iigatorch.search.fused import Advance
from iigatorch.search.fused.rules import GeneticRules
from iigatorch.search.ga import GA
from iigatorch.search.iga import IGA
from iigatorch.search.iiga import IIGA

_Genetic = struct_in("search/cuda/selection.cuh", "Genetic")
# A block of threads may declare 48 KB of shared memory, and needs 37 bytes for each antibody.
_LARGEST_POPULATION = 1000


def prepared(algorithm: GA, loss: CudaLoss) -> Advance | None:
    if algorithm.population > _LARGEST_POPULATION or not Build.serves(loss, algorithm.population):
        return None
    generations = _checked(loss.card, Build.of(loss, algorithm.population))
    return functools.partial(_advance, generations, algorithm, loss)


def _advance(
    generations: Generations, algorithm: GA, loss: CudaLoss, search: Search, spent: list[int], in_detail: bool
) -> Tensors:
    rules = GeneticRules.of(algorithm, search.dim)
    block = generations.next_block(search, loss, spent, sum(rules.draws(algorithm.population)), in_detail)
    genetic = _Genetic(
        loss.card.device,
        radius=algorithm.radius(search) if isinstance(algorithm, IGA) else None,
        child_loss=torch.empty_like(search.state["loss"]),
        elite=search.state["loss"].new_empty(search.runs, rules.elite_count, dtype=torch.int32),
        **rules._asdict(),
    )
    return generations.run(loss, block, genetic, torch.empty_like(search.state["population"]), rules.curves)


@functools.cache
def _checked(card: Card, build: Build) -> Generations:
    generations = build.kernel(card, "search/cuda/genetic.cu")
    # Seeded antibodies tie for their places, and each device's torch orders ties in its own way.
    algorithm = IIGA(population=build.population, generations=1, seeded_share=0, draws=1, similarity_radius=1)
    require_agreement(
        card, build.shape, algorithm, lambda loss: functools.partial(_advance, generations, algorithm, loss)
    )
    return generations
