"""A sheet's rows, and what a single cell is."""

from typing import NamedTuple

import numpy as np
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
    filled = np.where(cells.isna().to_numpy(), "", cells.to_numpy(object)).tolist() if cells.size else []
    return [Row(number, row) for number, row in zip(cells.index, filled, strict=False)]


def as_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell % 1 == 0 else repr(float(cell))
    return cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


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
