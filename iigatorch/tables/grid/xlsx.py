"""What an xlsx file holds and the workbook reader does not tell: its size, its error cells and its formulas."""

import re
import zipfile
from xml.etree import ElementTree

from iigatorch.core.errors import InputError
from iigatorch.core.limits import MAX_WORKBOOK_BYTES, require_table_size
from iigatorch.tables.writing.cells import UNCALCULATED

_CELL_ADDRESS = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_CELL = re.compile(rb"(?P<tag>" + _CELL_ADDRESS.pattern + rb")(?P<body>.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[ >/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_FORMULA_TEXT, _SHARED = re.compile(rb"<(?:\w+:)?f\b([^>]*)>([^<]*)"), re.compile(rb'si="(\d+)"')


def require_sane_size(archive: zipfile.ZipFile, source: str) -> None:
    """A small file can unpack to a huge one, and a sheet is held as a full grid up to its last cell."""
    if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size / 2**30:.1f} GB, and the limit is {MAX_WORKBOOK_BYTES / 2**30:g} GB."
        )
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            rows = columns = 0
            for letters, row in (match.groups() for match in _CELL_ADDRESS.finditer(archive.read(name))):
                rows, columns = max(rows, int(row)), max(columns, _column_number(letters))
            require_table_size(rows, columns, source)


def faulty_cells(archive: zipfile.ZipFile, sheet: str) -> dict[tuple[int, int], str]:
    """The text of each error cell, and UNCALCULATED for each formula without a value, by row and column from 0."""
    xml = _sheet_xml(archive, sheet)
    if b't="e"' not in xml and not _FORMULA.search(xml):
        return {}
    found, results = {}, {}
    for match in _CELL.finditer(xml):
        place, value = (int(match[3]) - 1, _column_number(match[2]) - 1), _VALUE.search(match["body"])
        if b't="e"' in match["tag"] and value:
            found[place] = value[1].decode()
        # A formula that gives empty text has that as its value.
        elif _FORMULA.search(match["body"]) and b't="str"' not in match["tag"]:
            results[place] = value and value[1]
    # Some writers store 0 for every formula, and ask the next program to calculate them.
    are_placeholders = set(results.values()) == {b"0"} and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    return found | {place: UNCALCULATED for place, value in results.items() if value is None or are_placeholders}


def formulas(archive: zipfile.ZipFile, sheet: str) -> dict[tuple[int, int], str]:
    """By row and column from 0. A formula that was filled across cells has the text of its first."""
    found, shared = {}, dict[bytes, bytes]()
    for match in _CELL.finditer(_sheet_xml(archive, sheet)):
        if formula := _FORMULA_TEXT.search(match["body"]):
            group = _SHARED.search(formula[1])
            text = shared.setdefault(group[1], formula[2]) if group else formula[2]
            found[int(match[3]) - 1, _column_number(match[2]) - 1] = text.decode()
    return found


def sheet_names(archive: zipfile.ZipFile) -> list[str]:
    return [element.attrib["name"] for element in _sheets(archive)]


def _sheets(archive: zipfile.ZipFile) -> list[ElementTree.Element]:
    return ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    """Nothing for the other zipped formats."""
    if "xl/workbook.xml" not in archive.namelist():
        return b""
    attributes = next(element.attrib for element in _sheets(archive) if element.get("name") == sheet)
    identifier = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == identifier)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
