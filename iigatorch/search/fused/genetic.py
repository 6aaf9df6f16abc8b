"""Generations of GA, IGA and IIGA. A child that equals its parent is not scored."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.monitor import Tensors
from iigatorch.networks.compiling import cached, compiled, inner
from iigatorch.networks.kernel import FusedLoss, next_run, offer, score
from iigatorch.search.base import Search
from iigatorch.search.fused import selection
from iigatorch.search.fused.block import Block
from iigatorch.search.fused.operators import (
    COARSE,
    CONCENTRATION,
    CROSSOVER,
    INFINITY,
    MUTATION,
    copy,
    mean,
    record,
    take_loss,
)
from iigatorch.search.fused.selection import BY_FITNESS, BY_IGA, PRINTED, SUPPRESSING
from iigatorch.search.ga import GA
from iigatorch.search.iga import IGA
from iigatorch.search.iiga import IIGA
from iigatorch.search.operators import genes_per_mutation

_SELECTIONS = {"iga": BY_IGA, "printed": PRINTED, "suppress": SUPPRESSING}
_NUMBERS = (
    "crossover_prob",
    "mutation_prob",
    "fitness_weight",
    "alpha",
    "beta",
    "band_low",
    "band_high",
    "fitness_gap",
)


class _Rules(NamedTuple):
    """The algorithm's settings."""

    crossover_prob: np.float32
    mutation_prob: np.float32
    fitness_weight: np.float32
    alpha: np.float32
    beta: np.float32
    band_low: np.float32
    band_high: np.float32
    fitness_gap: np.float32
    radius: np.float32
    mutation_decay: float
    selection: int
    is_adaptive: bool
    elite: int
    spun: int
    """The parents that roulette chooses."""
    genes: int
    """That a mutation changes."""


class _Room(NamedTuple):
    children: Float[np.ndarray, "runs population dim"]
    fitness: Float[np.ndarray, "runs population"]
    factor: Float[np.ndarray, "runs population"]
    """On the probabilities, where they adapt."""
    child_loss: Float[np.ndarray, "runs population"]
    crowding: Float[np.ndarray, "runs population"]
    selection_weights: Float[np.ndarray, "runs population"]
    order: Int[np.ndarray, "runs population"]
    chosen: Int[np.ndarray, "runs population"]
    changed: Int[np.ndarray, "runs population"]


def advance(algorithm: GA, loss: FusedLoss, search: Search, spent: list[int], in_detail: bool) -> Tensors:
    size, is_immune = algorithm.population, isinstance(algorithm, IGA)
    spun, genes = size - algorithm.elite_count * is_immune, genes_per_mutation(algorithm.mutation_genes, search.dim)
    block = Block.next_of(search, loss, spent, spun + size // 2 * 2 + size, 3 * size * genes, in_detail)
    radius = float(algorithm.radius(search)) if isinstance(algorithm, IGA) else 0
    kind = _SELECTIONS[algorithm.selection] if isinstance(algorithm, IIGA) else BY_IGA if is_immune else BY_FITNESS
    is_adaptive = isinstance(algorithm, IIGA) and algorithm.adaptive
    rules = _Rules(
        **{name: np.float32(getattr(algorithm, name, 0)) for name in _NUMBERS}, radius=np.float32(radius),
        mutation_decay=algorithm.mutation_decay, selection=kind, is_adaptive=is_adaptive, elite=algorithm.elite_count,
        spun=spun, genes=genes,
    )  # fmt: skip
    numbers = (np.empty_like(block.loss) for _ in range(5))
    places = (np.empty(block.loss.shape, np.int64) for _ in range(3))
    room = _Room(np.empty_like(block.population), *numbers, *places)
    loss.run(_generations, search.runs, size, len(block.progress), block, rules, room)
    return block.curves(["concentration"] * is_immune + ["crossover_prob", "mutation_prob"] * is_adaptive)


@cached
@compiled()
def _generations(team: Any, scratch: Any, block: Any, rules: Any, room: Any) -> None:
    run = next_run(team, np.bool_(False), scratch)
    while run >= 0:
        fitness, factor, child_loss = room.fitness[run], room.factor[run], room.child_loss[run]
        order, chosen, changed = room.order[run], room.chosen[run], room.changed[run]
        parents, children, loss = block.population[run], room.children[run], block.loss[run]
        for step in range(len(block.progress)):
            _select(block, rules, room, run, step, parents)
            for i in range(len(loss)):
                copy(parents[chosen[i]], children[i])
                child_loss[i] = loss[chosen[i]] if i < block.allowed[step] else INFINITY
            _cross(block, rules, run, step, children, chosen, fitness, factor)
            _mutate(block, rules, run, step, children, chosen, factor)
            count = np.int64(0)
            for i in range(block.allowed[step]):
                if _differ(children[i], parents[chosen[i]]):
                    offer(team, run, count, children[i], INFINITY)
                    changed[count], count = i, count + 1
            score(team, run, count, scratch)
            for place in range(count):
                child_loss[changed[place]] = take_loss(team, block, run, place, children[changed[place]])
            selection.rank(child_loss, changed)
            for place in range(rules.elite):
                worst = changed[len(loss) - 1 - place]
                copy(parents[order[place]], children[worst])
                child_loss[worst] = loss[order[place]]
            copy(child_loss, loss)
            parents, children = children, parents
            record(block, run, step, parents)
        for i in range(len(loss) * (len(block.progress) % 2)):
            copy(parents[i], block.population[run, i])
        run = next_run(team, np.bool_(True), scratch)


@inner()
def _select(block: Any, rules: Any, room: Any, run: int, step: int, parents: Any) -> None:
    """Fills in the parents' order, fitness and adaptive factor, and which are chosen."""
    fitness, factor, order, chosen = room.fitness[run], room.factor[run], room.order[run], room.chosen[run]
    crowding, weights = room.crowding[run], room.selection_weights[run]
    selection.rank(block.loss[run], order)
    selection.fitness_of(block.loss[run], order, rules.selection >= PRINTED, fitness)
    if rules.selection == BY_FITNESS:
        copy(fitness, weights)
    else:
        selection.concentration(parents, fitness, rules, block.centre[run], block.reach[run], crowding)
        selection.selection_weights(fitness, order, crowding, rules, weights)
        block.statistics[run, step, CONCENTRATION] = mean(crowding)
    banked = len(chosen) - rules.spun
    for place in range(banked):
        chosen[place] = order[place]
    selection.roulette(weights, block.fine[step, run % block.distinct * rules.spun :], chosen[banked:])
    for i in range(len(factor)):
        factor[i] = 1
    if rules.is_adaptive:
        selection.adaptive_factor(fitness, order, block.progress[step], factor)


@inner()
def _cross(block: Any, rules: Any, run: int, step: int, children: Any, chosen: Any, fitness: Any, factor: Any) -> None:
    pairs, total = len(chosen) // 2, 0.0
    draws = block.fine[step, block.distinct * rules.spun + run % block.distinct * 2 * pairs :]
    for pair in range(pairs):
        one, other = chosen[pair], chosen[pairs + pair]
        probability = rules.crossover_prob * factor[one if fitness[one] >= fitness[other] else other]
        total += probability
        if draws[pair] < probability:
            first, second, mix = children[pair], children[pairs + pair], draws[pairs + pair]
            for gene in range(len(first)):
                exchange = (second[gene] - first[gene]) * mix
                first[gene] += exchange
                second[gene] -= exchange
    block.statistics[run, step, CROSSOVER] = total / pairs


@inner()
def _mutate(block: Any, rules: Any, run: int, step: int, children: Any, chosen: Any, factor: Any) -> None:
    (size, dim), count, own, total = children.shape, rules.genes, run % block.distinct, 0.0
    chances = block.fine[step, block.distinct * (rules.spun + size // 2 * 2) + own * size :]
    draws, exponent = (
        block.coarse[step, own * 3 * size * count :],
        np.float32((1 - block.progress[step]) ** rules.mutation_decay),
    )
    for i in range(size):
        probability = rules.mutation_prob * factor[chosen[i]]
        total += probability
        for first in range(count if chances[i] < probability else 0):
            at = i * count + first
            place, side, length = (
                COARSE * draws[at],
                COARSE * draws[size * count + at],
                COARSE * draws[2 * size * count + at],
            )
            gene = int(place * np.float32((dim - first + count - 1) // count)) * count + first
            bound = block.upper[gene] if side < 0.5 else block.lower[gene]
            children[i, gene] += (bound - children[i, gene]) * (np.float32(1) - length**exponent)
    block.statistics[run, step, MUTATION] = total / size


@inner()
def _differ(first: Any, second: Any) -> bool:
    found = False
    for gene in range(len(first)):
        found |= first[gene] != second[gene]
    return found
