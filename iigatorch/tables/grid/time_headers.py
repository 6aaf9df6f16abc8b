"""Headers with times across the top, which would otherwise look like a row of data."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from iigatorch.core.errors import InputError
from iigatorch.tables.writing.calendar_names import month_number
from iigatorch.tables.writing.cells import Cell, Row, as_text, is_value
from iigatorch.tables.writing.times import parse_time

FEWEST_TIMES = 3
# Years, quarters and months.
_MOST_ROWS = 3
_YEAR = r"(?:1[89]|2[01])\d\d"
# 2021, 202107 and 20210731.
_TIME_IN_DIGITS = re.compile(rf"{_YEAR}(?:[0-5]\d(?:[0-3]\d)?)?")
# Censuses and older tables give every fifth or tenth year.
_LONGEST_STEP_IN_YEARS = 10


def names_a_time(cell: Cell) -> bool:
    return kind_of_time(as_text(cell)) is not None


def kind_of_time(name: object) -> str | None:
    """year, quarter, month or date. A week counts as a date."""
    if _TIME_IN_DIGITS.fullmatch(text := str(name)):
        return {4: "year", 6: "month", 8: "date"}[len(text)]
    return time.kind if (time := parse_time(text)) else None


def part_of_a_year(name: object) -> str | None:
    """As it follows the year in 2021-07 or 2021Q3, for the name of a month or a quarter."""
    if month := month_number(str(name)):
        return f"-{month:02}"
    return f"Q{match[1]}" if (match := re.fullmatch(r"(?i)q(?:tr|uarter)? ?([1-4])", str(name))) else None


def time_header(rows: Sequence[Row], source: str) -> tuple[list[Row], Row] | None:
    """Among a sheet's first rows, those of such a header, and the header as one row.

    A row of years may be the header or only its first row, so the reading that names the most columns wins.
    """
    best, most, last = None, 0, len(rows)
    for index, (row, below) in enumerate(pairwise(rows)):
        if index > last:
            break
        first = next((top for top in range(index - 1, max(-1, index - _MOST_ROWS), -1) if _years(rows[top])), index)
        header = _with_years(row, rows[first:index], source)
        if (count := len(_times(header, below))) > most and (best is None or header != row):
            best = list(rows[first if header != row else index : index + 1]), _with_distinct_names(header)
            most, last = count, index + _MOST_ROWS - 1
    return best


def _times(header: Row, below: Row) -> list[str]:
    """Those of the commonest kind, since years may be totals of months. Nothing unless they are fit for a header."""
    kinds = [kind_of_time(as_text(cell)) for cell in header.cells]
    commonest = max(filter(None, kinds), key=Counter(kinds).__getitem__, default="")
    places = [place for place, kind in enumerate(kinds) if kind == commonest]
    times = [as_text(header.cell(place)) for place in places]
    if len(set(times)) < len(times) or len(times) < FEWEST_TIMES or not _are_in_order(times):
        return []
    # A row of orders may have three dates too, but then so has the next.
    beneath = [as_text(below.cell(place)) for place in places]
    return (
        [] if any(map(parse_time, beneath)) or (all(map(names_a_time, beneath)) and _are_in_order(beneath)) else times
    )


def _are_in_order(times: list[str]) -> bool:
    """Plain numbers must also run like times, up or down, since sales can be 2019 too."""
    if not all(time.isdecimal() for time in times):
        return True
    steps = [int(later) - int(earlier) for earlier, later in pairwise(times)]
    if len(times[0]) > 4:
        return min(steps) > 0 or max(steps) < 0
    sizes = [abs(step) for step in steps]
    is_regular = len(set(sizes)) == 1 or 2 * sizes.count(1) > len(sizes)
    return min(steps) * max(steps) > 0 and is_regular and max(sizes) <= _LONGEST_STEP_IN_YEARS


def _years(row: Row) -> dict[int, str]:
    """None in a row that has other numbers too."""
    matches = (re.fullmatch(rf"({_YEAR}) ?年?", as_text(cell)) for cell in row.cells)
    years = {place: match[1] for place, match in enumerate(matches) if match}
    return years if years and sum(map(is_value, row.filled)) == len(years) else {}


def _with_years(row: Row, above: Sequence[Row], source: str) -> Row:
    """Months or quarters, each joined to the year that stands above it or to its left."""
    years, texts = _years(above[0]) if above else {}, list(map(as_text, row.cells))
    numbers = [int(text) for text in texts if text.isdecimal()]
    are_months = len(set(numbers)) == 12 and all(b % 12 == (a + 1) % 12 and b <= 12 for a, b in pairwise(numbers))
    cells, year, joined = list(row.cells), None, list[str]()
    for place, text in enumerate(texts if years else ()):
        year = years.get(place, year)
        if year and (part := f"-{int(text):02}" if are_months and text.isdecimal() else part_of_a_year(text)):
            cells[place] = year + part
            joined.append(year + part)
    if len(joined) < FEWEST_TIMES:
        return row
    alike = [time for time in joined if time[4] == joined[0][4]]
    if (
        len({earlier < later for earlier, later in pairwise(alike) if earlier[:4] == later[:4] and earlier != later})
        > 1
    ):
        raise InputError(
            f"{source}, row {row.number}: the months under one year run past December, so it is a fiscal year, or the "
            "year does not stand above its first month. Write each column's time in full, such as 2021-07."
        )
    names = (
        next(filter(None, (own.cell(place) for own in reversed(above))), "") for place in range(len(above[0].cells))
    )
    return Row(row.number, [own or name for own, name in zip_longest(cells, names, fillvalue="")])


def _with_distinct_names(header: Row) -> Row:
    """Each year may have a column that is only called Total."""
    counts, cells = Counter[Cell](), list[Cell]()
    for cell in header.cells:
        counts[cell] += 1
        cells.append(f"{cell} ({counts[cell]})" if cell != "" and counts[cell] > 1 else cell)
    return Row(header.number, cells)
