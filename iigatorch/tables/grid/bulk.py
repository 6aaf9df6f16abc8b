"""The body of a delimited text through pandas, which is many times as fast as splitting it row by row.

Both ways must give the same cells. So pandas' numbers are kept only where a cell's text could say nothing more.
"""

import re
import warnings
from collections.abc import Iterator
from functools import cache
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
_LARGEST_NUMBER = 1e16


def parsed_in_bulk(
    text: str, lines: int, delimiter: str, head: Head, first_rows: list[Row], options: ReadOptions
) -> pd.DataFrame | None:
    """As `unnamed_cells` gives it. None unless each line is one row, and none is wider than the first ones."""
    start = 0
    for _ in range(head.first - 1):
        start = text.find("\n", start) + 1
    width = max([head.width, *(len(row.cells) for row in first_rows)])
    # One spare column shows a wider row, which pandas would cut short if it opened one of its chunks.
    samples = [[str(row.cell(place)) for row in first_rows] for place in range(width + 1)]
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
        if column.dtype.kind not in "if" or np.abs(column).max() >= _LARGEST_NUMBER:
            return False
        return column.dtype.kind == "i" or (options.mark != "comma" and (place in fractional or not has(r"\.\d{3}")))

    numeric = fractional | {place for place in plain - fractional if not may_have_codes(place)}
    body = _parsed(text, start, delimiter, samples, numeric)
    if body is None or len(body) != lines - head.first + 1 or body[width].notna().any():
        return None
    faithful = {place for place in numeric if is_faithful(place, body[place])}
    # Among numbers alone, a row of NA would pass for an empty line.
    if len(faithful) == width and body[0].hasnans:
        faithful.remove(0)
    if faithful != numeric and (body := _parsed(text, start, delimiter, samples, faithful)) is None:
        return None
    columns = {place: body[place] if place in faithful else _stripped(body[place]) for place in range(width)}
    return pd.DataFrame(columns, copy=False).set_axis(pd.RangeIndex(head.first, lines + 1))


def _are_plain(cells: list[str]) -> bool:
    known = [cell for cell in cells if cell.casefold() not in MISSING]
    return bool(known) and all(map(is_plain_number, known))


def _are_repeated_words(cells: list[str]) -> bool:
    """Those are quickest as categories. pandas may turn other categories into numbers."""
    return 2 * len(set(cells)) < len(cells) and any(map(_UNLIKE_A_NUMBER.match, cells))


def _parsed(text: str, start: int, delimiter: str, samples: list[list[str]], numeric: set[int]) -> pd.DataFrame | None:
    places = range(len(samples))
    types = {place: "category" if _are_repeated_words(samples[place]) else str for place in places}
    stream: Any = _Rest(text, start)
    with warnings.catch_warnings(action="ignore"):
        try:
            return pd.read_csv(
                stream,
                sep=delimiter,
                header=None,
                names=places,
                index_col=False,
                dtype={place: types[place] for place in places if place not in numeric},
                keep_default_na=False,
                na_values={place: _MARKS if place in numeric else [""] for place in places},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (ValueError, TypeError):
            return None


def _stripped(cells: pd.Series) -> pd.Series:
    is_coded = isinstance(cells.dtype, pd.CategoricalDtype)
    texts = cells.cat.categories if is_coded else cells.dropna()
    return cells.str.strip().replace("", np.nan) if len(texts) and (texts.str.strip() != texts).any() else cells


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
