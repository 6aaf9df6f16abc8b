"""A file's table as named columns of cells that have no type yet."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, note, warn
from iigatorch.core.limits import require_table_size
from iigatorch.tables.cells import CODE
from iigatorch.tables.columns import named_among
from iigatorch.tables.delimited import SPACES, find_delimiter, split_rows
from iigatorch.tables.layout import Layout, find_layout
from iigatorch.tables.numbers import MISSING, is_plain_number
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.rows import Row
from iigatorch.tables.totals import is_total

LARGE_TEXT = 1_000_000
"""Above this many characters, the layout comes from the two ends of a text and pandas parses the body."""
_END_CHARACTERS, _END_ROWS = 100_000, 250
_UNLIKE_A_NUMBER = re.compile(r"^(?!true$|false$|[-+]?inf).*([^-+.\de]|\d-\d)", re.IGNORECASE)
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


class Aside(NamedTuple):
    """Rows that are no part of the table."""

    reason: str
    cells: pd.DataFrame


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    """Indexed by row number. A column that pandas has already read as numbers or dates has that type."""
    delimiter: str | None = None
    aside: tuple[Aside, ...] = ()
    parts: pd.Categorical | None = None
    """Each row's file or sheet, if there are several."""


def grid_from_rows(rows: list[Row], options: ReadOptions, source: str, delimiter: str | None = None) -> Grid:
    layout = find_layout(rows, options.header, source)
    if delimiter:
        _check_widths(layout, source)
    names = layout.names(source)
    return Grid(_cells_of(layout.body, names), delimiter, _set_aside(layout, names, source))


def grid_from_text(text: str, options: ReadOptions, source: str, file: Path | None) -> Grid:
    """`file` holds the same text as UTF-8, if any does. pandas parses a file faster than a buffer."""
    delimiter, text = find_delimiter(text, options.delimiter)
    lines = text.count("\n") or text.count("\r")
    widest = max((line.count(delimiter) for line in text[:_END_CHARACTERS].splitlines()), default=0)
    rows, columns = lines - 1, 1 if delimiter == SPACES else widest + 1
    require_table_size(rows, columns, source, in_bulk=True)
    is_large = len(text) > LARGE_TEXT and delimiter != SPACES
    if is_large and (grid := _large_grid(text, file, lines, delimiter, options, source)):
        return grid
    require_table_size(rows, columns, f"{source} is irregular, as with a row of totals or text among numbers. It")
    return grid_from_rows(list(split_rows(text, delimiter, source)), options, source, delimiter)


def _large_grid(
    text: str, file: Path | None, lines: int, delimiter: str, options: ReadOptions, source: str
) -> Grid | None:
    """None where the file is too irregular for this route; the careful one then reads it or says what is wrong."""
    head = "\n".join(text[:_END_CHARACTERS].split("\n")[:-1][:_END_ROWS])
    tail = "\n".join(text[-_END_CHARACTERS:].split("\n")[1:][-_END_ROWS:])
    if not head or head.count('"') % 2 or tail.count('"') % 2:
        return None
    ends = [*split_rows(head, delimiter, source), *split_rows(tail, delimiter, source, lines - tail.count("\n") + 1)]
    layout = find_layout(ends, options.header, source)
    names, first, last = layout.names(source), layout.body[0], layout.body[-1]
    if layout.repeated:
        return None
    # Whether a row adds up to a total cannot be told from the two ends alone.
    if (label := str(last.cell(min(names)))) == "" or is_total(label) or len(first.cells) != max(names) + 1:
        return None
    samples = {place: [str(row.cell(place)) for row in layout.body] for place in names}
    as_text = named_among(options.categories, list(names.values()))
    numeric = {p for p, cells in samples.items() if names[p] not in as_text and _are_plain(cells, delimiter, options)}
    count = last.number - first.number + 1
    # Naming a column's type slows pandas down, so that is done only where it might take text for numbers.
    forced = {
        p
        for p, cells in samples.items()
        if p not in numeric and not all(map(_UNLIKE_A_NUMBER.search, filter(None, cells)))
    }
    try:
        cells = _parsed(
            file or io.BytesIO(text.encode()), delimiter, first, None if last is ends[-1] else count, numeric, forced
        )
    except ValueError:
        return None
    is_regular = len(cells) == count and all(
        column.dtype.kind in "if" and not np.isinf(column).any()
        if place in numeric
        else place in forced
        or (place in names and pd.api.types.is_string_dtype(column.dropna()))
        or column.isna().all()
        for place, column in cells.items()
    )
    if not is_regular:
        return None
    cells = cells[list(names)].set_axis(pd.RangeIndex(first.number, last.number + 1))
    if cells[min(names)].hasnans:
        cells = cells.dropna(how="all")
    for place in names.keys() - numeric:
        if names[place] not in as_text and all(map(_ISO_TIME.fullmatch, samples[place])):
            cells[place] = _as_dates(cells[place])
    return Grid(cells.rename(columns=names), delimiter, _set_aside(layout, names, source))


def _parsed(
    file: Path | io.BytesIO, delimiter: str, first: Row, count: int | None, numeric: set[int], text: set[int]
) -> pd.DataFrame:
    marks = sorted({form for mark in MISSING for form in (mark, mark.upper(), mark.title())} | {"NaN"})
    places = range(len(first.cells))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        return pd.read_csv(
            file, sep=delimiter, header=None, skiprows=first.number - 1, nrows=count, compression=None,
            skip_blank_lines=False, skipinitialspace=True, dtype=dict.fromkeys(text, str) or None,
            keep_default_na=False, na_values={p: marks if p in numeric else [""] for p in places},
        )  # fmt: skip


def _as_dates(column: pd.Series) -> pd.Series:
    """Unchanged if any cell is not an ISO date, so that the careful route can name it."""
    try:
        if getattr(column.dtype, "storage", None) == "pyarrow":
            return column.astype("timestamp[us][pyarrow]").astype("datetime64[us]")
        return pd.to_datetime(column, format="ISO8601")
    except ValueError:
        return column


def _are_plain(cells: list[str], delimiter: str, options: ReadOptions) -> bool:
    """Whether pandas reads these as we would: no 007 or 01.2021, and no 1.234 that may be a thousand and more."""
    known = [cell for cell in cells if cell.casefold() not in MISSING]
    if not known or not all(map(is_plain_number, known)) or any(map(CODE.match, known)):
        return False
    pointed = [cell for cell in known if "." in cell]
    if options.decimal in ("comma", ","):
        return False
    return delimiter == "," or not pointed or not all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in pointed)


def _check_widths(layout: Layout, source: str) -> None:
    """A surplus cell is usually a delimiter inside a value, which shifts the cells after it."""
    width = len((layout.header or layout.body[0]).cells)
    for row in layout.body:
        if any(cell != "" for cell in row.cells[width:]):
            raise InputError(
                f"{source}, row {row.number} has {len(row.cells)} cells where the table has {width} columns. "
                "Put quotes round values that hold the delimiter, or set data.delimiter."
            )


def _cells_of(rows: list[Row], names: dict[int, str]) -> pd.DataFrame:
    columns = {name: [row.cell(place) for row in rows] for place, name in names.items()}
    return pd.DataFrame(columns, index=[row.number for row in rows], dtype=object)


def _set_aside(layout: Layout, names: dict[int, str], source: str) -> tuple[Aside, ...]:
    if layout.left_out:
        described = (f'row {row.number} ("{row.text[:30]}{"…" * (len(row.text) > 30)}")' for row in layout.left_out)
        warn(f"{source}: left out as a title, units, a total or a note: {listing(described, 5)}.")
    if layout.repeated:
        note(f"{source}: left out as the header again: row {listing(row.number for row in layout.repeated)}.")
    rows = {
        "a title or units above the table": [row for row in layout.left_out if row.number < layout.body[0].number],
        "a total or a note below the table": [row for row in layout.left_out if row.number > layout.body[0].number],
        "the header again": layout.repeated,
    }
    return tuple(Aside(reason, _cells_of(own, names)) for reason, own in rows.items() if own)
