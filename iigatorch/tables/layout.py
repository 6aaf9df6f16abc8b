"""Finding the table among a sheet's rows: its header, and the titles, totals and notes round it."""

import re
from collections import Counter
from dataclasses import dataclass

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import MAX_COLUMNS
from iigatorch.tables.footers import is_footer
from iigatorch.tables.rows import Row, as_text, is_value, is_word
from iigatorch.tables.time_headers import time_header

_SAMPLE_ROWS, _MOST_TITLES = 100, 20
# The share of a table's numbers that may stand above it.
_MOST_IN_TITLES = 0.2
# A unit in brackets, a spreadsheet's error, or infinity.
_UNLIKE_A_NAME = re.compile(r"[(\[（]|#.+[!?]$|[-+]?inf(inity)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    header: Row | None
    body: list[Row]
    left_out: list[Row]
    """Above and below the table."""
    repeated: list[Row]
    """The header and the titles again, where files were put together or a new page began."""

    def names(self, source: str) -> dict[int, str]:
        """The name of each column that holds anything, by its place. One without a name gets its position."""
        rows = [self.header, *self.body] if self.header else self.body
        places = sorted({place for row in rows for place, cell in enumerate(row.cells) if cell != ""})
        names = {place: as_text(self.header.cell(place)) if self.header else "" for place in places}
        names = {
            place: " ".join(name.splitlines()) or str(index) for index, (place, name) in enumerate(names.items(), 1)
        }
        if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
            raise InputError(f"{source} has more than one column named {quoted(repeated)}. Rename all but one.")
        return names


def find_layout(rows: list[Row], header: bool | int | None, source: str) -> Layout:
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    if not rows:
        raise InputError(f"{source} is empty.")
    if (width := max(len(row.cells) for row in rows)) > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    sample = rows[:_SAMPLE_ROWS]
    valued = {
        place
        for place in range(width)
        if sum(is_value(row.cell(place)) for row in sample)
        >= max(1, sum(is_word(row.cell(place)) for row in sample[1:]))
    }
    wide = time_header(sample, source) if header is None or header is True else None
    start, named = (rows.index(wide[0][-1]) + 1, wide[1]) if wide else _find_header(rows, valued, header, source)
    if wide:
        valued = {place for place in valued if any(is_value(row.cell(place)) for row in sample[start:])}
    end = len(rows)
    if named and start + 1 < end and _is_units(rows[start], valued):
        start += 1
    while end > start + 1 and is_footer(rows[end - 1], rows[start : end - 1], valued):
        end -= 1
    in_header = wide[0] if wide else [named]
    left_out = [row for row in rows[:start] + rows[end:] if row not in in_header]
    heads, body, repeated = [row.cells for row in rows[:start]] if named and valued else [], list[Row](), list[Row]()
    for row in rows[start:end]:
        # A second file's byte order mark stands before its first name.
        is_marked = isinstance(row.cells[0], str) and row.cells[0].startswith("\ufeff")
        cells = [str(row.cells[0]).strip('\ufeff"'), *row.cells[1:]] if is_marked else row.cells
        (repeated if cells in heads else body).append(row)
    if not body:
        raise InputError(f"{source} has a header but no rows below it.")
    if header is None or header is True:
        _require_few_numbers([row for row in left_out if row.number < body[0].number], body, source)
    return Layout(named, body, left_out, repeated)


def _require_few_numbers(titles: list[Row], body: list[Row], source: str) -> None:
    """Many mean that the header was taken from too far down, or that there are two tables."""
    dropped, kept = (sum(sum(map(is_value, row.filled)) for row in rows) for rows in (titles, body[:_SAMPLE_ROWS]))
    if dropped > max(_MOST_TITLES, _MOST_IN_TITLES * kept * len(body) / len(body[:_SAMPLE_ROWS])):
        raise InputError(
            f"{source} has {dropped:,} numbers above the table that starts in row {body[0].number}. Keep one table in "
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
    """A row under the names with words where the numbers would be. One word alone may be a typo."""
    words = sum(is_word(row.cell(place)) for place in valued)
    others = sum(row.cell(place) != "" for place in valued)
    return not any(map(is_value, row.cells)) and words > 0 and others > 1
