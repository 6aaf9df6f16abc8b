"""Constraints and integer genes, for any search. It goes on with real genes, and is told how their points fared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.core.errors import InputError
from iigatorch.core.settings import checked
from iigatorch.search.base import INFEASIBLE, Population, Scores, Search
from iigatorch.search.box import Box, guarded
from iigatorch.search.stopping import is_running

Condition = Callable[[Population], Tensor]
ByCondition = Float[Tensor, "runs population conditions"]

# An equality holds within this share of the size of its terms, which is some roundings of the candidates.
_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-12}
# Slopes are measured over this share of a gene's range. For a linear equality any share is exact.
_PROBE, _MOST_REPAIRS = 1e-2, 20


@dataclass(frozen=True)
class Region:
    """The points that may be returned."""

    box: Box
    is_integer: Bool[Tensor, " dim"]
    inequalities: tuple[Condition, ...]
    equalities: tuple[Condition, ...]

    @classmethod
    def of(cls, box: Box, constraints: Any, equalities: Any, integers: Any, device: torch.device) -> "Region":
        genes = integers.tolist() if hasattr(integers, "tolist") else integers
        is_integer = torch.zeros_like(box.lower, dtype=torch.bool)
        is_integer[list(checked("integers", genes, tuple[int, ...], at_least=0, below=len(is_integer)))] = True
        lower, upper = (
            torch.where(is_integer, box.lower.ceil(), box.lower),
            torch.where(is_integer, box.upper.floor(), box.upper),
        )
        if len(empty := (lower > upper).nonzero()):
            raise InputError(f"Gene {int(empty[0])} is an integer, and no whole number lies within its bounds.")
        conditions = (_functions("constraints", constraints), _functions("equalities", equalities))
        return cls(Box(lower.to(device), upper.to(device)), is_integer.to(device), *conditions)

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.is_integer.any())

    @property
    def is_whole_box(self) -> bool:
        return not (self.inequalities or self.equalities or self.has_integers)

    @property
    def genes(self) -> Box:
        """Where to search, so that every whole number has the same share."""
        margin = self.is_integer.float() / 2
        return Box(self.box.lower - margin, self.box.upper + margin)

    def points(self, genes: Population) -> tuple[Population, Scores]:
        """Rounded and moved onto the equalities, and how far each still is from being feasible."""
        points, violation = genes, genes.new_zeros(genes.shape[:2], dtype=torch.float64)
        if self.equalities and self.has_integers:
            points, _ = self._repaired(points.clamp(*self.box), torch.ones_like(self.is_integer))
        if self.has_integers:
            points = torch.where(self.is_integer, points.round(), points).clamp(*self.box)
        if self.equalities:
            points, misses = self._repaired(points, ~self.is_integer)
            violation += misses.sum(dim=2)
        if self.inequalities:
            violation += _values(self.inequalities, points).clamp(min=0).sum(dim=2)
        return points, violation.nan_to_num(torch.inf, torch.inf)

    def _repaired(self, points: Population, may_move: Bool[Tensor, " dim"]) -> tuple[Population, ByCondition]:
        """Newton's shortest steps onto h(x) = 0, within the box. It also gives each |h| that is not yet 0."""
        (lower, upper), dim = self.box, points.shape[2]
        width, size = (upper - lower).double(), lower.abs().maximum(upper.abs()).double()
        for remaining in reversed(range(_MOST_REPAIRS)):
            # Each gene is probed towards the middle, so that no function is asked about a point outside the box.
            probes = (
                points[:, :, None]
                + ((upper - lower) * _PROBE * torch.where(2 * points > lower + upper, -1, 1)).diag_embed()
            )
            values = _values(self.equalities, points)
            rises = _values(self.equalities, probes.flatten(1, 2)).unflatten(1, (-1, dim)) - values[:, :, None]
            slopes = (rises / (probes.diagonal(dim1=2, dim2=3) - points)[..., None]).nan_to_num(0.0, 0.0, 0.0).mT
            misses = values.abs().masked_fill(values.abs() <= _TOLERANCES[points.dtype] * (slopes.abs() @ size), 0)
            if not remaining or not misses.any() or not may_move.any():
                break
            scaled = slopes * width * may_move
            # A gene at a bound that would be pushed beyond it stays, and the others make up for it.
            step = _shortest(scaled, values)
            is_held = ((points <= lower) & (step < 0)) | ((points >= upper) & (step > 0))
            step = _shortest(scaled * ~is_held[:, :, None], values) * width * misses.any(dim=2, keepdim=True)
            points = (points + step).to(points.dtype).clamp(lower, upper)
        return points, misses


def _shortest(slopes: Float[Tensor, "runs population conditions dim"], values: ByCondition) -> Population:
    """The shortest Δ with slopes·Δ = −values. The ridge allows for equalities that repeat each other."""
    gram = slopes @ slopes.mT
    gram.diagonal(dim1=2, dim2=3).mul_(1 + 1e-9).add_(1e-200)
    return -(slopes.mT @ torch.linalg.solve_ex(gram, values[..., None]).result)[..., 0].nan_to_num(0.0, 0.0, 0.0)


def _functions(name: str, given: Any) -> tuple[Condition, ...]:
    functions = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(map(callable, functions)):
        raise InputError(f"{name} must be a function of the candidates, or a list of such functions, not {given!r}.")
    return tuple(guarded(function) for function in functions)


def _values(functions: Sequence[Condition], points: Population) -> ByCondition:
    found = [function(points) for function in functions]
    for values in found:
        if not isinstance(values, Tensor) or values.shape[:2] != points.shape[:2] or values.dim() > 3:
            shape = list(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise InputError(f"A constraint must return [runs, population] or [runs, population, count], not {shape}.")
        if values.dtype == torch.bool:
            raise InputError("A constraint must return numbers that are at most 0 where it holds, not true or false.")
    return torch.cat([values.double().reshape(*points.shape[:2], -1) for values in found], dim=2)


class Ranking:
    """Deb's feasibility rules as one loss: feasible points rank by their loss, and all others after them, by their
    violation. It keeps each run's best point."""

    # The losses of infeasible points are nearly in proportion to their violation.
    _PER_VIOLATION, _LARGEST_VIOLATION = 1e6, 1e12

    def __init__(self, loss: Callable[[Population], Scores], region: Region, search: Search) -> None:
        self._loss, self._region, self._search = loss, region, search
        self.best = region.box.lower.repeat(search.runs, 1)
        self._rank = self.best.new_full((search.runs,), torch.inf, dtype=torch.float64)

    def __call__(self, genes: Population) -> Scores:
        points, violation = self._region.points(genes)
        losses = self._loss(points)
        if (losses.isfinite() & (losses >= INFEASIBLE) & (violation == 0)).any():
            raise InputError(f"With constraints or integers, a loss must be below {INFEASIBLE:g}. Scale it down.")
        behind = INFEASIBLE * (2 + self._PER_VIOLATION * violation.clamp(max=self._LARGEST_VIOLATION))
        ranks = torch.where(violation > 0, behind.to(losses.dtype), losses)
        lowest, place = ranks.min(dim=1)
        lowest = lowest.where(is_running(self._search), torch.inf)
        winners = points.take_along_dim(place[:, None, None], dim=1)[:, 0]
        self.best, self._rank = (
            torch.where((lowest < self._rank)[:, None], winners, self.best),
            self._rank.minimum(lowest),
        )
        return ranks
