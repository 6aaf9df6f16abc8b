"""From a command's words to its result on the terminal."""

from collections.abc import Sequence

from hydra import compose

from iigatorch.cli.arguments import parse
from iigatorch.cli.config import hydra_session, make_job, to_yaml
from iigatorch.cli.execution import execute, show_location
from iigatorch.commands.job import plain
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
        job = make_job(compose(arguments.config_name or command, arguments.overrides()), arguments)
    if arguments.show_config:
        print(to_yaml(plain(job)), end="")
        return 0
    with ProgressDisplay() as progress:
        outcome, folder = execute(command, job, progress, arguments.own_configs, is_reported=True)
    show_report(outcome.report)
    show_location(folder)
    return 0
