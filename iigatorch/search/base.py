"""The one shape of every search: ask for candidates, tell their losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.core.monitor import Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import Settings, setting

Population = Float[Tensor, "runs population dim"]
Scores = Float[Tensor, "runs population"]
LENT_SETTINGS = ("population", "target", "patience", "seconds")
"""What the configured search of a comparison shares with all the others."""
INFEASIBLE = 1e20
"""Above any sensible loss. A point that breaks a constraint is told a multiple of this."""


@dataclass
class Search:
    """All that changes during a search, and the box in which it happens."""

    lower: Float[Tensor, " dim"]
    upper: Float[Tensor, " dim"]
    runs: int
    random: RandomSource
    initial: Callable[[RandomSource, int, int], Tensor] | None = None
    generation: int = 0
    generations: int = 0
    is_box_binding: bool = True
    """False where the box only says where to look, as a network's usual one does."""
    skips_copies: bool = False
    """Whether a child that equals its parent takes that one's loss, and is not scored again."""
    parents: tuple[Tensor, Tensor] | None = None
    """For that: each candidate's parent in the last `ask`, and its loss."""
    units: Float[Tensor, " dim"] | None = None
    """What counts as a distance of 1 along each gene. A network's weights are comparable as they are."""
    start: Float[Tensor, "runs count dim"] | None = None
    """Known candidates, which take the first places of generation zero."""
    trail: tuple[Float[Tensor, "runs steps dim"], Int[Tensor, "runs steps"]] | None = None
    """Fused generations leave here the best candidate and the number scored after each of them."""
    state: Tensors = field(default_factory=dict)
    """Whatever the algorithm must remember. It is saved in checkpoints."""
    statistics: Tensors = field(default_factory=dict)
    """One [runs] tensor per name, recorded after each generation."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    @cached_property
    def width(self) -> Float[Tensor, " dim"]:
        return self.upper - self.lower

    @cached_property
    def diagonal(self) -> Float[Tensor, ""]:
        """The length of the box's."""
        return self.in_units(self.width).norm()

    @property
    def progress(self) -> float:
        """t/T, where t counts the generations already finished."""
        return (self.generation - 1) / self.generations

    @property
    def best(self) -> Float[Tensor, "runs dim"]:
        """The best candidate that each run has scored so far."""
        return self.state["best"]

    def in_units(self, genes: Float[Tensor, "*axes dim"]) -> Float[Tensor, "*axes dim"]:
        """For measuring distances."""
        return genes if self.units is None else genes / self.units

    def uniform(self, count: int) -> Population:
        return self.random.uniform(self.runs, count, self.dim).mul_(self.width).add_(self.lower)

    def seeded(self, count: int) -> Population:
        """Candidates by the problem's own rule, such as Nguyen-Widrow; uniform where it has none."""
        return self.uniform(count) if self.initial is None else self.initial(self.random, self.runs, count)

    def clip(self, candidates: Population) -> Population:
        """Moves candidates into the box, in place."""
        return torch.minimum(torch.maximum(candidates, self.lower, out=candidates), self.upper, out=candidates)


@dataclass(frozen=True, kw_only=True)
class Algorithm(Settings, ABC):
    """Settings, and the rules of one search. Subclasses keep their state in `search.state`."""

    population: int = setting(100, "Candidates in each run.", at_least=2)
    generations: int = setting(100, "Generations after the first population.", at_least=0)
    evaluations: int | None = setting(
        None, "Spend exactly this many loss evaluations per run, the first population included. "
        "Replaces `generations`.", at_least=1,
    )  # fmt: skip
    target: float | None = setting(None, "A run stops once the search's loss is this low.")
    patience: int | None = setting(None, "A run stops after so many generations without a better loss.", at_least=1)
    seconds: float | None = setting(None, "All runs stop once the search has taken so long.", above=0)

    def first(self, search: Search) -> Population:
        """The candidates of generation zero."""
        return search.uniform(self.population)

    @abstractmethod
    def ask(self, search: Search) -> Population:
        """The next candidates. Those of a user's class are all scored and counted, however many they are."""

    def tell(self, search: Search, candidates: Population, loss: Scores) -> None:
        """Takes in the losses of `first` or `ask`. A loss that was not finite arrives as +inf."""
        search.state.update(population=candidates, loss=loss)

    def estimate(self, search: Search) -> Float[Tensor, "runs dim"]:
        """Where the search takes the optimum to be, which need not be a point that it has scored."""
        return search.best

    def plan(self, first_count: int) -> tuple[int, int]:
        """The generations to run, and the evaluations that they and the first population spend."""
        if self.evaluations is None:
            return self.generations, first_count + self.generations * self.population
        return max(0, -((first_count - self.evaluations) // self.population)), self.evaluations

    def schedule(self, first_count: int) -> list[int]:
        """The evaluations spent up to and including each generation, from generation zero."""
        generations, budget = self.plan(first_count)
        return [min(budget, first_count + step * self.population) for step in range(generations + 1)]
