"""Running one job and writing its files."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from iigatorch.cli.arguments import to_type
from iigatorch.cli.config import to_yaml
from iigatorch.commands.folder import EVERY_RUN, RunFolder, workbook_digest
from iigatorch.commands.job import Job, Outcome
from iigatorch.core.devices import limited_threads
from iigatorch.core.errors import ChoiceAdvised, DataNote, DataWarning, by_sway
from iigatorch.core.monitor import Monitor
from iigatorch.reporting.exports import to_json
from iigatorch.reporting.page import to_html
from iigatorch.reporting.terminal import console, say


def execute(
    command: str, job: Job, progress: Monitor, configs: Sequence[str] = (), is_reported: bool = False
) -> tuple[Outcome, Path]:
    """Runs a job and writes its files. `configs` are the user's own that it came from.

    With `is_reported`, the caller shows the report, and so the warnings.
    """
    results, inputs = (*job.results, *EVERY_RUN), (*job.inputs, *configs)
    with RunFolder(job.output_dir, command, job.overwrite, job.resuming, results, inputs) as folder:
        with _data_warnings(is_reported) as remarks, limited_threads(job.threads):
            outcome = job.run(folder, progress)
            outcome = replace(outcome, files=folder.beside_the_users(outcome.files))
            folder.keep_edited_workbooks(outcome.files_of_report)
        settings = outcome.settings or job.record()
        doubts = by_sway([*outcome.report.doubts, *(text for text, is_note in remarks.items() if not is_note)])
        report = replace(outcome.report, doubts=doubts, notes=[text for text, is_note in remarks.items() if is_note])
        files = outcome.files | {name: make(report) for name, make in outcome.files_of_report.items()}
        summary: dict[str, Any] = {"warnings": list(remarks), "files": [*files, *EVERY_RUN]}
        if books := [name for name in files if name.endswith(".xlsx")]:
            summary["digests"] = {name: workbook_digest(files[name]) for name in books}
        # metrics.json takes its name last, so a folder that has it is complete.
        folder.commit({
            **files,
            "config.yaml": to_yaml(settings).encode(),
            "report.html": to_html(report, settings),
            "metrics.json": to_json(outcome.metrics | summary),
        })  # fmt: skip
        return replace(outcome, report=report), folder.path


def show_location(folder: Path) -> None:
    # Never wrapped, so that it can be copied.
    print(f"\nThe files are in {folder}" if len(str(folder)) < 64 else f"\nThe files are in\n{folder}")


@contextlib.contextmanager
def _data_warnings(is_reported: bool) -> Iterator[dict[str, bool]]:
    """Keeps each of our warnings once, with whether it is only a note.

    Notes are shown at once. Warnings wait for the report, if there is to be one, where they stand below the answer.
    """
    seen: dict[str, bool] = {}
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, DataWarning):
                show_others(message, category, *where, **more)
                return
            text = message.args[0] if isinstance(message, Warning) else message
            if isinstance(message, ChoiceAdvised) and message.options:
                text += f" For example: {to_type(message.options[0])}"
            if text not in seen:
                seen[text] = issubclass(category, DataNote)
                if seen[text] or not is_reported:
                    _say(text, seen[text])

        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        try:
            yield seen
        except BaseException:
            for text in (text for text, is_note in seen.items() if is_reported and not is_note):
                _say(text, is_note=False)
            raise


def _say(text: str, is_note: bool) -> None:
    say(f"{'Note' if is_note else 'Warning'}: {text}", "" if is_note else "yellow", console(stderr=True))
