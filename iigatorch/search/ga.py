"""A real-coded genetic algorithm.

Zhang and Hu, "Application of GA Optimizing Neural Network to Coal Sales Forecasts", section III.B.
"""

from dataclasses import dataclass

from jaxtyping import Int
from torch import Tensor

from iigatorch.core.settings import setting, share
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.registry import is_registered, register

Chosen = Int[Tensor, "runs population"]


@register("ga")
@dataclass(frozen=True, kw_only=True)
class GA(Algorithm):
    """Roulette on 1/loss, arithmetic crossover, non-uniform mutation and elitism."""

    crossover_prob: float = share(0.75, "Chance that a pair of parents crosses.")
    mutation_prob: float = share(0.2, "Chance that a child mutates.")
    mutation_genes: float = share(0.1, "Share of its genes that a mutating child changes; at least one.")
    mutation_decay: float = setting(2.0, "How fast the mutation step shrinks over the generations.", at_least=0)
    elite: float = setting(0.1, "Share of the population that survives unchanged; at least one.", at_least=0, below=1)

    def ask(self, search: Search) -> Population:
        fitness = self.fitness(search.state["loss"])
        chosen = self.select(search, fitness)
        crossing, mutating = self.probabilities(search, fitness, chosen)
        children = operators.take(search.state["population"], chosen)
        # An outside class may keep something else than the losses that it was told.
        if search.skips_copies and is_registered(self):
            search.parents = children.clone(), search.state["loss"].gather(1, chosen)
        children = operators.crossover(children, crossing, search.random)
        return operators.mutate(children, mutating, self.mutation_genes, self.mutation_decay, search)

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        operators.keep_elite(search, candidates, loss, self.elite_count)

    @property
    def elite_count(self) -> int:
        return max(1, int(self.elite * self.population))

    def fitness(self, loss: Scores) -> Scores:
        return operators.fitness_of(loss)

    def select(self, search: Search, fitness: Scores) -> Chosen:
        """The indices of the parents."""
        return operators.roulette(fitness, self.population, search.random)

    def probabilities(self, search: Search, fitness: Scores, chosen: Chosen) -> tuple[float | Tensor, float | Tensor]:
        """The chance of crossover for each pair of parents, and of mutation for each child."""
        return self.crossover_prob, self.mutation_prob
