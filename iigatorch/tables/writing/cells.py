"""A sheet's rows, and what a single cell is."""

from typing import NamedTuple

import pandas as pd

from iigatorch.tables.writing.numbers import MISSING, parse_number
from iigatorch.tables.writing.times import parse_time

Cell = str | float
UNCALCULATED = "=(formula)"
"""Stands for a formula whose value the workbook does not hold."""


class Row(NamedTuple):
    number: int
    cells: list[Cell] | list[str]

    def cell(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def text(self) -> str:
        return " ".join(map(as_text, self.filled))


def rows_of(cells: pd.DataFrame) -> list[Row]:
    """Of a table that is indexed by row number, with NaN for blanks."""
    filled = cells.astype(object).where(cells.notna(), "").to_numpy().tolist()
    return [Row(number, row) for number, row in zip(cells.index, filled, strict=True)]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell)) if cell == int(cell) else repr(cell)


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number or a time."""
    return not isinstance(cell, str) or bool(parse_number(cell) or parse_time(cell))


def is_word(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() not in MISSING and cell != UNCALCULATED and not is_value(cell)


def put(cells: list[list[Cell]], row: int, column: int, cell: Cell) -> None:
    """The rows grow as far as they must."""
    cells.extend([] for _ in range(row + 1 - len(cells)))
    cells[row].extend([""] * (column + 1 - len(cells[row])))
    cells[row][column] = cell
