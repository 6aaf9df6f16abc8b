"""Text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from iigatorch.core.errors import InputError
from iigatorch.tables.writing.cells import Row, is_value

SPACES = " "
_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
# Cells apart by any space, or by two and more so that a cell may hold one. Quotes hold a cell together.
_TOKENS = [re.compile(r'"[^"]*"|\S+(?: \S+)*'), re.compile(r'"[^"]*"|\S+')]
_SAMPLE_CHARACTERS = 100_000


def find_delimiter(text: str, given: str | None) -> tuple[str, str]:
    """The delimiter, and the text with Excel's `sep=` line blanked."""
    if declared := _DECLARATION.match(text):
        text, given = text[declared.end() :], given or declared[1]
    if given is not None:
        delimiter = _NAMES.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"data.delimiter must be one character, or comma, semicolon, tab or space, not {given!r}.")
        return delimiter, text
    lines = [line for line in text[:_SAMPLE_CHARACTERS].splitlines()[:200] if line.strip()]
    if len(odd := [line for line in lines if line.count('"') % 2]) % 2 and len(lines) > 1:
        # An open quote would take the votes of all the lines after it.
        lines.remove(odd[-1])
    # On a tie the earlier one wins: a comma or a space is the likeliest to be part of a cell.
    scores = {mark: _agreement(_widths(lines, mark))[0] for mark in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    # Spaces must do clearly better, since titles and names hold them too.
    spaces = max(_agreement([len(token.findall(line)) for line in lines])[0] for token in _TOKENS)
    header_lacks_it = best == "," and not any("," in line and not re.search(r"\d,\d", line) for line in lines)
    header_lacks_spaces = any(best in line and not re.search(r"\s|\d", line.strip()) for line in lines)
    if spaces > scores[best] and not header_lacks_spaces and (header_lacks_it or spaces > 1.5 * scores[best]):
        return SPACES, text
    return (best if scores[best] else ","), text


def split_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == SPACES:
        yield from _split_aligned(text, source)
        return
    number, lines = 1, list[str]()

    def next_lines() -> Iterator[str]:
        """An open quote swallows what follows it. A cell may well have several lines, but none like a row."""
        for match in re.finditer(r".*\n|.+", text):
            if lines and _are_alike(lines[0], match[0], delimiter):
                break
            lines.append(match[0])
            yield match[0]
        if lines:
            raise csv.Error("a quote is never closed in its row")

    try:
        for cells in csv.reader(next_lines(), delimiter=delimiter, skipinitialspace=True):
            yield Row(number, [cell.strip() for cell in cells])
            number += len(lines)
            lines.clear()
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Check the quotation marks there.") from None


def _are_alike(line: str, other: str, delimiter: str) -> bool:
    """Whether both have values in the same cells, or two cells with digits that are written in the same form."""
    first, second = ([cell.strip(' "\n') for cell in own.split(delimiter)] for own in (line, other))
    if len(first) != len(second):
        return False
    values = list(map(is_value, first))
    forms = [form for form, theirs in zip(map(_form, first), map(_form, second), strict=True) if form == theirs]
    return (any(values) and values == list(map(is_value, second))) or sum("0" in form for form in forms) > 1


def _form(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d[\d.,]*", "0", cell))


def _widths(lines: list[str], delimiter: str) -> list[int]:
    """For each line, that of the row to which it belongs."""
    reader, widths = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), list[int]()
    for cells in reader:
        widths += [len(cells)] * (reader.line_num - len(widths))
    return widths


def _agreement(widths: list[int]) -> tuple[int, int]:
    """How many lines share the commonest width above one, and that width."""
    counts = Counter(width for width in widths if width > 1)
    return max(((count, width) for width, count in counts.items()), default=(0, 1))


def _split_aligned(text: str, source: str) -> Iterator[Row]:
    lines = [line.expandtabs() for line in text.split("\n")]
    agreements = {token: _agreement([len(token.findall(line)) for line in lines[:200]]) for token in _TOKENS}
    token = max(agreements, key=agreements.__getitem__)
    width = agreements[token][1]
    found = [list(token.finditer(line)) for line in lines]
    full = [matches for matches in found if len(matches) == width]
    extents = [(min(m.start() for m in column), max(m.end() for m in column)) for column in zip(*full, strict=True)]
    for number, (line, matches) in enumerate(zip(lines, found, strict=True), start=1):
        cells = [match[0].strip('"') for match in matches]
        if len(cells) != width and 2 * sum(map(is_value, cells)) <= len(cells):
            cells = [line.strip()]
        elif len(cells) < width:
            # Only its place on the line tells which cell is empty.
            places = [[i for i, (a, b) in enumerate(extents) if m.start() < b and m.end() > a] for m in matches]
            if any(len(place) != 1 for place in places) or len({place[0] for place in places}) < len(places):
                raise InputError(
                    f"{source}, row {number} has {len(cells)} of {width} values. Write NA for a missing one."
                )
            by_place = {place[0]: cell for place, cell in zip(places, cells, strict=True)}
            cells = [by_place.get(index, "") for index in range(width)]
        yield Row(number, cells)
