"""`iigatorch train -m`: every combination of the given values, through any of Hydra's launchers."""

from pathlib import Path
from typing import Any

import pandas as pd
from hydra import compose
from omegaconf import DictConfig, OmegaConf

from iigatorch.cli.arguments import Arguments, as_typed
from iigatorch.cli.config import make_job
from iigatorch.cli.execution import show_location
from iigatorch.cli.launching import expand, launch
from iigatorch.cli.sweep_checkpoints import resumable
from iigatorch.cli.sweep_summary import Summary
from iigatorch.commands.folder import RunFolder
from iigatorch.core.errors import InputError
from iigatorch.core.files import write_atomically
from iigatorch.evaluation.metrics import CLASS_METRICS
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.terminal import say

_HEAT_MAP = ("heat_map.png", "heat_map.pdf")


def run_sweep(hydra: Any, arguments: Arguments) -> int:
    typed = arguments.typed
    output_dir, overwrite = typed.pop("output_dir", None), typed.get("overwrite", "").lower() == "true"
    if (resume := typed.pop("resume", "false").lower()) not in ("true", "false"):
        raise InputError(f"resume must be true or false, not {resume!r}.")
    is_resumed = resume == "true"
    name, overrides = arguments.config_name or "train", arguments.overrides()
    swept, job_overrides = expand(hydra.config_loader, overrides)
    _check_any_job(name, job_overrides, arguments)
    inputs = [typed.get("data.path", ""), *arguments.own_configs]
    axes = _axes_of_map(swept)
    results = ("sweep.csv", *["multirun.yaml"] * (not is_resumed), *(_HEAT_MAP if axes else ()))
    with RunFolder(output_dir, "sweep", overwrite, is_resumed, results=results, inputs=inputs) as sweep:
        folder, (earlier, had_map) = sweep.path, _earlier_sweep(sweep.path)
        with resumable(sweep, job_overrides, is_resumed):
            records = launch(hydra, name, overrides, arguments, folder.resolve(), is_resumed)
        jobs = [_choices(record.cfg, record.hydra_cfg, swept) | record.return_value for record in records]
        for job in earlier - {job["job"] for job in jobs if job["error"] is None}:
            sweep.clear(str(job))
        errors = {folder / str(job["job"]) / "error.txt": job["details"].encode() for job in jobs if job["error"]}
        old_errors = [path for job in earlier if (path := folder / str(job) / "error.txt") not in errors]
        write_atomically(errors, old_errors)
        summary = Summary(pd.DataFrame(jobs), swept)
        files = {"sweep.csv": to_csv(_ranked(summary.jobs, swept))} | summary.heat_map(axes)
        sweep.commit(files | _summary_file(folder / "sweep_summary.csv", summary))
        for stale in _HEAT_MAP if had_map and not axes else ():
            (folder / stale).unlink(missing_ok=True)
    summary.show()
    show_location(folder)
    return int(summary.jobs["error"].notna().any())


def _earlier_sweep(folder: Path) -> tuple[set[int], bool]:
    """The jobs of the sweep that this one replaces, and whether it drew a heat map."""
    try:
        table = pd.read_csv(folder / "sweep.csv")
        return set(table["job"].astype(int)), bool(_axes_of_map(list(table.loc[:, "job":"train_loss"])[1:-1]))
    except (OSError, KeyError, ValueError):
        return set(), False


def _axes_of_map(swept: list[str]) -> list[str]:
    """Two keys or none. With seeds as a third, the map shows their mean."""
    keys = swept if len(swept) == 2 else [key for key in swept if key != "seed"]
    return keys if len(keys) == 2 else []


def _summary_file(path: Path, summary: Summary) -> dict[str, bytes]:
    """Earlier releases did not write it, so a file of that name may be the user's own."""
    if path.exists() and b",search_loss_std," not in path.read_bytes().partition(b"\n")[0]:
        say(f"{path} is your own file, so the summary was not written.", "yellow")
        return {}
    return {path.name: to_csv(summary.table)}


def _check_any_job(name: str, jobs: list[list[str]], arguments: Arguments) -> None:
    """A mistake that every job would share stops the sweep here, with one line."""
    errors = []
    for job in jobs:
        try:
            make_job(compose(name, job), arguments)
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _choices(config: DictConfig, hydra_config: DictConfig, swept: list[str]) -> dict[str, Any]:
    groups = hydra_config.hydra.runtime.choices
    values = {key: groups[key] if key in groups else OmegaConf.select(config, key) for key in swept}
    plain = as_typed(OmegaConf.to_container(OmegaConf.create(values)))
    return {key: str(value) if isinstance(value, list) else value for key, value in plain.items()}


def _ranked(jobs: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    """By validation loss if every finished job has one, else by training loss. Never by test error."""
    jobs = jobs.reindex(
        columns=[
            "job",
            *swept,
            "train_loss",
            "validation_loss",
            "search_loss",
            "test_mape",
            "test_rmse",
            "test_nse",
            *(column for name in CLASS_METRICS if (column := f"test_{name}") in jobs),
            "error",
        ]
    )
    finished = jobs["error"].isna()
    loss = "validation_loss" if finished.any() and jobs["validation_loss"][finished].notna().all() else "train_loss"
    # Losses that differ only by rounding tie, so that the launcher has no say in the order.
    jobs = jobs.sort_values([loss, "job"], ignore_index=True, key=lambda column: column.astype("float32"))
    jobs.insert(0, "rank", pd.Series(range(1, finished.sum() + 1), dtype="Int64"))
    return jobs
