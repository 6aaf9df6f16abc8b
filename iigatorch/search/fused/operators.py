"""The steps that fused generations share. Each works on one run."""

from typing import Any

import numpy as np

from iigatorch.networks.compiling import inner
from iigatorch.networks.kernel import loss_of

# Places in `rules.STATISTICS`.
_BEST_LOSS, _MEAN_LOSS, _BEST_FITNESS, _MEAN_FITNESS, _DIVERSITY, CONCENTRATION, CROSSOVER, MUTATION, SIGMA = range(9)
TINY, INFINITY, COARSE = np.float32(1e-30), np.float32(np.inf), np.float32(2**-16)
SUMS_IN_ANY_ORDER = {"reassoc", "contract"}


@inner()
def copy(source: Any, destination: Any) -> None:
    for index in range(len(source)):
        destination[index] = source[index]


@inner()
def take_loss(team: Any, block: Any, run: int, place: int, candidate: Any) -> Any:
    """The loss of a scored candidate, with anything not finite ranked last. The best is kept."""
    loss = loss_of(team, run, place)
    if loss < block.best_loss[run]:
        block.best_loss[run] = loss
        copy(candidate, block.best[run])
    block.scored[run] += 1
    return loss if loss < INFINITY else INFINITY


@inner(fastmath=SUMS_IN_ANY_ORDER)
def distance(first: Any, second: Any) -> Any:
    square = np.float32(0)
    for gene in range(len(first)):
        square += (first[gene] - second[gene]) * (first[gene] - second[gene])
    return np.sqrt(square)


@inner(fastmath=SUMS_IN_ANY_ORDER)
def mean(values: Any) -> Any:
    total = np.float32(0)
    for index in range(len(values)):
        total += values[index]
    return total / np.float32(len(values))


@inner()
def distances_from_centre(population: Any, centre: Any, reach: Any) -> None:
    size, dim = population.shape
    for gene in range(dim):
        centre[gene] = 0
    for i in range(size):
        for gene in range(dim):
            centre[gene] += population[i, gene]
    for gene in range(dim):
        centre[gene] /= np.float32(size)
    for i in range(size):
        reach[i] = distance(population[i], centre)


@inner()
def record(block: Any, run: int, step: int, population: Any) -> None:
    found, loss = block.statistics[run, step], block.loss[run]
    found[_BEST_LOSS] = block.best_loss[run]
    copy(block.best[run], block.best_trail[run, step])
    block.scored_trail[run, step] = block.scored[run]
    if block.in_detail:
        total = finite = fitness = 0.0
        for i in range(len(loss)):
            fitness += 1 / (TINY + loss[i])
            if loss[i] < INFINITY:
                total, finite = total + loss[i], finite + 1
        distances_from_centre(population, block.centre[run], block.reach[run])
        found[_MEAN_LOSS], found[_MEAN_FITNESS] = total / finite, fitness / len(loss)
        found[_BEST_FITNESS], found[_DIVERSITY] = 1 / (TINY + block.best_loss[run]), mean(block.reach[run])
