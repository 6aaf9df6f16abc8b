"""A file's table as named columns of cells that have no type yet."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, note, quoted, warn
from iigatorch.tables.columns import unused_name
from iigatorch.tables.grid.footers import is_footer
from iigatorch.tables.grid.layout import Head, find_head, first_rows, require_few_numbers
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.writing.cells import Row, rows_of
from iigatorch.tables.writing.numbers import is_plain_number


class Aside(NamedTuple):
    """Rows that are no part of the table."""

    reason: str
    cells: pd.DataFrame


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    """Indexed by row number, and NaN where blank. A column that can only be numbers or dates may have that type."""
    delimiter: str | None = None
    aside: tuple[Aside, ...] = ()
    parts: pd.Categorical | None = None
    """Each row's file or sheet, if there are several."""


def unnamed_cells(rows: list[Row]) -> pd.DataFrame:
    """Under their places, and indexed by row number."""
    places = range(max((len(row.cells) for row in rows), default=0))
    cells = [[None if (cell := row.cell(place)) == "" else cell for place in places] for row in rows]
    return pd.DataFrame(cells, [row.number for row in rows], dtype=object)


def grid_from_rows(rows: list[Row], options: ReadOptions, source: str, delimiter: str | None = None) -> Grid:
    head = find_head(first_rows(rows, options.header), options.header, source)
    return grid_below(head, unnamed_cells([row for row in rows if row.number >= head.first]), source, delimiter)


def grid_below(head: Head, body: pd.DataFrame, source: str, delimiter: str | None) -> Grid:
    """`body` has the unnamed cells of all rows after the head."""
    if body.size and body[0].hasnans:
        body = body.dropna(how="all")
    end = len(body)
    while end > 1 and is_footer(body.iloc[:end], head.valued):
        end -= 1
    body, footers = body.iloc[:end], rows_of(body.iloc[end:])
    repeated = sorted({number for row in head.repeatable for number in _rows_like(row, body)})
    headings = _headings(head, body, repeated)
    aside = {
        "a title or units above the table": head.titles + headings[1:],
        "a total or a note below the table": footers,
        "the header again": rows_of(body.loc[repeated]),
    }
    if dropped := [*repeated, *(row.number for row in headings[1:])]:
        body = body.drop(dropped)
    if body.empty:
        raise InputError(f"{source} has a header but no rows below it.")
    require_few_numbers(head, body, source)
    if delimiter:
        _require_no_surplus(body, head.width, source)
    names = _names(head, body, source)
    cells = body.reindex(columns=list(names)).rename(columns=names)
    if headings:
        blocks = np.searchsorted([row.number for row in headings], cells.index) - 1
        cells[unused_name("block", cells)] = np.array([row.text for row in headings], dtype=object)[blocks]
    if left_out := head.titles + footers:
        described = (f'row {row.number} ("{row.text[:30]}{"…" * (len(row.text) > 30)}")' for row in left_out)
        warn(f"{source}: left out as a title, units, a total or a note: {listing(described, 5)}.")
    if repeated:
        note(f"{source}: left out as the header again: row {listing(repeated)}.")
    others = {reason: unnamed_cells(rows).reindex(columns=list(names)) for reason, rows in aside.items() if rows}
    return Grid(cells, delimiter, tuple(Aside(reason, own.rename(columns=names)) for reason, own in others.items()))


def _rows_like(row: Row, body: pd.DataFrame) -> pd.Index:
    for place in sorted(body.columns, key=lambda place: row.cell(place) == ""):
        cell, column = row.cell(place), body[place]
        if column.dtype.kind in "if" and is_plain_number(str(cell)):
            cell = float(cell)
        body = body[column.isna() if cell == "" else column == cell]
        if body.empty:
            break
    return body.index


def _headings(head: Head, body: pd.DataFrame, repeated: list[int]) -> list[Row]:
    """Of a wide sheet's blocks, if it has several: each is a lone cell above the header, or above a repeat of it."""
    above = body.index[(body.index.get_indexer(repeated) - 1).clip(min=0)].difference(repeated)
    first, later = (
        [row for row in rows if len(row.filled) == 1]
        for rows in (head.titles[-1:], rows_of(body.loc[above]) if head.is_wide else [])
    )
    return first + later if first and later else []


def _require_no_surplus(body: pd.DataFrame, width: int, source: str) -> None:
    """A surplus cell is usually a delimiter inside a value, which shifts the cells after it."""
    if body.shape[1] > width and (has_surplus := body.iloc[:, width:].notna().any(axis=1)).any():
        row = has_surplus.idxmax()
        raise InputError(
            f"{source}, row {row} has {body.loc[row].last_valid_index() + 1} cells where the table has {width} "
            "columns. Put quotes round values that hold the delimiter, or set data.delimiter."
        )


def _names(head: Head, body: pd.DataFrame, source: str) -> dict[int, str]:
    """Of each column that holds anything, by its place. One without a name gets its position."""
    every = range(max(head.width, body.shape[1]))
    places = [place for place in every if head.name(place) or (place in body and body[place].notna().any())]
    names = {place: head.name(place) or str(position) for position, place in enumerate(places, 1)}
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"{source} has more than one column named {quoted(repeated)}. Rename all but one.")
    return names
