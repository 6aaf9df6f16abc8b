"""Small jobs of a sweep, fine-tuned as one batch along the run axis.

Each job then runs as usual, and finds its loops finished, as if it had been resumed from a last checkpoint.
"""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import torch

from iigatorch.commands.train.job import TrainJob
from iigatorch.core.devices import choose_device, limited_threads
from iigatorch.core.monitor import Monitor, Snapshot, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.search import NoSearch
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.models import ModuleSettings

# A batch has no checkpoints, and large jobs gain nothing from one. These keep it to seconds: in entries of its
# Jacobians, and in weights times rows over all the candidates of its searches.
_MOST_ENTRIES, _MOST_SEARCHING = 4_000_000, 50_000_000_000


class _Finished(Monitor):
    """Keeps each loop's last snapshot, and then offers them to the same loops."""

    wants_statistics = True

    def __init__(self) -> None:
        self.kept: dict[str, Tensors] = {}

    def begin(self, stage: str, total: int) -> Tensors | None:
        self._stage = stage
        return self.kept.get(stage)

    def end(self, snapshot: Snapshot) -> None:
        self.kept[self._stage] = snapshot()


def with_monitors(jobs: Sequence[TrainJob]) -> Iterator[tuple[int, Monitor]]:
    """Each job's place, and the monitor to run it with."""
    groups: dict[Hashable, list[int]] = {}
    for place, job in enumerate(jobs):
        groups.setdefault(_shared_part(job) or place, []).append(place)
    for places in groups.values():
        while places:
            monitors = _trained([jobs[place] for place in places]) if len(places) > 1 else []
            yield from zip(places, monitors or [Monitor()] * len(places), strict=False)
            places = places[len(monitors or places) :]


def _shared_part(job: TrainJob) -> str | None:
    """Jobs can share a batch if all that differs is the seed and the search, and each has only its two loops."""
    chooses = getattr(job.model, "hidden", None) == "auto" or job.features.select == "evolve"
    if chooses or job.restarts or isinstance(job.model, RegressorSettings | ModuleSettings):
        return None
    return repr(replace(job, seed=0, optimizer=NoSearch(), output_dir=None, note=None))


def _trained(jobs: Sequence[TrainJob]) -> list[Monitor]:
    """Of as many of the first jobs as fit into a batch. Each job reports its own warnings and faults when it runs."""
    try:
        with warnings.catch_warnings(action="ignore"), limited_threads(jobs[0].threads):
            return _train_together(jobs)
    except Exception:
        return []


def _train_together(jobs: Sequence[TrainJob]) -> list[Monitor]:
    first, device = jobs[0], choose_device(jobs[0].device)
    prepared = first.prepare(first.dataset(first.table()))
    if len(prepared.data.table.targets) > 1:
        return []
    network, _ = prepared.network(first.model, first.recipe, RandomSource(0, device), Monitor())
    problem, validation = prepared.objective(network, device)
    entries = first.runs * network.size * len(problem.rows)
    evaluations = max(job.optimizer.plan(job.optimizer.population)[1] for job in jobs)
    jobs = jobs[: min(_MOST_ENTRIES // entries, _MOST_SEARCHING // (entries * evaluations))]
    if len(jobs) < 2 or any(set(job.recipe.devices(problem, job.runs, device).values()) != {device} for job in jobs):
        return []
    monitors, tuned, winners = [_Finished() for _ in jobs], _Finished(), []
    # A fused search costs the same for each run in any batch, so each job keeps its own.
    for job, monitor in zip(jobs, monitors, strict=True):
        job.recipe.check(problem, job.runs * len(jobs), validation)
        winners.append(job.recipe.search(problem, job.runs, RandomSource(job.seed, device), monitor)[0].best)
    first.recipe.tune(problem, torch.cat(winners), tuned, validation)
    shares = {name: values.split(first.runs) for name, values in tuned.kept["finetune"].items()}
    for place, monitor in enumerate(monitors):
        monitor.kept["finetune"] = {name: parts[place] for name, parts in shares.items()}
    return list(monitors)
