"""From a command's words to its result on the terminal."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

from hydra import compose

from iigatorch.cli.arguments import Arguments, parse
from iigatorch.cli.config import as_input_errors, hydra_session, make_job, to_yaml
from iigatorch.cli.execution import execute, show_location
from iigatorch.commands.job import Job, plain
from iigatorch.core.errors import InputError
from iigatorch.reporting.progress import ProgressDisplay
from iigatorch.reporting.terminal import show_report


def run_command(command: str, words: Sequence[str]) -> int:
    arguments = parse(command, words)
    with hydra_session(arguments) as hydra:
        if arguments.sweep:
            if command != "train" or arguments.show_config:
                raise InputError("-m sweeps only `iigatorch train`, and not together with --cfg.")
            from iigatorch.cli.sweep import run_sweep

            return run_sweep(hydra, arguments)
        job = _composed(arguments)
        if arguments.show_config:
            print(to_yaml(plain(job)), end="")
            return 0
        if command == "tune":
            job = replace(job, compose=partial(_trial, arguments))  # type: ignore[call-arg]
        with ProgressDisplay() as progress:
            outcome, folder = execute(command, job, progress, arguments.own_configs, is_reported=True)
    show_report(outcome.report)
    show_location(folder)
    return 0


def _composed(arguments: Arguments) -> Job:
    return make_job(compose(arguments.config_name or arguments.command, arguments.overrides()), arguments)


def _trial(arguments: Arguments, point: dict[str, Any]) -> Job:
    """The job of `train` that a point of `tune` stands for."""
    from iigatorch.commands.train.job import TrainJob

    with as_input_errors():
        job = _composed(replace(arguments, typed=arguments.typed | {key: str(value) for key, value in point.items()}))
    return TrainJob(**{own.name: getattr(job, own.name) for own in fields(TrainJob)})
