"""Labels that a workbook has merged over several rows."""

import zipfile
from xml.etree import ElementTree

from iigatorch.tables.columns import names_an_identifier
from iigatorch.tables.grid.time_headers import names_a_time
from iigatorch.tables.writing.cells import Cell, Row, is_word, put

Range = tuple[tuple[int, int], tuple[int, int]]
"""The first and the last cell, each as its row and column from 0."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def fill_merged_labels(cells: list[list[Cell]], ranges: list[Range]) -> None:
    """A label merged down several rows holds for each. A merged amount does not, or it would count several times."""
    for (top, left), (bottom, _) in ranges:
        if top < len(cells) and _is_label(cells, top, left):
            for row in range(top + 1, min(bottom + 1, len(cells))):
                if any(cell != "" for cell in cells[row]):
                    put(cells, row, left, cells[top][left])


def _is_label(cells: list[list[Cell]], row: int, column: int) -> bool:
    """A whole number is a code if it opens its row, or if its column is named like one."""
    cell = Row(row, cells[row]).cell(column)
    if isinstance(cell, str) or names_a_time(cell):
        return cell != ""
    above = (Row(0, other).cell(column) for other in cells[: min(row, 20)])
    is_first = not any(other != "" for other in cells[row][:column])
    return cell % 1 == 0 and (is_first or any(is_word(name) and names_an_identifier(name) for name in above))


def ranges_in_ods(archive: zipfile.ZipFile, sheet: str) -> list[Range]:
    """The workbook reader gives them only for Excel's formats."""
    if "content.xml" not in archive.namelist() or b"number-rows-spanned" not in (xml := archive.read("content.xml")):
        return []
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    table, found, row = next(own for own in tables if own.get(f"{_TABLE}name") == sheet), list[Range](), 0
    for line in table.iter(f"{_TABLE}table-row"):
        column = 0
        for cell in line:
            if (rows := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                found.append(((row, column), (row + rows - 1, column)))
            column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        row += int(line.get(f"{_TABLE}number-rows-repeated", 1))
    return found
