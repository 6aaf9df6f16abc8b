"""Finding where the table starts among a sheet's rows: its header, and the titles and units round that."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import MAX_COLUMNS
from iigatorch.tables.grid.time_headers import time_header
from iigatorch.tables.writing.cells import Row, as_text, is_value, is_word, rows_of

_SAMPLE_ROWS, _MOST_TITLES = 100, 20
# The share of a table's numbers that may stand above it.
_MOST_IN_TITLES = 0.2
# A unit in brackets, a spreadsheet's error, infinity, or a ruled line.
_UNLIKE_A_NAME = re.compile(r"[(\[（]|#.+[!?]$|[-+]?inf(inity)?$|[-=_]+$", re.IGNORECASE)


@dataclass(frozen=True)
class Head:
    header: Row | None
    titles: list[Row]
    """And a row of units."""
    repeatable: list[Row]
    """What may come again, where files were put together or a new page began."""
    valued: set[int]
    """The places of the columns of numbers and times."""
    first: int
    """The number of the first row below it."""
    width: int
    is_wide: bool
    is_given: bool

    def name(self, place: int) -> str:
        return " ".join(as_text(self.header.cell(place)).splitlines()) if self.header else ""


def first_rows(rows: Iterable[Row], header: bool | int | None) -> list[Row]:
    """As many filled ones as finding the head takes."""
    found, beyond = [], 0
    for row in (row for row in rows if row.filled):
        found.append(row)
        if (beyond := beyond + (row.number > (header or 0))) > 2 * _SAMPLE_ROWS:
            break
    return found


def find_head(rows: list[Row], header: bool | int | None, source: str) -> Head:
    if not rows:
        raise InputError(f"{source} is empty.")
    if (width := max(len(row.cells) for row in rows)) > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    sample, is_given = rows[:_SAMPLE_ROWS], not (header is None or header is True)
    valued = {
        place
        for place in range(width)
        if sum(is_value(row.cell(place)) for row in sample)
        >= max(1, sum(is_word(row.cell(place)) for row in sample[1:]))
    }
    wide = None if is_given else time_header(sample, source)
    start, named = (rows.index(wide[0][-1]) + 1, wide[1]) if wide else _find_header(rows, valued, header, source)
    if wide:
        valued = {place for place in valued if any(is_value(row.cell(place)) for row in sample[start:])}
    if named and start + 1 < len(rows) and _is_units(rows[start], valued):
        start += 1
    if start == len(rows):
        raise InputError(f"{source} has a header but no rows below it.")
    titles = [row for row in rows[:start] if row not in (wide[0] if wide else [named])]
    repeatable, first = rows[:start] if named and valued else [], rows[start]
    return Head(named, titles, repeatable, valued, first.number, len((named or first).cells), bool(wide), is_given)


def require_few_numbers(head: Head, body: pd.DataFrame, source: str) -> None:
    """Many above the table mean that the header was taken from too far down, or that there are two tables."""
    if head.is_given or (dropped := sum(sum(map(is_value, row.filled)) for row in head.titles)) <= _MOST_TITLES:
        return
    sample = rows_of(body.iloc[:_SAMPLE_ROWS])
    if dropped > _MOST_IN_TITLES * sum(sum(map(is_value, row.filled)) for row in sample) * len(body) / len(sample):
        raise InputError(
            f"{source} has {dropped:,} numbers above the table that starts in row {head.first}. Keep one table in "
            "it, or name the row of its header with data.header."
        )


def _find_header(rows: list[Row], valued: set[int], header: bool | int | None, source: str) -> tuple[int, Row | None]:
    """Where the body starts, and the row of names."""
    if header is not None and not isinstance(header, bool):
        index = next((index for index, row in enumerate(rows) if row.number == header), None)
        if index is None:
            raise InputError(f"{source} has nothing in row {header}, which data.header names.")
        return index + 1, rows[index]
    sample = rows[:_SAMPLE_ROWS]
    usual = max(len(row.filled) for row in [row for row in sample if any(map(is_value, row.cells))] or sample)

    def is_data(row: Row) -> bool:
        cells = [row.cell(place) for place in valued]
        return sum(map(is_value, cells)) > sum(map(is_word, cells)) and 2 * len(row.filled) >= usual

    # A short row above the first full one, such as the date of the export, is no data if that one holds only names.
    full = next(index for index, row in enumerate(sample) if len(row.filled) >= usual)
    least = full if all(map(is_word, sample[full].filled)) and full < _MOST_TITLES else 0
    first = next((index for index, row in enumerate(sample) if index >= least and is_data(row)), len(sample))
    above = [index for index in range(first) if 2 * len(rows[index].filled) > usual]
    if not valued:
        # In a table of text alone, nothing marks the names but their place.
        above = above[:1]
    elif not above and 0 < first < len(rows) and _lacks_only_first_names(rows[first - 1], rows[first], usual):
        above = [first - 1]
    if above and header is not False:
        index = max(above, key=lambda index: (*_likeness_to_names(rows[index], usual), index))
        cells = [rows[index].cell(place) for place in valued]
        if header or not cells or sum(map(is_word, cells)) > sum(map(is_value, cells)):
            # Where short rows follow the header, only its repeat may have been found.
            index = next(place for place, row in enumerate(rows) if row.cells == rows[index].cells)
            return index + 1, rows[index]
        above = [index]
    first = min([first, *above]) if first < len(rows) else 0
    if header:
        return first + 1, rows[first]
    words = [cell for place in sorted(valued) if is_word(cell := rows[first].cell(place))]
    if words and header is None:
        raise InputError(
            f"{source}, row {rows[first].number} mixes numbers with {quoted(words)}, so it could be names or data. "
            "Set data.header=true, or correct the row."
        )
    return first, None


def _likeness_to_names(row: Row, usual: int) -> tuple[int, ...]:
    """Names are distinct words, one for each column. A title has another width, and units repeat or are bracketed."""
    words = {cell for cell in row.filled if is_word(cell) and not _UNLIKE_A_NAME.match(str(cell))}
    return min(len(words), usual), -abs(len(row.filled) - usual)


def _lacks_only_first_names(row: Row, below: Row, usual: int) -> bool:
    """pandas writes no name for an index, as in ",sales"."""
    unnamed = next(place for place, cell in enumerate(row.cells) if cell != "")
    is_aligned = row.number + 1 == below.number and below.cell(0) != "" and 0 < unnamed == usual - len(row.filled)
    return is_aligned and all(map(is_word, row.filled))


def _is_units(row: Row, valued: set[int]) -> bool:
    """A ruled line under the names, or words where the numbers would be. One word alone may be a typo."""
    if re.fullmatch(r"[-=_ ]*[-=_]{4}[-=_ ]*", row.text):
        return True
    words = sum(is_word(row.cell(place)) for place in valued)
    others = sum(row.cell(place) != "" for place in valued)
    return not any(map(is_value, row.cells)) and words > 0 and others > 1
