"""The immune genetic algorithm that the steel paper improves on.

Chen and Cao, Computer Systems & Applications 30(10), 138-147, 2021, section 1.2.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.settings import setting, share
from iigatorch.search import operators
from iigatorch.search.base import Scores, Search
from iigatorch.search.ga import GA, Chosen
from iigatorch.search.registry import register


@register("iga")
@dataclass(frozen=True, kw_only=True)
class IGA(GA):
    """A GA with a memory bank, whose selection mixes fitness share with inverse concentration."""

    similarity_radius: float = setting(
        0.25,
        "Antibodies are similar within this share of the typical distance between two random points.",
        at_least=0,
    )
    fitness_weight: float = share(0.7, "Weight of fitness against inverse concentration in IGA's selection.")

    def select(self, search: Search, fitness: Scores) -> Chosen:
        """The memory bank: the elite first, then roulette."""
        elite = fitness.topk(self.elite_count, dim=1).indices
        weights = self.selection_weights(search, fitness) * (fitness > 0)
        return torch.cat([elite, operators.roulette(weights, self.population - self.elite_count, search.random)], dim=1)

    def selection_weights(self, search: Search, fitness: Scores) -> Scores:
        rarity = self.concentration(search, fitness, band=None).reciprocal()
        fitness_share = fitness / fitness.sum(dim=1, keepdim=True).clamp(min=operators.TINY)
        return torch.lerp(rarity / rarity.sum(dim=1, keepdim=True), fitness_share, self.fitness_weight)

    def radius(self, search: Search) -> Float[Tensor, ""]:
        """A threshold on the similarity 1/(1 + d) is a radius on d.

        Two uniform points lie about |width|/√6 apart, so a radius tied to that acts in any dimension.
        """
        return search.diagonal * (self.similarity_radius / math.sqrt(6))

    def concentration(self, search: Search, fitness: Scores, band: tuple[float, float] | None) -> Scores:
        """Eq. 7-9."""
        antibodies = search.in_units(search.state["population"])
        crowding = operators.concentration(antibodies.float(), fitness, self.radius(search).float(), band)
        search.statistics["concentration"] = crowding.mean(dim=1)
        return crowding
