"""The improved immune genetic algorithm.

Chen and Cao, Computer Systems & Applications 30(10), 138-147, 2021, section 1.3. It changes three things in
IGA: the first population, the regulation by concentration, and the probabilities. Each has a switch.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.settings import setting, share
from iigatorch.search import operators
from iigatorch.search.base import Population, Scores, Search
from iigatorch.search.ga import Chosen
from iigatorch.search.iga import IGA
from iigatorch.search.registry import register


@register("iiga")
@dataclass(frozen=True, kw_only=True)
class IIGA(IGA):
    """IGA with a seeded start, selection by eq. 10 and adaptive probabilities."""

    seeded_share: float = share(0.7, "Share of the first population that is Nguyen-Widrow.")
    draws: int = setting(
        3, "Random draws for each remaining place in the first population; the fittest stay.", at_least=1
    )
    selection: Literal["printed", "suppress", "iga"] = setting(
        "suppress",
        "`suppress` makes crowded antibodies less likely to be chosen, as the paper's text says. `printed` makes "
        "them more likely, as its eq. 10 does. `iga` selects as IGA does.",
    )
    alpha: float = share(0.5, "Weight of concentration in eq. 10.")
    beta: float = share(0.5, "Weight of fitness in eq. 10.")
    band_low: float = share(0.95, "Two antibodies are similar only if their fitness ratio is at least this (ρ, eq. 9).")
    band_high: float = setting(1.05, "The highest such ratio (λ, eq. 9).", at_least=1)
    fitness_gap: float = setting(
        0.01,
        "Concentration counts only where another's fitness is within this share of the best (ξ, eq. 10).",
        at_least=0,
    )
    adaptive: bool = setting(True, "Lower the probabilities over time, and by each parent's fitness (eq. 11, 12).")

    def first(self, search: Search) -> Population:
        drawn = (self.population - self._seeded_count) * self.draws
        return torch.cat([search.seeded(self._seeded_count), search.uniform(drawn)], dim=1)

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        if search.generation == 0:
            # The seeded antibodies all stay; the random ones compete for the other places.
            rank = loss.clone()
            rank[:, : self._seeded_count] = -torch.inf
            kept = rank.topk(self.population, dim=1, largest=False).indices
            candidates, loss = operators.take(candidates, kept), loss.gather(1, kept)
        super().tell(search, candidates, loss)

    def fitness(self, loss: Scores) -> Scores:
        return super().fitness(loss) if self.selection == "iga" else rescaled_fitness(loss)

    def selection_weights(self, search: Search, fitness: Scores) -> Scores:
        if self.selection == "iga":
            return super().selection_weights(search, fitness)
        crowding = self.concentration(search, fitness, (self.band_low, self.band_high))
        term = crowding if self.selection == "printed" else 1 - crowding
        return selection_weights(
            fitness, term * operators.has_neighbour(fitness, self.fitness_gap), self.alpha, self.beta
        )

    def probabilities(self, search: Search, fitness: Scores, chosen: Chosen) -> tuple[float | Tensor, float | Tensor]:
        if not self.adaptive:
            return super().probabilities(search, fitness, chosen)
        pairs = self.population // 2
        factor = adaptive_factor(fitness, search.progress).gather(1, chosen)
        parents = fitness.gather(1, chosen)
        first_is_fitter = parents[:, :pairs] >= parents[:, pairs : 2 * pairs]
        crossing = self.crossover_prob * torch.where(first_is_fitter, factor[:, :pairs], factor[:, pairs : 2 * pairs])
        # A child is not scored before it mutates, so it takes the fitness of the parent whose place it has.
        mutating = self.mutation_prob * factor
        search.statistics.update(crossover_prob=crossing.mean(dim=1), mutation_prob=mutating.mean(dim=1))
        return crossing, mutating

    @property
    def _seeded_count(self) -> int:
        return round(self.seeded_share * self.population)


def rescaled_fitness(loss: Scores) -> Scores:
    """(f + fmin) / (fmax + fmin), eq. 5 and 6. The paper's factor β cancels wherever fitness is used."""
    fitness = operators.fitness_of(loss)
    lowest = fitness.amin(dim=1, keepdim=True)
    return (fitness + lowest) / (1 + lowest)


def selection_weights(relative_fitness: Scores, concentration: Scores, alpha: float, beta: float) -> Scores:
    """Roulette weights that trade fitness against crowding (eq. 10)."""
    return torch.addcmul(beta * relative_fitness, concentration, 1 - relative_fitness, value=alpha)


def adaptive_factor(fitness: Scores, progress: float) -> Float[Tensor, "runs population"]:
    """What eq. 11 and 12 multiply a probability by. It jumps at the average, as printed."""
    lowest, highest = fitness.aminmax(dim=1, keepdim=True)
    average = fitness.mean(dim=1, keepdim=True).clamp(lowest, highest)
    is_above = fitness > average
    share = (fitness - average) / (torch.where(is_above, highest, lowest) - average)
    # sin(π/2 + x) is cos x. With no spread the share is 0/0, and reading that as zero would freeze the population.
    return (1 - progress) * torch.where(is_above, share.cos(), (math.pi / 2 * share).sin()).nan_to_num_(1.0)
