"""The covariance matrix adaptation evolution strategy.

Hansen, "The CMA Evolution Strategy: A Tutorial", arXiv:1604.00772, whose equation numbers these are. The diagonal
form is from Ros and Hansen, "A Simple Modification in CMA-ES Achieving Linear Time and Space Complexity", 2008.
"""

import functools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.settings import setting
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.registry import register

# Below this share of the box, steps are lost in the candidates' float32, or float64.
SMALLEST_STEP, _SMALLEST_DOUBLE_STEP = 1e-9, 1e-18


class Rates(NamedTuple):
    weights: tuple[float, ...]
    effective_parents: float
    step_path: float
    step_damping: float
    path: float
    rank_one: float
    rank_mu: float
    expected_length: float
    """Of a standard normal vector."""


@register("cmaes")
@dataclass(frozen=True, kw_only=True)
class CMAES(Algorithm):
    """Draws from a normal distribution, and moves and reshapes it towards the better half.

    It works in shares of the box. A candidate that leaves a binding box is clipped, and counts as the step it took.
    """

    population: int = setting(12, "Candidates in each run. It does best with few, and many generations.", at_least=2)
    generations: int = setting(800, "Generations after the first population.", at_least=0)
    step: float = setting(0.1, "The first deviation σ, as a share of each gene's range.", above=0)
    covariance: Literal["diagonal", "full"] = setting(
        "diagonal", "`full` also learns which genes go together, more slowly and at the square of the cost."
    )
    mirrored: bool = setting(True, "Draw in opposite pairs, which finds a slope sooner.")

    @property
    def drawn(self) -> int:
        """The candidates that are not mirror images."""
        return self.population - self.mirrored * (self.population // 2)

    def first(self, search: Search) -> Population:
        return search.seeded(self.population)

    def ask(self, search: Search) -> Population:
        state = search.state
        steps = search.random.normal(search.runs, self.drawn, search.dim, coarse=True).double()
        steps = torch.cat([steps, -steps[:, : self.population - self.drawn]], dim=1)
        steps = steps @ state["root"].mT if self.covariance == "full" else steps * state["root"][:, None]
        shares = state["mean"][:, None] + state["sigma"][:, None, None] * steps
        candidates = torch.addcmul(search.lower, shares.to(search.lower.dtype), search.width)
        return search.clip(candidates) if search.is_box_binding else candidates

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        super().tell(search, candidates, loss)
        rates = learning_rates(self.population, search.dim, self.covariance == "diagonal")
        weights = torch.tensor(rates.weights, dtype=torch.float64, device=loss.device)
        parents = operators.take(candidates, loss.topk(len(weights), dim=1, largest=False).indices)
        shares = _shares(search, parents)
        if search.generation == 0:
            self._start(search, weights @ shares if search.start is None else _shares(search, search.start).mean(dim=1))
        else:
            state = search.state
            self._adapt(search, (shares - state["mean"][:, None]) / state["sigma"][:, None, None], weights, rates)
        search.statistics["sigma"] = search.state["sigma"].float()

    def estimate(self, search: Search) -> Float[Tensor, "runs dim"]:
        """The centre of the distribution is a better estimate than its luckiest draw."""
        return search.lower + search.width * search.state["mean"]

    def _start(self, search: Search, mean: Float[Tensor, "runs dim"]) -> None:
        identity = torch.ones_like(mean).diag_embed() if self.covariance == "full" else torch.ones_like(mean)
        search.state.update(
            mean=mean,
            sigma=torch.full_like(mean[:, 0], self.step),
            step_path=torch.zeros_like(mean),
            path=torch.zeros_like(mean),
            covariance=identity,
            root=identity.clone(),
        )

    def _adapt(
        self,
        search: Search,
        steps: Float[Tensor, "runs parents dim"],
        weights: Float[Tensor, " parents"],
        rates: Rates,
    ) -> None:
        state, n, is_full = search.state, search.dim, self.covariance == "full"
        smallest = _SMALLEST_DOUBLE_STEP if search.lower.dtype == torch.float64 else SMALLEST_STEP
        move = weights @ steps  # eq. 41
        state["mean"] = state["mean"] + state["sigma"][:, None] * move  # eq. 42

        if is_full:
            whitened = torch.linalg.solve_triangular(state["root"], move[..., None], upper=False)[..., 0]
        else:
            whitened = move / state["root"]
        state["step_path"] = _accumulated(state["step_path"], whitened, rates.step_path, rates)  # eq. 43
        length = state["step_path"].norm(dim=1) / rates.expected_length
        growth = (rates.step_path / rates.step_damping * (length - 1)).clamp(max=1).exp()
        state["sigma"] = (state["sigma"] * growth).clamp(min=smallest)  # eq. 44

        # While σ is far too small, the path would stretch the covariance too fast.
        settled = math.sqrt(1 - (1 - rates.step_path) ** (2 * search.generation))
        is_steady = (length / settled < 1.4 + 2 / (n + 1)).double()[:, None]
        path = state["path"] = _accumulated(state["path"], is_steady * move, rates.path, rates)  # eq. 45
        kept = 1 - rates.rank_one - rates.rank_mu + (1 - is_steady) * rates.rank_one * rates.path * (2 - rates.path)
        if is_full:
            learnt = rates.rank_one * path[..., None] * path[:, None] + rates.rank_mu * steps.mT * weights @ steps
            state["covariance"] = kept[..., None] * state["covariance"] + learnt  # eq. 47
            root, failed = torch.linalg.cholesky_ex(state["covariance"])
            state["root"] = torch.where(failed[:, None, None] > 0, state["root"], root)
        else:
            learnt = rates.rank_one * path.square() + rates.rank_mu * weights @ steps.square()
            state["covariance"] = (kept * state["covariance"] + learnt).clamp(min=smallest**2)
            state["root"] = state["covariance"].sqrt()


def _shares(search: Search, candidates: Population) -> Population:
    return ((candidates - search.lower) / search.width).nan_to_num(0.0).double()


def _accumulated(path: Tensor, move: Tensor, rate: float, rates: Rates) -> Tensor:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) * rates.effective_parents) * move


@functools.cache
def learning_rates(population: int, n: int, is_diagonal: bool) -> Rates:
    """The tutorial's Table 1, with positive weights only."""
    raw = [math.log((population + 1) / 2) - math.log(rank) for rank in range(1, population // 2 + 1)]
    weights = tuple(weight / sum(raw) for weight in raw)
    effective = 1 / sum(weight**2 for weight in weights)
    step_path = (effective + 2) / (n + effective + 5)
    # A diagonal has n numbers to learn and not n²/2, so it may learn faster.
    boost = (n + 2) / 3 if is_diagonal else 1
    rank_one = min(0.5, boost * 2 / ((n + 1.3) ** 2 + effective))
    rank_mu = min(1 - rank_one, boost * 2 * (0.25 + effective - 2 + 1 / effective) / ((n + 2) ** 2 + effective))
    damping = 1 + 2 * max(0, math.sqrt((effective - 1) / (n + 1)) - 1) + step_path
    path = (4 + effective / n) / (n + 4 + 2 * effective / n)
    expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    return Rates(weights, effective, step_path, damping, path, rank_one, rank_mu, expected_length)
