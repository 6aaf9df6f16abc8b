"""Gravitational search with a black hole.

Pan, "Inventory Prediction Research Based on the Improved BP Neural Network Algorithm", eq. 31-35.
"""

import math
from dataclasses import dataclass

import torch

from iigatorch.core.settings import setting
from iigatorch.search import operators
from iigatorch.search.base import Population, Scores, Search
from iigatorch.search.gsa import GSA, masses
from iigatorch.search.registry import register


@register("igsa")
@dataclass(frozen=True, kw_only=True)
class IGSA(GSA):
    """GSA in which the best place found so far draws particles in, and those it swallows are reborn."""

    inertia_min: float = setting(0.4, "Inertia of the best particle.", at_least=0)
    inertia_max: float = setting(0.9, "Inertia of particles that are worse than average.", at_least=0)

    def ask(self, search: Search) -> Population:
        mass, hole = masses(search.state["loss"]), search.best[:, None]
        approach = search.random.uniform(search.runs, self.population, 1)
        position = search.clip(self._fall(search, mass).lerp_(hole, approach))  # eq. 33
        radius = mass.amax(dim=1, keepdim=True) * math.log(search.generation)  # eq. 31, 32
        swallowed = (search.in_units(position - hole).norm(dim=2) < radius).to(position.dtype)[..., None]
        search.statistics["reborn"] = swallowed.mean(dim=(1, 2))
        search.state["velocity"].mul_(1 - swallowed)
        return position.lerp_(search.uniform(self.population), swallowed)

    def inertia(self, search: Search) -> Scores:
        """Eq. 35, repaired: from the minimum at the best loss to the maximum at the average and beyond."""
        loss = search.state["loss"]
        best = loss.amin(dim=1, keepdim=True)
        spread = (operators.finite_mean(loss)[:, None] - best).clamp(min=operators.negligible(loss))
        place = torch.nan_to_num((loss - best) / spread, nan=1.0).clamp(max=1).float()
        return self.inertia_min + (self.inertia_max - self.inertia_min) * place
