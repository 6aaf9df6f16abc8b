"""The best trade-offs between several losses, by an immune algorithm.

As in NNIA (Gong, Jiao, Du and Bo, Evolutionary Computation 16(2), 2008), the non-dominated antibodies that add most to
the front are cloned, and the clones are recombined and mutated. Unlike there, the least dominated others fill the
places that are left, so that a small or infeasible front does not end the diversity.

With two objectives, an antibody's merit is its crowding distance. With more, that favours points far behind the front.
There it is the lead over its closest rival, for scaled losses f and antibodies in the order of Σf:

    merit(i) = min over j before i of max over k of (fⱼₖ − fᵢₖ)
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.devices import Device, limited_threads
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.memory import require_memory
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import checked
from iigatorch.search import operators
from iigatorch.search.base import Population, Scores
from iigatorch.search.box import Box, as_box, device_for_a_loss, guarded
from iigatorch.search.feasibility import Region

Losses = Float[Tensor, "runs population objectives"]
# The share of the population that is cloned.
_ACTIVE_SHARE = 0.3
# The distribution indices of simulated binary crossover and of polynomial mutation. Larger ones make shorter steps.
_CROSSOVER_INDEX, _MUTATION_INDEX = 12, 14
_QUANTILES = 2**16
# The last antibodies leave in so many rounds, since each that leaves raises the merit of its neighbours.
_LAST_ROUNDS = 20


@dataclass(frozen=True)
class Front:
    """For each run, its non-dominated feasible points in the order of the first loss. There may be none."""

    points: list[Float[Tensor, "_ dim"]]
    losses: list[Float[Tensor, "_ objectives"]]
    evaluations: int


class _Antibodies(NamedTuple):
    genes: Population
    points: Population
    losses: Losses
    violation: Float[Tensor, "runs population 1"]


@limited_threads()
@torch.no_grad()
def pareto(
    losses: Callable[[Population], Tensor | Sequence[Tensor]],
    dim: int,
    bounds: Any = (-1.0, 1.0),
    *,
    constraints: Any = None,
    equalities: Any = None,
    integers: Any = (),
    population: int = 100,
    evaluations: int = 10_000,
    runs: int = 1,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: Device = "auto",
) -> Front:
    """Minimises `losses`, from [runs, population, dim] to [runs, population, objectives], in `runs` searches.

    A front has at most `population` points. The other arguments are those of `minimize`.
    """
    dim, runs = checked("dim", dim, int, at_least=1), checked("runs", runs, int, at_least=1)
    size = checked("population", population, int, at_least=2)
    evaluations = checked("evaluations", evaluations, int, at_least=size)
    where = device_for_a_loss(device)
    require_memory(40 * runs * size * (size + 2 * dim), where, runs)
    region = Region.of(as_box(bounds, dim, dtype), constraints, equalities, integers, where)
    random = RandomSource(seed, where, dtype=dtype)
    box, objectives = region.genes, guarded(losses)

    def scored(genes: Population) -> _Antibodies:
        points, violation = region.points(genes)
        found = _as_losses(objectives(points), genes)
        is_lost = ~found.isfinite().all(dim=2, keepdim=True)
        return _Antibodies(
            genes, points, found.masked_fill(is_lost, 0), violation[..., None].masked_fill(is_lost, torch.inf)
        )

    antibodies = scored(torch.lerp(*box, random.uniform(runs, size, dim)).clamp(*box))
    antibodies, merit = _survivors(antibodies, size, antibodies.losses)
    for spent in range(size, evaluations, size):
        clones = scored(_varied(antibodies.genes, merit, min(size, evaluations - spent), box, random))
        parents, rounds = antibodies.losses, 1 if spent + size < evaluations else _LAST_ROUNDS
        antibodies = _Antibodies(*(torch.cat(parts, dim=1) for parts in zip(antibodies, clones, strict=True)))
        for remaining in reversed(range(rounds)):
            antibodies, merit = _survivors(
                antibodies, size + clones.genes.shape[1] * remaining**2 // rounds**2, parents
            )

    is_kept = _is_on_the_front(antibodies)
    order = antibodies.losses[..., 0].masked_fill(~is_kept, torch.inf).argsort(dim=1)
    counts = is_kept.sum(dim=1).tolist()
    if lost := [run for run, count in enumerate(counts) if not count]:
        warn(f"Run {listing(lost)} found no feasible point with finite losses, so its front is empty.")
    points, found = (
        [own[:count] for own, count in zip(operators.take(part, order), counts, strict=True)]
        for part in (antibodies.points, antibodies.losses)
    )
    return Front(points, found, evaluations)


def _as_losses(found: Any, genes: Population) -> Losses:
    if isinstance(found, list | tuple) and found and all(getattr(own, "shape", ()) == genes.shape[:2] for own in found):
        found = torch.stack(list(found), dim=2)
    if not isinstance(found, Tensor) or found.dim() != 3 or found.shape[:2] != genes.shape[:2] or not found.shape[2]:
        shape = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise InputError(f"The losses must be a tensor of shape [runs, population, objectives], not {shape}.")
    return found.to(genes.device, torch.float64 if found.dtype == torch.float64 else torch.float32)


@torch.inference_mode()
def _survivors(antibodies: _Antibodies, count: int, parents: Losses) -> tuple[_Antibodies, Float[Tensor, "runs count"]]:
    """The best first, with their merits. The parents' losses set the scale. Infeasible ones rank by their violation."""
    lowest, highest = parents.aminmax(dim=1, keepdim=True)
    scaled = ((antibodies.losses - lowest) / (highest - lowest).masked_fill_(highest == lowest, 1)).float()
    violation = antibodies.violation[..., 0]
    is_infeasible = violation > 0
    order = scaled.sum(dim=2).masked_fill_(is_infeasible, torch.inf).argsort(dim=1)
    ordered = operators.take(scaled, order).mT.contiguous()
    leads = _later(order.shape[1], order.device)
    for loss in ordered.unbind(dim=1):
        leads = torch.maximum(leads, loss[:, None] - loss[..., None])
    dominated_by = leads.le(0).sum(dim=2, dtype=torch.int32)
    is_front = (dominated_by == 0) & ~is_infeasible.gather(1, order)
    merit = _crowding_distances(ordered, is_front) if ordered.shape[1] == 2 else leads.amin(dim=2).clamp_(0, 1)
    merit = torch.empty_like(merit).scatter_(1, order, merit - dominated_by.to(merit.dtype) / len(order[0]))
    # The ends of the front always stay.
    merit.scatter_(1, scaled.masked_fill(is_infeasible[..., None], torch.inf).argmin(dim=1), 1.0)
    merit, kept = torch.where(is_infeasible, -2 - violation, merit).topk(count, dim=1)
    return _Antibodies(*(part.gather(1, kept[..., None].expand(-1, -1, part.shape[2])) for part in antibodies)), merit


def _crowding_distances(
    losses: Float[Tensor, "runs 2 population"], is_front: Bool[Tensor, "runs population"]
) -> Scores:
    """The mean of the two losses' differences between each one's neighbours on the front. 0 for those off it."""
    # Along a front of two objectives one loss rises as the other falls, so their difference measures the way.
    way, order = ((losses[:, 0] - losses[:, 1]) / 2).masked_fill_(~is_front, torch.inf).sort(dim=1)
    gaps = torch.nn.functional.pad(way[:, 2:] - way[:, :-2], (1, 1), value=1.0).nan_to_num_(1.0).clamp_(max=1)
    return torch.empty_like(gaps).scatter_(1, order, gaps) * is_front


def _is_on_the_front(antibodies: _Antibodies) -> Bool[Tensor, "runs population"]:
    """Feasible, and dominated by no other feasible one. Of equal ones, only the first is."""
    losses, is_feasible = antibodies.losses, antibodies.violation[..., 0] == 0
    # Entry [i, j] says that j is nowhere worse than i.
    covers = (losses[:, None] <= losses[:, :, None]).all(dim=3) & is_feasible[:, None]
    return is_feasible & ~(covers & ~(covers.mT & torch.ones_like(covers[0]).triu_())).any(dim=2)


@functools.lru_cache(maxsize=2)
def _later(count: int, device: torch.device) -> Float[Tensor, "count count"]:
    """Entry [i, j] is ∞ unless j is before i, and then −∞."""
    return torch.ones(count, count, dtype=torch.float32, device=device).triu_().sub_(0.5).mul_(torch.inf)


def _varied(
    genes: Population, merit: Scores, count: int, box: Box, random: RandomSource
) -> Float[Tensor, "runs count dim"]:
    """Clones in proportion to merit, each crossed with another antibody and then mutated."""
    (runs, size, dim), active = genes.shape, max(2, round(_ACTIVE_SHARE * genes.shape[1]))
    # An end of the front counts as twice the best of the others.
    odds = merit[:, :active].minimum(2 * (merit * (merit < 1)).amax(dim=1, keepdim=True)).clamp(min=0).float()
    clones = operators.take(genes, operators.roulette(odds, count, random))
    mates = operators.take(genes, (random.uniform(runs, count) * size).long())
    places = (random.uniform(runs, 2, count, dim, coarse=True) * _QUANTILES).long()
    towards, step = _steps(dim, genes.device)
    moved = torch.lerp(clones, mates, towards.take(places[:, 0]).to(genes.dtype))
    return moved.addcmul_(step.take(places[:, 1]), box.upper - box.lower).clamp(*box)


@functools.lru_cache(maxsize=2)
def _steps(dim: int, device: torch.device) -> tuple[Float[Tensor, " quantiles"], Float[Tensor, " quantiles"]]:
    """Tables to draw from: how far a gene goes towards the mate's, and the share of its range by which it mutates.

    Half the genes cross, by simulated binary crossover. One in `dim` has a polynomial mutation.
    """

    def evenly(count: int) -> Tensor:
        return (torch.arange(count, dtype=torch.float32, device=device) + 0.5) / count

    spread = evenly(_QUANTILES // 4)
    spread = torch.where(spread < 0.5, 2 * spread, 1 / (2 - 2 * spread)) ** (1 / (1 + _CROSSOVER_INDEX))
    step = 1 - evenly(max(1, _QUANTILES // (2 * dim))) ** (1 / (1 + _MUTATION_INDEX))
    tables = (torch.cat([1 + spread, 1 - spread]) / 2, torch.cat([step, -step]))
    towards, step = (torch.nn.functional.pad(own, (0, _QUANTILES - len(own))) for own in tables)
    return towards, step
