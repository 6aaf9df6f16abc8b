"""Searching for the minimum of any batched loss."""

import dataclasses
from typing import Any

import torch

from iigatorch.core.devices import Device, limited_threads
from iigatorch.core.errors import listing, warn
from iigatorch.core.memory import require_memory, search_bytes
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import checked, named
from iigatorch.search.base import INFEASIBLE, Algorithm, Search
from iigatorch.search.box import as_box, as_start, device_for_a_loss, guarded
from iigatorch.search.feasibility import Ranking, Region
from iigatorch.search.loop import Loss, SearchResult, run_search, scores_of
from iigatorch.search.registry import ALGORITHMS

SMALL_SEARCH: dict[str, Any] = {"population": 12, "generations": 5}
"""The budget of each member of an ensemble, where fine-tuning does most of the work."""


@limited_threads()
def minimize(
    loss: Loss,
    dim: int,
    bounds: Any = (-1.0, 1.0),
    optimizer: str | Algorithm = "iiga",
    *,
    constraints: Any = None,
    equalities: Any = None,
    integers: Any = (),
    population: int | None = None,
    generations: int | None = None,
    evaluations: int | None = None,
    target: float | None = None,
    patience: int | None = None,
    seconds: float | None = None,
    runs: int = 1,
    seed: int = 0,
    start: Any = None,
    skip_copies: bool = False,
    dtype: torch.dtype = torch.float32,
    device: Device = "auto",
) -> SearchResult:
    """Minimises `loss`, a function from [runs, population, dim] to [runs, population], in `runs` searches at once.

    Args:
        bounds: (lower, upper), each a number or one for each dimension; or a list with a pair for each dimension.
        constraints, equalities: A function of the candidates, or a list of them, whose values must be at most 0, or 0.
            Each returns [runs, population] or [runs, population, count].
        integers: The genes that are whole numbers, counted from 0.
        population, generations, evaluations: Override those of the optimizer.
        target, patience, seconds: A run stops at this loss, after so many generations without a better one, or once
            the search has taken so long.
        dtype: Of the candidates, torch.float32 or torch.float64.
        start: Points that join the first population: [dim], [runs, dim] or [runs, points, dim].
        skip_copies: A genetic search gives the loss only the children that differ from their parents. The loss must
            then have no noise, and take any number of candidates.
    """
    dim, runs = checked("dim", dim, int, at_least=1), checked("runs", runs, int, at_least=1)
    algorithm = resized(
        optimizer,
        population=population,
        generations=generations,
        evaluations=evaluations,
        target=target,
        patience=patience,
        seconds=seconds,
    )
    where = device_for_a_loss(device)
    box = as_box(bounds, dim, dtype)
    require_memory(
        search_bytes(runs, algorithm.population, algorithm.generations, dim * dtype.itemsize // 4), where, runs
    )
    region, own = Region.of(box, constraints, equalities, integers, where), guarded(loss)
    search = Search(
        *region.genes,
        runs,
        RandomSource(seed, where, dtype=dtype),
        skips_copies=checked("skip_copies", skip_copies, bool),
        units=region.genes.half_widths,
        start=None if start is None else as_start(start, box, runs).to(where),
    )
    if region.is_whole_box:
        found = run_search(algorithm, own, search, Monitor())
        problem = "The loss was never finite in run {}, so `best` means nothing there. Check it and the bounds."
    else:
        found = _within(region, algorithm, own, search)
        problem = (
            "Run {} found no feasible point with a finite loss, so its `loss` is infinite and `feasible` is false."
        )
    if lost := (~found.feasible).nonzero()[:, 0].tolist():
        warn(problem.format(listing(lost)))
    return found


def _within(region: Region, algorithm: Algorithm, loss: Loss, search: Search) -> SearchResult:
    ranking = Ranking(lambda points: scores_of(loss, points, points.shape[1]), region, search)
    found = run_search(algorithm, ranking, search, Monitor())
    history = found.history.masked_fill(found.history >= INFEASIBLE, torch.inf)
    statistics = found.statistics | {"best_loss": history}
    return dataclasses.replace(found, best=ranking.best, loss=history[:, -1], statistics=statistics)


def resized(optimizer: str | Algorithm | None, **sizes: Any) -> Algorithm:
    """The algorithm with that name, or that object, with the sizes that are not None in place of its own."""
    algorithm = named("optimizer", optimizer, ALGORITHMS, Algorithm)  # type: ignore[type-abstract]
    return dataclasses.replace(algorithm, **{name: size for name, size in sizes.items() if size is not None})
