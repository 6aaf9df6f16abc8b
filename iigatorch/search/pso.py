"""Particle swarm optimisation.

Hong and Cheng, "Industrial Structure Forecasting Based on Grey Neural Network Optimized by Integration
Algorithm", 2016, eq. 5-7.
"""

from dataclasses import dataclass

import torch

from iigatorch.core.settings import setting
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.registry import register


@register("pso")
@dataclass(frozen=True, kw_only=True)
class PSO(Algorithm):
    """Particles are drawn to their own best place and to the swarm's, with falling inertia."""

    cognitive: float = setting(2.0, "c₁, the pull of a particle's own best.", at_least=0)
    social: float = setting(2.0, "c₂, the pull of the swarm's best.", at_least=0)
    inertia_start: float = setting(0.9, "Inertia in the first generation.", at_least=0)
    inertia_end: float = setting(0.4, "Inertia in the last generation.", at_least=0)
    max_velocity: float = setting(0.1, "Largest step of a gene, as a share of its range.", above=0)

    def ask(self, search: Search) -> Population:
        position, velocity = search.state["population"], search.state["velocity"]
        inertia = self.inertia_start + (self.inertia_end - self.inertia_start) * search.progress  # eq. 7
        own, shared = search.random.uniform(search.runs, 2, *position.shape[1:], coarse=True).unbind(dim=1)
        velocity.mul_(inertia)  # eq. 5
        velocity.addcmul_(own, search.state["own_best"] - position, value=self.cognitive)
        velocity.addcmul_(shared, search.best[:, None] - position, value=self.social)
        limit = self.max_velocity * search.width
        torch.minimum(torch.maximum(velocity, -limit, out=velocity), limit, out=velocity)
        return search.clip(position + velocity)  # eq. 6

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        state = search.state
        if search.generation == 0:
            state.update(velocity=torch.zeros_like(candidates), own_best=candidates.clone(), own_loss=loss)
        # A weight of exactly 0 or 1 copies exactly, and is faster than `where` with a broadcast mask.
        state["own_best"].lerp_(candidates, (loss < state["own_loss"]).to(candidates.dtype)[..., None])
        state["own_loss"] = torch.minimum(loss, state["own_loss"])
        super().tell(search, candidates, loss)
