"""Running the jobs of a sweep. Each gives its row of the table, and a failure of one never stops the others."""

import functools
import os
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from iigatorch.cli.arguments import Arguments
from iigatorch.cli.config import make_job
from iigatorch.cli.execution import execute
from iigatorch.cli.sweep_checkpoints import finished_row, keep_row
from iigatorch.commands.folder import CHECKPOINT, earlier_results
from iigatorch.commands.train.batch import with_monitors
from iigatorch.commands.train.job import final_figures
from iigatorch.core.errors import one_line
from iigatorch.core.monitor import Monitor
from iigatorch.core.processes import in_processes, process_count

Row = dict[str, Any]
"""Until its job has run, a row holds that job's `settings`."""


def planned(arguments: Arguments, folder: Path, is_resumed: bool, working_dir: Path, config: DictConfig) -> Row:
    """A task for Hydra that only builds the job."""
    index = int(HydraConfig.get().job.num)
    try:
        os.chdir(working_dir)
        job: Any = make_job(config, arguments)
    except Exception as error:
        return _failure(index, error)
    # Sums depend on the number of threads in their last bits, so every launcher must use the same number.
    job = replace(job, output_dir=str(folder / str(index)), threads=job.threads or 1, figures=bool(job.figures))
    if is_resumed:
        if row := finished_row(folder, index, job):
            return row
        own = folder / str(index)
        job = replace(job, resume=(own / CHECKPOINT).exists(), overwrite=job.overwrite or bool(earlier_results(own)))
    return {"job": index, "settings": job}


def launched(arguments: Arguments, folder: Path, is_resumed: bool, working_dir: Path, config: DictConfig) -> Row:
    """A task for Hydra that also runs it."""
    row = planned(arguments, folder, is_resumed, working_dir, config)
    return _finished(row, Monitor(), arguments.own_configs) if "settings" in row else row


def run_planned(rows: Sequence[Row], configs: Sequence[str]) -> dict[int, Row]:
    """In batches, and on all cores, by the jobs' numbers. A fork has no threads, nor a GPU that its parent has used."""
    waiting = [row for row in rows if "settings" in row]
    uses_gpu = any(row["settings"].device not in ("auto", "cpu") for row in waiting) or torch.cuda.is_initialized()
    count = 1 if uses_gpu or any(row["settings"].threads > 1 for row in waiting) else process_count()
    shares = in_processes(functools.partial(_run_share, configs), waiting, count)
    return {row["job"]: row for share in (rows, *shares) for row in share}


def _run_share(configs: Sequence[str], rows: list[Row]) -> list[Row]:
    return [_finished(rows[place], monitor, configs) for place, monitor in with_monitors([r["settings"] for r in rows])]


def _finished(row: Row, monitor: Monitor, configs: Sequence[str]) -> Row:
    try:
        outcome, _ = execute("train", row["settings"], monitor, configs)
        figures: Row = final_figures(outcome.metrics) | {f"{name}_by_run": own for name, own in outcome.samples.items()}
        figures["is_halved"] = row["settings"].loss in (None, "mse") and "classes" not in outcome.metrics
        keep_row(row["job"], row["settings"], figures)
    except Exception as error:
        return _failure(row["job"], error)
    print(f"Job {row['job']} finished", file=sys.stderr, flush=True)
    return {"job": row["job"], "error": None} | figures


def _failure(index: int, error: Exception) -> Row:
    known = one_line(error)
    message = known or str(error) or type(error).__name__
    print(f"Job {index} failed: {message}", file=sys.stderr, flush=True)
    return {"job": index, "error": message, "details": known or traceback.format_exc()}
