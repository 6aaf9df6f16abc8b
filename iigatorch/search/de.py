"""Differential evolution in the form of L-SHADE.

Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size Reduction", IEEE Congress
on Evolutionary Computation, 2014.
"""

import functools
import math
from dataclasses import dataclass
from itertools import accumulate, takewhile

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.settings import setting, share
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.registry import register

_FINAL_POPULATION = 4
# Of the draws of F and CR round a remembered value.
_SPREAD = 0.1
# A remembered CR of this value stays so, and gives CR = 0.
_TERMINAL = -1.0


@register("de")
@dataclass(frozen=True, kw_only=True)
class DE(Algorithm):
    """Each candidate steps towards a good one and along the difference of two others. The step F and the crossover
    rate CR are drawn near values that worked, and the population shrinks to four as the evaluations are spent."""

    population: int = setting(
        100, "Candidates at the start. The paper takes 18 for each gene, on large budgets.", at_least=2
    )
    generations: int = setting(100, "Spend as many evaluations as this many generations of full size.", at_least=0)
    memory: int = setting(6, "How many generations' successful F and CR are remembered (H).", at_least=1)
    greediness: float = share(0.11, "Share of the population that counts as good (p).")
    archive: float = setting(2.6, "Replaced parents that are kept for the differences, for each candidate.", at_least=0)

    def schedule(self, first_count: int) -> list[int]:
        budget, (_, *later) = self.plan(first_count)[1], _sizes(self.population, self.plan(self.population)[1])
        return [*takewhile(lambda spent: spent < budget, accumulate([first_count, *later])), budget]

    def ask(self, search: Search) -> Population:
        """The population is in order of loss."""
        state, parents = search.state, search.state["population"]
        runs, size, dim = parents.shape
        step, rate = self._parameters(search)
        good, first, second, forced = search.random.uniform(runs, 4, size).unbind(dim=1)
        good = (good * max(2, round(self.greediness * size))).long()
        first, second = _two_others(first, second, size + state["archived"])
        donors = torch.cat([parents, state["archive"]], dim=1)
        difference = (
            operators.take(parents, good) - parents + operators.take(parents, first) - operators.take(donors, second)
        )
        mutants = parents + step[..., None] * difference  # eq. 3
        inside = search.clip(mutants.clone())
        mutants = torch.where(inside == mutants, mutants, (inside + parents) / 2)  # eq. 4
        crosses = search.random.uniform(runs, size, dim) < rate[..., None]
        crosses |= torch.arange(dim, device=parents.device) == (forced * dim).long()[..., None]
        state.update(step=step, rate=rate)
        return torch.where(crosses, mutants, parents)  # eq. 5

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        state, sizes = search.state, _sizes(self.population, self.plan(self.population)[1])
        size = sizes[min(search.generation + 1, len(sizes) - 1)]  # eq. 10
        if search.generation == 0:
            remembered = candidates.new_full((search.runs, self.memory), 0.5)
            zero = torch.zeros_like(loss[:, :1]).long()
            state.update(
                steps=remembered,
                rates=remembered.clone(),
                place=zero,
                archive=candidates[:, :0].clone(),
                archived=zero.clone(),
            )
        else:
            gain = (state["loss"].double() - loss).nan_to_num(0.0, posinf=1e30, neginf=0.0).clamp(min=0)
            self._remember(search, gain)
            self._keep_replaced(search, gain > 0, round(self.archive * size))
            candidates = torch.where((loss <= state["loss"])[..., None], candidates, state["population"])  # eq. 6
            loss = loss.minimum(state["loss"])
        loss, best = (part[:, :size] for part in loss.sort(dim=1, stable=True))
        super().tell(search, operators.take(candidates, best), loss)

    def _parameters(self, search: Search) -> tuple[Scores, Scores]:
        """F from a Cauchy distribution, given that it is positive, and CR from a normal one (eq. 1, 2)."""
        state = search.state
        slot, quantile = search.random.uniform(search.runs, 2, state["loss"].shape[1]).unbind(dim=1)
        step, rate = (state[name].gather(1, (slot * self.memory).long()) for name in ("steps", "rates"))
        lowest = (-step / _SPREAD).atan()
        step = step + _SPREAD * (lowest + quantile * (math.pi / 2 - lowest)).tan()
        drawn = (rate + _SPREAD * search.random.normal(*rate.shape)).clamp(0, 1)
        return step.abs().clamp(max=1), drawn * (rate != _TERMINAL)

    def _remember(self, search: Search, gain: Scores) -> None:
        """Lehmer means of the successful values, weighted by their gains (eq. 7-9)."""
        state, has_success = search.state, (gain > 0).any(dim=1, keepdim=True)
        for name, used in (("steps", state["step"]), ("rates", state["rate"])):
            old, total = state[name].gather(1, state["place"]), (gain * used).sum(dim=1, keepdim=True)
            mean = ((gain * used.square()).sum(dim=1, keepdim=True) / total).to(old.dtype)
            mean = torch.where((total > 0) & (old != _TERMINAL), mean, _TERMINAL if name == "rates" else old)
            state[name] = state[name].scatter(1, state["place"], torch.where(has_success, mean, old))
        state["place"] = (state["place"] + has_success) % self.memory
        search.statistics.update(
            step=state["steps"].mean(dim=1), crossover_prob=state["rates"].clamp(min=0).mean(dim=1)
        )

    def _keep_replaced(self, search: Search, is_replaced: Bool[Tensor, "runs population"], capacity: int) -> None:
        """The archive's first `archived` places are filled. Beyond its capacity, random ones go."""
        state = search.state
        is_filled = torch.arange(state["archive"].shape[1], device=is_replaced.device) < state["archived"]
        is_kept = torch.cat([is_filled, is_replaced], dim=1)
        order = (search.random.uniform(*is_kept.shape) + is_kept).argsort(dim=1, descending=True)[:, :capacity]
        everything = torch.cat([state["archive"], state["population"]], dim=1)
        state["archive"] = everything.take_along_dim(order[..., None], dim=1)
        state["archived"] = is_kept.sum(dim=1, keepdim=True).clamp(max=capacity)


def _two_others(
    first: Float[Tensor, "runs population"], second: Float[Tensor, "runs population"], donors: Int[Tensor, "runs 1"]
) -> tuple[Int[Tensor, "runs population"], Int[Tensor, "runs population"]]:
    """From uniform draws: for each candidate another one, and a third among the population and the archive."""
    size = first.shape[1]
    own = torch.arange(size, device=first.device)
    one = (own + 1 + (first * (size - 1)).long()) % size
    other = (second * (donors - 2)).long()
    other += other >= one.minimum(own)
    other += other >= one.maximum(own)
    return one, other.minimum(donors - 1)


@functools.cache
def _sizes(population: int, budget: int) -> tuple[int, ...]:
    """Of each generation, from generation zero."""
    sizes, spent, final = [population], population, min(_FINAL_POPULATION, population)
    while spent < budget:
        sizes.append(round(population + (final - population) * spent / budget))
        spent += sizes[-1]
    return tuple(sizes)
