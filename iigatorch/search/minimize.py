"""Searching for the minimum of any batched loss."""

import dataclasses
import re
from typing import Any

import torch
from torch import Tensor

from iigatorch.core.devices import Device, choose_device, limited_threads
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.limits import require_memory, search_bytes
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import checked, named
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.box import as_box, as_start
from iigatorch.search.loop import Loss, SearchResult, run_search
from iigatorch.search.registry import ALGORITHMS

SMALL_SEARCH: dict[str, Any] = {"population": 12, "generations": 5}
"""The budget of each member of an ensemble, where fine-tuning does most of the work."""
# How torch and NumPy refuse a tensor that is on another device.
_DEVICE_COMPLAINT = re.compile(r"same device|Tensor\.cpu\(\)|expected device|is on c|should be the same")


@limited_threads()
def minimize(
    loss: Loss,
    dim: int,
    bounds: Any = (-1.0, 1.0),
    optimizer: str | Algorithm = "iiga",
    *,
    population: int | None = None,
    generations: int | None = None,
    evaluations: int | None = None,
    runs: int = 1,
    seed: int = 0,
    start: Any = None,
    skip_copies: bool = False,
    device: Device = "auto",
) -> SearchResult:
    """Minimises `loss`, a function from [runs, population, dim] to [runs, population], in `runs` searches at once.

    Args:
        bounds: (lower, upper), each a number or one for each dimension; or a list with a pair for each dimension.
        population, generations, evaluations: Override those of the optimizer.
        start: Points that join the first population: [dim], [runs, dim] or [runs, points, dim].
        skip_copies: A genetic search gives the loss only the children that differ from their parents. The loss must
            then have no noise, and take any number of candidates.
    """
    dim, runs = checked("dim", dim, int, at_least=1), checked("runs", runs, int, at_least=1)
    algorithm = resized(optimizer, population=population, generations=generations, evaluations=evaluations)
    require_memory(search_bytes(runs, algorithm.population, algorithm.generations, dim))
    # Nothing is known of what the loss costs, and it may hold tensors on the GPU.
    where = choose_device("cuda" if device == "auto" and torch.cuda.is_available() else device)
    box = as_box(bounds, dim)
    search = Search(
        box.lower.to(where),
        box.upper.to(where),
        runs,
        RandomSource(seed, where),
        skips_copies=checked("skip_copies", skip_copies, bool),
        units=box.half_widths.to(where),
        start=None if start is None else as_start(start, box, runs).to(where),
    )
    found = run_search(algorithm, _guarded(loss), search, Monitor())
    if lost := found.loss.isinf().nonzero()[:, 0].tolist():
        warn(
            f"The loss was never finite in run {listing(lost)}, so `best` means nothing there. Check it and the bounds."
        )
    return found


def resized(optimizer: str | Algorithm | None, **sizes: Any) -> Algorithm:
    """The algorithm with that name, or that object, with the sizes that are not None in place of its own."""
    algorithm = named("optimizer", optimizer, ALGORITHMS, Algorithm)  # type: ignore[type-abstract]
    return dataclasses.replace(algorithm, **{name: size for name, size in sizes.items() if size is not None})


def _guarded(loss: Loss) -> Loss:
    """The user's loss gets a copy of the candidates, which it may change."""

    def call(candidates: Tensor) -> Any:
        try:
            losses = loss(candidates.clone())
        except (TypeError, RuntimeError) as error:
            if candidates.device.type == "cpu" or not _DEVICE_COMPLAINT.search(str(error)):
                raise
            raise InputError(
                f"The loss cannot take candidates on {candidates.device}: {str(error).splitlines()[0]} "
                'Pass device="cpu", or move the tensors that it uses.'
            ) from error
        return losses.to(candidates.device) if isinstance(losses, Tensor) else losses

    return call
