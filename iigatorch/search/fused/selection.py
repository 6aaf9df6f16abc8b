"""How a fused generation of GA, IGA or IIGA chooses its parents and their probabilities."""

import math
from typing import Any

import numpy as np

from iigatorch.networks.compiling import inner
from iigatorch.networks.simd import larger, smaller
from iigatorch.search.fused.operators import SUMS_IN_ANY_ORDER, TINY, distance, distances_from_centre, mean
from iigatorch.search.fused.rules import BY_IGA, PRINTED

LARGEST_POPULATION = 500
"""Ranking and concentration compare every pair, which one core does well only up to here."""
_ZERO, _ONE, _RIGHT_ANGLE = np.float32(0), np.float32(1), np.float32(math.pi / 2)


@inner()
def rank(loss: Any, order: Any) -> None:
    """From the lowest loss up. Counting is faster than sorting at this size, since it has no branches."""
    for i in range(len(loss)):
        ahead = np.int32(0)
        for j in range(len(loss)):
            ahead = np.int32(ahead + np.int32((loss[j] < loss[i]) | ((loss[j] == loss[i]) & (j < i))))
        order[ahead] = i


@inner()
def fitness_of(loss: Any, order: Any, is_rescaled: bool, fitness: Any) -> None:
    """A sum of squares is never negative, so it needs no shift."""
    best = loss[order[0]]
    for i in range(len(loss)):
        ratio = (best + TINY) / (loss[i] + TINY)
        fitness[i] = ratio if ratio == ratio else _ZERO
    lowest = fitness[order[-1]] if is_rescaled else _ZERO
    for i in range(len(loss)):
        fitness[i] = (fitness[i] + lowest) / (_ONE + lowest)


@inner(fastmath=SUMS_IN_ANY_ORDER)
def concentration(
    population: Any, fitness: Any, rules: Any, radius: Any, centre: Any, reach: Any, crowding: Any
) -> None:
    """Most pairs need no distance: their fitness differs, or their distances from the centre settle it."""
    size, low, high = len(fitness), rules.band_low, rules.band_high
    any_fitness = rules.selection == BY_IGA
    distances_from_centre(population, centre, reach)
    for i in range(size):
        near = undecided = _ZERO
        for j in range(size):
            is_alike = any_fitness | ((low * fitness[j] <= fitness[i]) & (fitness[i] <= high * fitness[j]))
            near += np.float32(is_alike & (reach[i] + reach[j] <= radius))
            undecided += np.float32(is_alike & (reach[i] + reach[j] > radius))
        for j in range(size if undecided else 0):
            is_alike = any_fitness | ((low * fitness[j] <= fitness[i]) & (fitness[i] <= high * fitness[j]))
            if is_alike & (reach[i] + reach[j] > radius) & (abs(reach[i] - reach[j]) <= radius):
                near += np.float32(distance(population[i], population[j]) <= radius)
        crowding[i] = near / np.float32(size)


@inner()
def selection_weights(fitness: Any, order: Any, crowding: Any, rules: Any, weights: Any) -> None:
    size = len(fitness)
    if rules.selection == BY_IGA:
        for i in range(size):
            weights[i] = _ONE / crowding[i]
        all_rarity, all_fitness = mean(weights) * np.float32(size), larger(mean(fitness) * np.float32(size), TINY)
        for i in range(size):
            rarity = weights[i] / all_rarity
            weights[i] = rarity + rules.fitness_weight * (fitness[i] / all_fitness - rarity)
    else:
        for place in range(size):
            i = order[place]
            has_neighbour = place > 0 and fitness[order[place - 1]] - fitness[i] <= rules.fitness_gap
            has_neighbour |= place < size - 1 and fitness[i] - fitness[order[place + 1]] <= rules.fitness_gap
            term = (crowding[i] if rules.selection == PRINTED else _ONE - crowding[i]) * np.float32(has_neighbour)
            weights[i] = rules.alpha * term * (_ONE - fitness[i]) + rules.beta * fitness[i]  # eq. 10
    for i in range(size):
        weights[i] *= np.float32(fitness[i] > 0)


@inner()
def roulette(weights: Any, draws: Any, chosen: Any) -> None:
    """The weights become the wheel's edges."""
    largest, total = _ZERO, np.float64(0)
    for i in range(len(weights)):
        largest = larger(largest, weights[i])
    for i in range(len(weights)):
        total += weights[i] / largest if largest > 0 else _ONE
        weights[i] = total
    for place in range(len(chosen)):
        pointer, below = (_ONE - draws[place]) * weights[-1], np.int32(0)
        for i in range(len(weights)):
            below = np.int32(below + np.int32(weights[i] < pointer))
        chosen[place] = below


@inner()
def adaptive_factor(fitness: Any, order: Any, progress: float, factor: Any) -> None:
    """Eq. 11 and 12."""
    lowest, highest = fitness[order[-1]], fitness[order[0]]
    average = smaller(larger(mean(fitness), lowest), highest)
    for i in range(len(fitness)):
        if fitness[i] > average or average == lowest:
            angle = _RIGHT_ANGLE + (fitness[i] - average) / larger(highest - average, TINY)
        else:
            angle = _RIGHT_ANGLE * (average - fitness[i]) / larger(average - lowest, TINY)
        factor[i] = np.float32(1 - progress) * np.sin(angle)
