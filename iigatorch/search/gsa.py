"""The gravitational search algorithm.

Pan, "Inventory Prediction Research Based on the Improved BP Neural Network Algorithm", eq. 18-30.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.settings import setting
from iigatorch.search import operators
from iigatorch.search.base import INFEASIBLE, Algorithm, Population, Scores, Search
from iigatorch.search.registry import register


@register("gsa")
@dataclass(frozen=True, kw_only=True)
class GSA(Algorithm):
    """Particles attract each other in proportion to a mass that grows with fitness."""

    gravity: float = setting(
        2.0, "The first strength of gravity G₀, as a multiple of the search box's diagonal.", at_least=0
    )
    gravity_decay: float = setting(5.0, "How fast gravity fades: α in G = G₀·exp(−α·t/T).", at_least=0)

    def ask(self, search: Search) -> Population:
        return search.clip(self._fall(search, masses(search.state["loss"])))

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        if search.generation == 0:
            search.state["velocity"] = torch.zeros_like(candidates)
        super().tell(search, candidates, loss)

    def inertia(self, search: Search) -> Scores:
        return search.random.uniform(search.runs, self.population)  # eq. 29

    def _fall(self, search: Search, mass: Scores) -> Population:
        position, velocity = search.state["population"], search.state["velocity"]
        gravity = search.diagonal * (self.gravity * math.exp(-self.gravity_decay * search.progress))  # eq. 26
        velocity.mul_(self.inertia(search)[..., None]).add_(acceleration(search, mass * gravity))
        return position + velocity  # eq. 30


def masses(loss: Scores) -> Scores:
    """Eq. 18 and 19. Equal particles weigh the same, and one with an infinite loss nothing. So does an infeasible one
    beside feasible ones, whose differences would be lost beside its loss."""
    is_feasible = loss < INFEASIBLE
    finite = torch.where(is_feasible.any(dim=1, keepdim=True), is_feasible, loss.isfinite())
    worst = loss.masked_fill(~finite, -torch.inf).amax(dim=1, keepdim=True)
    lead = torch.where(finite, worst - loss, 0.0)
    largest = lead.amax(dim=1, keepdim=True)
    mass = torch.where(largest > 0, lead / largest, finite.to(loss.dtype)).float()
    return mass / mass.sum(dim=1, keepdim=True).clamp(min=1)


def acceleration(search: Search, pull: Scores) -> Float[Tensor, "runs population dim"]:
    """Σⱼ randⱼ·G·Mⱼ·(xⱼ − xᵢ)/Rᵢⱼ (eq. 24, 27, 28) as a matrix product, with `pull` = G·M."""
    position = search.state["population"]
    centred = position - position.mean(dim=1, keepdim=True)
    result = torch.empty_like(position)
    for block, squares in operators.squared_distances(search.in_units(position)):
        # Particles in the same place exert no force, which is all that the paper's ε is for.
        weights = (
            squares.rsqrt_().nan_to_num_(posinf=0.0).mul_(search.random.uniform(*squares.shape)).mul_(pull[:, None])
        )
        result[:, block] = (weights @ centred).addcmul_(weights.sum(dim=2, keepdim=True), centred[:, block], value=-1)
    return result
