"""Results on the terminal, in 80 columns."""

import re
from collections.abc import Callable
from functools import partial

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from iigatorch.core.formats import counted
from iigatorch.reporting.report import Report, Section

WIDTH = 80
_MOST_ROWS, _MOST_DOUBTS, _SCREEN_LINES = 30, 6, 40
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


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
