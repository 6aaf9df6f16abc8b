"""What a command has to say, once, for both the terminal and the page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from iigatorch.reporting.explorer import Explorer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """All strings are plain text."""

    title: str
    notes: Sequence[str] = ()
    tables: Sequence[pd.DataFrame] = ()
    figures: Sequence[Figure] = ()
    in_terminal: bool = True
    is_folded: bool = False
    """On the page, until the reader opens it."""
    most_rows: int = 60
    explorer: Explorer | None = None
    brief: Section | None = None
    """What the terminal shows in its place."""


@dataclass(frozen=True)
class Report:
    title: str
    answer: str
    chart: Figure | None
    findings: Sequence[Section]
    details: Sequence[Section] = ()
    """These come after the notes."""
    doubts: Sequence[str] = ()
    """Warnings, which stand directly below the answer."""
    notes: Sequence[str] = ()
    """How the data was read."""
    receipt: str = ""
    """What was read, in one line before the answer."""
    fits_a_screen: bool = False
    """Whether the terminal leaves out the sections that would not."""
