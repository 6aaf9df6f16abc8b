"""What the fused generations of every device are told, and what they record."""

from typing import NamedTuple

from iigatorch.search.ga import GA
from iigatorch.search.iga import IGA
from iigatorch.search.iiga import IIGA
from iigatorch.search.operators import genes_per_mutation

DETAILS = ("mean_loss", "best_fitness", "mean_fitness", "diversity")
STATISTICS = ("best_loss", *DETAILS, "concentration", "crossover_prob", "mutation_prob", "sigma")
BY_FITNESS, BY_IGA, PRINTED, SUPPRESSING = range(4)
_SELECTIONS = {"iga": BY_IGA, "printed": PRINTED, "suppress": SUPPRESSING}


def recorded(own: list[str], in_detail: bool) -> dict[str, int]:
    """The curves of a search that has these of its own, each with its place in STATISTICS."""
    return {name: STATISTICS.index(name) for name in ("best_loss", *own, *(DETAILS if in_detail else ()))}


class GeneticRules(NamedTuple):
    """The settings of GA, IGA or IIGA as plain numbers. One that the algorithm lacks is 0."""

    crossover_prob: float
    mutation_prob: float
    mutation_decay: float
    fitness_weight: float
    alpha: float
    beta: float
    band_low: float
    band_high: float
    fitness_gap: float
    selection: int
    is_adaptive: bool
    elite_count: int
    spun: int
    """The parents that roulette chooses."""
    mutated_genes: int
    """In a child that mutates."""

    @classmethod
    def of(cls, algorithm: GA, dim: int) -> "GeneticRules":
        is_immune = isinstance(algorithm, IGA)
        selection = BY_IGA if is_immune else BY_FITNESS
        numbers = {name: getattr(algorithm, name, 0.0) for name, kind in cls.__annotations__.items() if kind is float}
        return cls(
            **numbers,
            selection=_SELECTIONS[algorithm.selection] if isinstance(algorithm, IIGA) else selection,
            is_adaptive=isinstance(algorithm, IIGA) and algorithm.adaptive,
            elite_count=algorithm.elite_count,
            spun=algorithm.population - algorithm.elite_count * is_immune,
            mutated_genes=genes_per_mutation(algorithm.mutation_genes, dim),
        )

    def draws(self, population: int) -> tuple[int, int]:
        """One run's in a generation: the fine ones for roulette, crossover and who mutates, and the coarse ones."""
        return self.spun + population // 2 * 2 + population, 3 * population * self.mutated_genes

    @property
    def curves(self) -> list[str]:
        immune = ["concentration"] if self.selection != BY_FITNESS else []
        return [*immune, "crossover_prob", "mutation_prob"] if self.is_adaptive else immune
