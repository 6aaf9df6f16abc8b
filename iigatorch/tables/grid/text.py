"""A text file's grid."""

import io
import re

import pandas as pd

from iigatorch.core.errors import InputError, note
from iigatorch.core.limits import require_table_size
from iigatorch.tables.columns import named_among
from iigatorch.tables.grid.bulk import as_dates, parsed_in_bulk
from iigatorch.tables.grid.delimited import SPACES, find_delimiter, split_rows
from iigatorch.tables.grid.layout import Head, find_head, first_rows
from iigatorch.tables.grid.table import Grid, grid_below, grid_from_rows, unnamed_cells
from iigatorch.tables.options import ReadOptions

_ALL_DIGITS_ZERO = bytes.maketrans(b"123456789", b"000000000")
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table|meta|head)", re.IGNORECASE)


def text_grid(raw: bytes, options: ReadOptions, source: str) -> Grid:
    # Old Windows tools end a file with Ctrl-Z, and files that were put together have byte order marks inside.
    text = _decoded(raw, options.encoding, source).rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{source} is not a text table. Save it as CSV, xlsx, xls, ods or Parquet.")
    if _MARKUP.match(text):
        raise InputError(f"{source} is a web page or XML, whatever its name. Open it in Excel, and save it as xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    delimiter, text = find_delimiter(text, options.delimiter)
    lines = text.count("\n") + (not text.endswith("\n"))
    if delimiter == SPACES:
        require_table_size(lines - 1, 1, source)
        return grid_from_rows(list(split_rows(text, delimiter, source)), options, source, delimiter)
    rows = first_rows(split_rows(text, delimiter, source), options.header)
    head, width = find_head(rows, options.header, source), max(len(row.cells) for row in rows)
    require_table_size(lines - head.first + 1, width, source, in_bulk=True)
    body = parsed_in_bulk(text, lines, delimiter, head, [row for row in rows if row.number >= head.first], options)
    if body is None:
        require_table_size(lines, width, f"{source} is irregular, as with line breaks in its cells. It")
        body = unnamed_cells([row for row in split_rows(text, delimiter, source) if row.number >= head.first])
    if delimiter == "," and any(len(row.cells) < head.width for row in rows if row.number >= head.first):
        _refuse_split_thousands(body, head, source)
    if '"' in text:
        _refuse_misplaced_quotes(body, head, delimiter, source)
    grid = grid_below(head, body, source, delimiter)
    as_they_are = named_among(options.categories, list(grid.cells))
    for name, cells in () if options.date_format else grid.cells.items():
        if cells.dtype.kind == "O" and name not in as_they_are:
            grid.cells[name] = as_dates(cells)
    return grid


def _decoded(raw: bytes, encoding: str | None, source: str) -> str:
    import chardet

    # A table is mostly digits, which would drown its few words.
    wording = b"" if encoding else b"".join(dict.fromkeys(io.BytesIO(raw.translate(_ALL_DIGITS_ZERO))))
    found = chardet.detect(wording, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=len(wording) + 1)
    name = encoding or found["encoding"] or "utf-8"
    try:
        text = raw.decode(name)
    except LookupError:
        raise InputError(f'data.encoding="{name}" is not the name of a text encoding.') from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, row {row}: this is not {name} text. Name the encoding with data.encoding."
        ) from None
    if encoding is None and name.lower() not in ("ascii", "utf-8", "utf-8-sig"):
        note(f"{source} is not UTF-8, and was read as {name}. If its text looks wrong, set data.encoding.")
    return text


def _refuse_misplaced_quotes(body: pd.DataFrame, head: Head, delimiter: str, source: str) -> None:
    """An open quote that the next cell's own closes makes one cell of the two, and leaves the row short."""
    short = body[body[head.width - 1].isna()] if head.width - 1 in body else body
    for cells in (cells.dropna().astype(str) for _, cells in short.items() if cells.dtype.kind == "O"):
        if (is_merged := cells.str.contains(rf'{re.escape(delimiter)}\S*"$')).any():
            row = is_merged.idxmax()
            raise InputError(
                f"{source}, row {row}: a quote is never closed in its cell. Check the quotation marks there."
            )


def _refuse_split_thousands(body: pd.DataFrame, head: Head, source: str) -> None:
    """Where rows leave out their last blank cells, 1,020.00 without quotes fits into the table as two cells."""
    for place in range(1, head.width):
        is_filled = body[place].notna() if place in body else pd.Series(False)
        if not is_filled.any() or is_filled.all():
            continue
        before, after = (pd.to_numeric(body[own].astype(object), errors="coerce") for own in (place - 1, place))
        are_groups = (before % 1 == 0) & (before != 0) & (after >= 0) & (after < 1000)
        if are_groups[is_filled].all() and not (before.abs() >= 1000).any() and (after >= 100).any():
            row = is_filled.idxmax()
            raise InputError(
                f"{source}, row {row}: {before[row]:g} and {after[row]:g} seem to be one number, which its thousands "
                "separator has split. Put quotes round such numbers, or export them without separators."
            )
