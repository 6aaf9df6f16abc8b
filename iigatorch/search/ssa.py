"""The sparrow search algorithm.

Xue and Shen, Systems Science & Control Engineering 8(1), 22-34, 2020, eq. 3-5.
"""

from dataclasses import dataclass

import torch

from iigatorch.core.settings import setting, share
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.registry import register

# exp stays finite in float32 below this.
_LARGEST_EXPONENT = 50.0


@register("ssa")
@dataclass(frozen=True, kw_only=True)
class SSA(Algorithm):
    """The best sparrows shrink towards the origin, the next follow the leader, and the worse half start again on the
    diagonal. Each remembers its best place.

    All move at once, and a scout's move replaces its usual one, so a generation costs one evaluation each.
    """

    producers: float = share(0.2, "Share of the sparrows that lead (PD).")
    scouts: float = share(0.2, "Share that sense danger in a generation (SD).")
    safety: float = share(0.8, "Chance that the producers feel safe (ST).")
    step: float = setting(
        0.5, "The paper's length of 1, as a share of a gene's range. 0.5 is exact in [−1, 1].", above=0
    )

    def ask(self, search: Search) -> Population:
        """The population is in order of loss."""
        sparrows, loss, random, size = search.state["population"], search.state["loss"], search.random, self.population
        best, worst, unit = sparrows[:, :1], sparrows[:, -1:], (self.step * search.width).clamp(min=operators.TINY)
        rank = torch.arange(1, size + 1, device=loss.device)[:, None]
        normal, uniform = random.normal(search.runs, size, 1), 1 - random.uniform(search.runs, size, 1)

        is_safe = random.uniform(search.runs, 1, 1) < self.safety
        producing = torch.where(
            is_safe, sparrows * (-rank / (uniform * search.generations)).exp(), sparrows + normal * unit
        )  # eq. 3

        starving = normal * unit * ((worst - sparrows) / unit / rank**2).clamp(max=_LARGEST_EXPONENT).exp()  # eq. 4
        signs = random.symmetric(*sparrows.shape).sign()
        following = best + unit * ((sparrows - best).abs() / unit * signs).mean(dim=2, keepdim=True)
        moved = torch.where(
            rank <= max(1, round(self.producers * size)), producing, torch.where(2 * rank > size, starving, following)
        )

        fleeing = best + random.normal(*sparrows.shape) * (sparrows - best).abs()  # eq. 5
        # The paper divides by a difference of losses. As a share of their size, it has no unit.
        lead = ((loss[:, -1:] - loss) / (loss[:, -1:].abs() + loss.abs())).nan_to_num(1.0).float()
        leaving = sparrows + (2 * uniform - 1) * (sparrows - worst).abs() / (lead[..., None] + operators.TINY)
        is_scout = random.uniform(search.runs, size).argsort(dim=1)[..., None] < round(self.scouts * size)
        scouting = torch.where((loss > loss[:, :1])[..., None], fleeing, leaving)
        return search.clip(torch.where(is_scout, scouting, moved))

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        if search.generation:
            is_better = loss < search.state["loss"]
            candidates = torch.where(is_better[..., None], candidates, search.state["population"])
            loss = loss.minimum(search.state["loss"])
        loss, order = loss.sort(dim=1, stable=True)
        super().tell(search, operators.take(candidates, order), loss)
