"""Handing the jobs of a sweep to one of Hydra's launchers."""

import contextlib
import functools
import itertools
import os
from pathlib import Path
from typing import Any

from hydra import compose
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from iigatorch.cli.arguments import Arguments, as_typed
from iigatorch.cli.sweep_jobs import launched, planned, run_planned
from iigatorch.core.files import naming_full_disk
from iigatorch.core.processes import in_processes, process_count
from iigatorch.core.workers import connected

_QUIET = [
    "hydra.output_subdir=null",
    "hydra/job_logging=disabled",
    "hydra/hydra_logging=disabled",
    "hydra.mode=MULTIRUN",
]


def launch(
    hydra: Any, name: str, overrides: list[str], arguments: Arguments, folder: Path, is_resumed: bool
) -> list[Any]:
    """Hydra's record of each job, with the job's row as its value."""
    own = [item for item in overrides if item.lstrip("+").startswith("hydra")]
    settings = compose(name, own, return_hydra_config=True).hydra
    # Hydra's own launcher would only run the jobs one after another, so there it just collects them.
    is_ours = settings.launcher._target_.endswith(".BasicLauncher") and not settings.callbacks
    task = functools.partial(planned if is_ours else launched, arguments, folder, is_resumed, Path.cwd())
    if is_ours:
        _compose_once(hydra.config_loader, [item for item in overrides if item not in own])
    # Hydra wants a folder of its own; it gets this one through the environment, where any path stays text.
    # Workers that were running before lack the variable, and need none: a job is told its folder by the task.
    os.environ["IIGATORCH_SWEEP_DIR"] = str(folder)
    places = ["hydra.sweep.dir=${oc.env:IIGATORCH_SWEEP_DIR,.}", "hydra.sweep.subdir=."]
    with _launcher_session(settings.launcher), naming_full_disk(folder / "multirun.yaml"):
        batches = hydra.multirun(name, task, [*overrides, *_QUIET, *places], with_log_configuration=False)
    records = [record for batch in batches for record in batch]
    if is_ours:
        rows = run_planned([record.return_value for record in records], arguments.own_configs)
        for record in records:
            record.return_value = rows[record.return_value["job"]]
    return records


def _compose_once(loader: Any, overrides: list[str]) -> None:
    """Hydra composes each job's config to check it, and again to launch it. That takes as long as a small job, so
    here each is composed once, and on all cores."""
    load, (_, jobs) = loader.load_sweep_config, expand(loader, overrides)
    ready: dict[tuple[str, ...], list[DictConfig]] = {}

    def composed(master: DictConfig, share: list[list[str]]) -> dict[tuple[str, ...], list[DictConfig]]:
        found = {}
        for job in share:
            # Hydra meets a fault again by itself, and reports it.
            with contextlib.suppress(Exception):
                found[tuple(job)] = 2 * [load(master, job)]
        return found

    def load_or_reuse(master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        if not ready:
            for share in in_processes(functools.partial(composed, master_config), jobs, process_count()):
                ready.update(share)
        uses = ready.setdefault(tuple(sweep_overrides), [])
        return uses.pop() if uses else load(master_config, sweep_overrides)

    loader.load_sweep_config = load_or_reuse


def expand(loader: Any, overrides: list[str]) -> tuple[list[str], list[list[str]]]:
    """The keys with several values, and the overrides of each job."""
    parsed = OverridesParser.create(loader).parse_overrides(overrides)
    swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
    return swept, list(itertools.chain.from_iterable(BasicSweeper.split_arguments(parsed, None)))


def _launcher_session(launcher: DictConfig) -> contextlib.AbstractContextManager[Any]:
    """Ray's launcher uses a session that is already open, so a local one is started our way: on loopback only."""
    if not launcher._target_.endswith(".RayLauncher"):
        return contextlib.nullcontext()
    options = {
        key: value for key, value in as_typed(OmegaConf.to_container(launcher.ray.init)).items() if value is not None
    }
    return connected(options.pop("address", os.environ.get("RAY_ADDRESS", "local")), **options)
