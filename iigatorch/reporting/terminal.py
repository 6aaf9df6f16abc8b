"""Results and progress on the terminal, in 80 columns."""

import re
import sys
import time
from collections.abc import Callable
from functools import partial
from types import TracebackType

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from iigatorch.core.formats import counted
from iigatorch.core.monitor import Monitor, Snapshot
from iigatorch.reporting.report import Report, Section

WIDTH = 80
_MOST_ROWS, _MOST_DOUBTS, _SCREEN_LINES = 30, 6, 40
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


def say(message: str, style: str = "", out: Console | None = None) -> None:
    out = out or console()
    for line in _plain(message, style).wrap(out, out.width):
        line.rstrip()
        out.print(line)


def show_report(report: Report) -> None:
    out, left_out = console(), []

    def printed(show: Callable[[Console], None]) -> str:
        with out.capture() as captured:
            show(out)
        return captured.get()

    text = printed(partial(_show_answer, report))
    for section in (own.brief or own for own in (*report.findings, *report.details) if own.in_terminal):
        part = printed(partial(_show_section, section))
        if report.fits_a_screen and (text + part).count("\n") > _SCREEN_LINES:
            left_out.append(section.title)
        else:
            text += part
    out.file.write(text)
    if left_out:
        say(f"\nAlso in report.html: {'; '.join(left_out)}.")


def _show_answer(report: Report, out: Console) -> None:
    if report.receipt:
        say(report.receipt, out=out)
    say(f"\n{report.answer}", "bold", out=out)
    for doubt in report.doubts[:_MOST_DOUBTS]:
        say(f"! {doubt}", "yellow", out=out)
    if len(report.doubts) > _MOST_DOUBTS:
        say(f"! The report has {counted(len(report.doubts) - _MOST_DOUBTS, 'more warning')}.", "yellow", out=out)


def _show_section(section: Section, out: Console) -> None:
    say(f"\n{section.title}", "bold underline", out=out)
    for table in section.tables:
        show_table(table, out=out)
    for note in section.notes:
        say(note, out=out)


def show_table(frame: pd.DataFrame, most_rows: int | None = _MOST_ROWS, out: Console | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(frame.columns):
        table.add_column(_plain(name), justify="right" if index else "left", overflow="fold")
    for cells in frame[:most_rows].itertuples(index=False):
        table.add_row(*map(_plain, cells))
    (out or console()).print(table)
    if most_rows and len(frame) > most_rows:
        say(f"and {len(frame) - most_rows:,} more rows", out=out)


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
        # Folds and methods repeat a stage, and its lines would fill the screen.
        self._said: set[str] = set()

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
            return
        line, is_silent = f"{doing}: {step} {done} of {self._total}", now > self._printed + _LONGEST_SILENCE
        if (due > self._lines and (is_silent or line not in self._said)) or (left and is_silent):
            self._printed = now
            self._said.add(line)
            print(f"{line}{left and ', '}{left}", file=sys.stderr, flush=True)
        self._lines = max(self._lines, due)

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
