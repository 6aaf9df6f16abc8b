"""The body of a delimited text through pandas, which is many times as fast as splitting it row by row.

Both ways must give the same cells. So pandas' numbers are kept only where a cell's text could say nothing more.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.tables.columns import named_among
from iigatorch.tables.grid.layout import Head
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.writing.cells import Row
from iigatorch.tables.writing.numbers import MISSING, is_plain_number

_MARKS = sorted({form for mark in MISSING for form in (mark, mark.upper(), mark.title())} | {"NaN"})
# Neither thousands, such as 1.020, nor a month, such as 10.2021.
_FRACTION = re.compile(r"-?\d*\.(\d\d?|[03-9]\d{3}|\d{5,})|-?(0|\d{4,})\.\d+")
_UNLIKE_A_NUMBER = re.compile(r"(?!true$|false$|[-+]?inf|nan$).*([^-+.\de]|\d-\d)", re.IGNORECASE)
_LARGEST_NUMBER, _SAMPLED_CELLS = 1e16, 10_000
_ISO_TIME = re.compile(r"[12]\d{3}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")


def parsed_in_bulk(
    text: str, lines: int, delimiter: str, head: Head, first_rows: list[Row], options: ReadOptions
) -> pd.DataFrame | None:
    """As `unnamed_cells` gives it. None unless each line is one row, and none is wider than the first ones."""
    start = 0
    for _ in range(head.first - 1):
        start = text.find("\n", start) + 1
    width = max([head.width, *(len(row.cells) for row in first_rows)])
    # One spare column shows a wider row, which pandas would cut short if it opened one of its chunks.
    samples = [[str(row.cell(place)) for row in first_rows[: _SAMPLED_CELLS // width]] for place in range(width + 1)]
    as_text = named_among(options.categories, [head.name(place) for place in range(width)])
    plain = {place for place, cells in enumerate(samples) if _are_plain(cells) and head.name(place) not in as_text}
    fractional = {place for place in plain if any(map(_FRACTION.fullmatch, samples[place]))}

    @cache
    def has(pattern: str) -> bool:
        return bool(re.compile(pattern).search(text, max(0, start - 1)))

    def may_have_codes(place: int) -> bool:
        mark = re.escape(delimiter)
        return has(rf'{mark if place else chr(10)}[" ]*0\d+(\.\d{{4}})?[" ]*({mark}|\n|$)')

    def is_faithful(place: int, column: pd.Series) -> bool:
        if place not in plain:
            return not column.count() or bool(pd.api.types.is_string_dtype(column.dropna()))
        if column.dtype.kind not in "if" or np.nanmax(np.abs(column.to_numpy()), initial=0) >= _LARGEST_NUMBER:
            return False
        # Among numbers alone, a row of NA would pass for an empty line.
        if column.hasnans and place == 0 and len(plain) == width:
            return False
        return column.dtype.kind == "i" or (options.mark != "comma" and (place in fractional or not has(r"\.\d{3}")))

    # Naming a column's type slows pandas down, so that is left to it wherever it will probably be right.
    types: dict[int, Any] = {place: str for place in plain - fractional if may_have_codes(place)}
    types |= {place: _type_of_text(cells) for place, cells in enumerate(samples) if place not in plain}
    types = {place: kind for place, kind in types.items() if kind}
    body = _parsed(text, start, delimiter, width + 1, types, plain)
    if body is None or len(body) != lines - head.first + 1 or body[width].notna().any():
        return None
    if misread := [place for place in range(width) if place not in types and not is_faithful(place, body[place])]:
        types |= dict.fromkeys(misread, str)
        body = _parsed(text, start, delimiter, width + 1, types, plain)
    if body is None:
        return None
    columns = {place: _stripped(cells) if cells.dtype.kind == "O" else cells for place, cells in body.items()}
    return pd.DataFrame(columns, copy=False).set_axis(pd.RangeIndex(head.first, lines + 1)).drop(columns=width)


def as_dates(cells: pd.Series) -> pd.Series:
    """Unchanged unless all are ISO dates of one length."""
    if cells.dtype == "category" or not _ISO_TIME.fullmatch(first := str(cells.iloc[0])):
        return cells
    with suppress(ValueError, TypeError):
        if (cells.dropna().str.len() == len(first)).all():
            if getattr(cells.dtype, "storage", None) == "pyarrow":
                return cells.astype("timestamp[us][pyarrow]").astype("datetime64[us]")
            return pd.to_datetime(cells, format="ISO8601").astype("datetime64[us]")
    return cells


def _are_plain(cells: list[str]) -> bool:
    known = [cell for cell in set(cells) if cell.casefold() not in MISSING]
    return bool(known) and all(map(is_plain_number, known))


def _type_of_text(cells: list[str]) -> Any:
    """Words that repeat are quickest as categories, unlike the numbers of orders. None leaves it to pandas."""
    if not any(map(_UNLIKE_A_NUMBER.match, cells)):
        return str if any(cells) else None
    return "category" if len(set(cells)) < max(0.9 * len(list(groupby(cells))), 0.05 * len(cells)) else None


def _parsed(
    text: str, start: int, delimiter: str, width: int, types: dict[int, Any], plain: set[int]
) -> pd.DataFrame | None:
    places = range(width)
    stream: Any = _Rest(text, start)
    with warnings.catch_warnings(action="ignore"):
        try:
            return pd.read_csv(
                stream,
                sep=delimiter,
                header=None,
                names=places,
                index_col=False,
                dtype=types or None,
                keep_default_na=False,
                na_values={place: _MARKS if place in plain and place not in types else [""] for place in places},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (ValueError, TypeError):
            return None


def _stripped(cells: pd.Series) -> pd.Series:
    is_coded = isinstance(cells.dtype, pd.CategoricalDtype)
    texts = cells.cat.categories if is_coded else cells
    is_padded = cells.count() and not texts.str.strip().equals(texts)
    return cells.str.strip().replace("", np.nan) if is_padded else cells


class _Rest:
    """A text from some place on, as a stream. `StringIO` would copy it, at four bytes a character."""

    def __init__(self, text: str, start: int) -> None:
        self._text, self._start = text, start

    def read(self, size: int) -> str:
        self._start += size
        return self._text[self._start - size : self._start]

    def __iter__(self) -> Iterator[str]:
        """pandas asks for this, and never calls it."""
        raise NotImplementedError
