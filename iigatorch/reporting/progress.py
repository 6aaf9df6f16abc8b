"""How far a command has come: a bar on a terminal, and a few plain lines elsewhere. Both go to standard error."""

import sys
import threading
import time
from types import TracebackType
from typing import NamedTuple

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from iigatorch.core.monitor import Monitor, Snapshot
from iigatorch.reporting.terminal import console


class _Stage(NamedTuple):
    doing: str
    step: str = ""
    lines: int = 0
    """That it prints without a terminal. A long silence adds more."""


_STAGES = {
    "search": _Stage("Searching", "generation", 4),
    "finetune": _Stage("Fine-tuning", "epoch", 4),
    "trials": _Stage("Tuning", "trial", 10),
    "reading": _Stage("Reading the table"),
    "origins": _Stage("Laying out the backtests"),
    "calendar": _Stage("Finding calendar effects", "batch"),
    "drivers": _Stage("Finding the drivers' effects"),
    "cleaning": _Stage("Cleaning", "batch"),
    "pooling": _Stage("Learning across series"),
    "batches": _Stage("Fitting", "batch", 4),
    "combining": _Stage("Combining the models"),
    "forecast": _Stage("Forecasting", "batch"),
    "totals": _Stage("Adding up", "batch"),
    "stock": _Stage("Setting stock levels", "batch"),
    "report": _Stage("Writing the report"),
}
_LONGEST_SILENCE = 8
# A shorter wait needs no estimate, and the estimate would be mostly noise.
_LEAST_SECONDS_LEFT = 5


class ProgressDisplay(Monitor):
    def __init__(self) -> None:
        columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.fields[left]}")
        self._bar = Progress(*columns, console=console(stderr=True), transient=True) if sys.stderr.isatty() else None
        self._task = self._bar.add_task("Starting", left="") if self._bar else None
        self._stage = _Stage("")
        self._total = self._lines = 0
        self._begun = self._printed = time.monotonic()
        self._first_reports: list[tuple[int, float]] = []
        self._latest = ""
        # Folds and methods repeat a stage, and its lines would fill the screen.
        self._said: set[str] = set()
        self._has_ended = threading.Event()
        self._watch = threading.Thread(target=self._watch_for_silence, name="progress", daemon=True)

    def __enter__(self) -> "ProgressDisplay":
        (self._bar or self._watch).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._has_ended.set()
        if self._bar:
            self._bar.stop()
        else:
            self._watch.join()

    def begin(self, stage: str, total: int) -> None:
        self._stage = _STAGES[stage]
        self._total = total
        self._lines = 0
        self._begun = time.monotonic()
        self._first_reports = []
        self._latest = ""
        if self._bar and self._task is not None:
            self._bar.reset(self._task, total=max(1, total), description=self._stage.doing, left="")

    def advance(self, done: int, snapshot: Snapshot) -> None:
        left = self._time_left(done, time.monotonic())
        if self._bar and self._task is not None:
            self._bar.update(self._task, completed=done, left=left)
            return
        line = f"{self._stage.doing}: {self._stage.step} {done} of {self._total}"
        self._latest = f"{line}, {left}" if left else line
        due = done * self._stage.lines // max(1, self._total)
        if due > self._lines and line not in self._said:
            self._said.add(line)
            self._print(self._latest)
        self._lines = max(self._lines, due)

    def break_silence(self) -> None:
        """Says where the work stands, if nothing has been said for long."""
        now = time.monotonic()
        if self._stage.doing and now > self._printed + _LONGEST_SILENCE:
            self._print(self._latest or f"{self._stage.doing}: {now - self._begun:.0f} s so far")

    def _watch_for_silence(self) -> None:
        while not self._has_ended.wait(_LONGEST_SILENCE / 8):
            self.break_silence()

    def _print(self, line: str) -> None:
        self._printed = time.monotonic()
        print(line, file=sys.stderr, flush=True)

    def _time_left(self, done: int, now: float) -> str:
        """At the pace since the stage's second report. Before it come any resumed steps, and the workers' start."""
        self._first_reports = [*self._first_reports, (done, now)][:2]
        done_before, then = self._first_reports[-1]
        seconds = (now - then) * (self._total - done) / max(1, done - done_before)
        if seconds < _LEAST_SECONDS_LEFT:
            return ""
        if seconds < 90:
            return f"about {seconds:.0f} s left"
        return f"about {seconds / 60:.0f} min left" if seconds < 7200 else f"about {seconds / 3600:.0f} h left"
