"""Generations of GA, IGA and IIGA. A child that equals its parent is not scored."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.monitor import Tensors
from iigatorch.networks.compiling import cached, compiled, inner
from iigatorch.networks.kernel import FusedLoss, next_run, offer, score
from iigatorch.search.base import Search
from iigatorch.search.fused import Advance, selection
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
from iigatorch.search.fused.rules import BY_FITNESS, PRINTED, GeneticRules
from iigatorch.search.ga import GA
from iigatorch.search.iga import IGA


class _Room(NamedTuple):
    radius: np.float32
    """Within which antibodies are similar."""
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


def prepared(algorithm: GA, loss: FusedLoss) -> Advance | None:
    return partial(_advance, algorithm, loss) if algorithm.population <= selection.LARGEST_POPULATION else None


def _advance(algorithm: GA, loss: FusedLoss, search: Search, spent: list[int], in_detail: bool) -> Tensors:
    rules = GeneticRules.of(algorithm, search.dim)
    # The kernel works in float32. Only the exponent of a mutation is found in float64.
    singles = [name for name, value in rules._asdict().items() if type(value) is float and name != "mutation_decay"]
    rules = rules._replace(**{name: np.float32(getattr(rules, name)) for name in singles})  # type: ignore[arg-type]
    block = Block.next_of(search, loss, spent, *rules.draws(algorithm.population), in_detail)
    radius = np.float32(algorithm.radius(search) if isinstance(algorithm, IGA) else 0)
    numbers = (np.empty_like(block.loss) for _ in range(5))
    places = (np.empty(block.loss.shape, np.int64) for _ in range(3))
    room = _Room(radius, np.empty_like(block.population), *numbers, *places)
    loss.run(_generations, search.runs, algorithm.population, len(block.progress), block, rules, room)
    return block.curves(rules.curves)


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
            for place in range(rules.elite_count):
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
        selection.concentration(parents, fitness, rules, room.radius, block.centre[run], block.reach[run], crowding)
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
    (size, dim), count, own, total = children.shape, rules.mutated_genes, run % block.distinct, 0.0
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
