"""Results and progress on the terminal, in 80 columns."""

import re
import sys
import time
from types import TracebackType

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from iigatorch.core.monitor import Monitor, Snapshot
from iigatorch.reporting.report import Report

WIDTH = 80
_MOST_ROWS, _MOST_DOUBTS = 30, 6
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
# What each stage does, its step, and the lines that it prints without a terminal. A long silence adds more.
_STAGES = {
    "search": ("Searching", "generation", 4),
    "finetune": ("Fine-tuning", "epoch", 4),
    "cleaning": ("Cleaning", "batch", 0),
    "batches": ("Fitting", "batch", 4),
    "reconciling": ("Reconciling", "batch", 0),
    "forecast": ("Forecasting", "batch", 0),
    "totals": ("Adding up", "batch", 0),
}
_LONGEST_SILENCE = 30
# A shorter wait needs no estimate, and the estimate would be mostly noise.
_LEAST_SECONDS_LEFT = 5


def console(stderr: bool = False) -> Console:
    found = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    found.width = min(found.width, WIDTH)
    return found


def say(message: str, style: str = "", stderr: bool = False) -> None:
    out = console(stderr)
    for line in _plain(message, style).wrap(out, out.width):
        line.rstrip()
        out.print(line)


def show_report(report: Report) -> None:
    if report.receipt:
        say(report.receipt)
    say(f"\n{report.answer}", "bold")
    for doubt in report.doubts[:_MOST_DOUBTS]:
        say(f"! {doubt}", "yellow")
    if len(report.doubts) > _MOST_DOUBTS:
        say(f"! The report has {len(report.doubts) - _MOST_DOUBTS} more warnings.", "yellow")
    for section in (*report.findings, *report.details):
        if section.in_terminal:
            say(f"\n{section.title}", "bold underline")
            for table in section.tables:
                show_table(table)
            for note in section.notes:
                say(note)


def show_table(frame: pd.DataFrame, most_rows: int | None = _MOST_ROWS) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(frame.columns):
        table.add_column(_plain(name), justify="right" if index else "left", overflow="fold")
    for cells in frame[:most_rows].itertuples(index=False):
        table.add_row(*map(_plain, cells))
    console().print(table)
    if most_rows and len(frame) > most_rows:
        say(f"and {len(frame) - most_rows:,} more rows")


def _plain(value: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(" ", str(value)), style)


class ProgressDisplay(Monitor):
    """A bar on a terminal, and a few plain lines elsewhere. Both go to standard error."""

    def __init__(self) -> None:
        columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.fields[left]}")
        self._bar = Progress(*columns, console=console(stderr=True), transient=True) if sys.stderr.isatty() else None
        self._task = self._bar.add_task("Starting", left="") if self._bar else None
        self._stage, self._total, self._lines, self._printed = "", 0, 0, time.monotonic()
        self._first_reports: list[tuple[int, float]] = []

    def __enter__(self) -> "ProgressDisplay":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar:
            self._bar.stop()

    def begin(self, stage: str, total: int) -> None:
        self._stage, self._total, self._lines, self._first_reports = stage, total, 0, []
        if self._bar and self._task is not None:
            self._bar.reset(self._task, total=total, description=_STAGES[stage][0], left="")

    def advance(self, done: int, snapshot: Snapshot) -> None:
        (doing, step, lines), now = _STAGES[self._stage], time.monotonic()
        due, left = done * lines // max(1, self._total), self._time_left(done, now)
        if self._bar and self._task is not None:
            self._bar.update(self._task, completed=done, left=left)
        elif due > self._lines or (left and now > self._printed + _LONGEST_SILENCE):
            self._lines, self._printed = due, now
            print(f"{doing}: {step} {done} of {self._total}{left and ', '}{left}", file=sys.stderr, flush=True)

    def _time_left(self, done: int, now: float) -> str:
        """At the pace since the stage's second report. Before it come any resumed steps, and the workers' start."""
        self._first_reports = [*self._first_reports, (done, now)][:2]
        done_before, then = self._first_reports[-1]
        seconds = (now - then) * (self._total - done) / max(1, done - done_before)
        if seconds < _LEAST_SECONDS_LEFT:
            return ""
        amount, unit = (
            (seconds, "s") if seconds < 90 else (seconds / 60, "min") if seconds < 7200 else (seconds / 3600, "h")
        )
        return f"about {amount:.0f} {unit} left"
