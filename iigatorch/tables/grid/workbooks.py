"""Excel and OpenDocument sheets to rows of cells."""

import contextlib
import datetime
import io
import zipfile
from collections.abc import Iterator
from typing import Any

from iigatorch.core.errors import InputError, quoted, suggestion, warn
from iigatorch.core.limits import require_table_size
from iigatorch.tables.columns import matching_columns
from iigatorch.tables.grid import xlsx
from iigatorch.tables.grid.files import ZIP
from iigatorch.tables.grid.merged import fill_merged_labels, ranges_in_ods
from iigatorch.tables.writing.cells import Cell, Row, put

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
SIGNATURES = (ZIP, _COMPOUND_FILE)


def workbook_rows(raw: bytes, sheet: str | int | None, source: str) -> tuple[dict[str, list[Row]], dict[str, int]]:
    """The rows of each sheet that is read, and the number of rows of each other one."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _explained(raw, source):
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(ZIP) else None
        if archive:
            xlsx.require_sane_size(archive, source)
            # The reader skips a part that it cannot find, such as the one with all the text.
            if part := archive.testzip():
                raise zipfile.BadZipFile(f"{part} fails its checksum")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        visible = [about.name for about in book.sheets_metadata if about.visible == SheetVisibleEnum.Visible]
        wants_all = sheet == "all" and not matching_columns(sheet, book.sheet_names)
        names = visible if sheet is None or wants_all else [_sheet_name(sheet, book.sheet_names, source)]
        filled = [found for name in names if (found := book.get_sheet_by_name(name)).height]
        if not filled:
            raise InputError(f"{source} is empty.")
        # A cover sheet has a line or two, where a table has more.
        tables = [found for found in filled if found.height > 2 - wants_all and found.width > 1] or filled[:1]
        chosen = {found.name: _rows(found, raw, archive, source) for found in (tables if wants_all else tables[:1])}
    if others := {found.name: found.height for found in filled if found.name not in chosen}:
        advice = "set data.sheet" + ", or data.sheet=all to join the sheets" * (len(tables) > len(chosen))
        warn(f"{source}: read the sheet{'s' * (len(chosen) > 1)} {quoted(chosen)}. For {quoted(others)}, {advice}.")
    return chosen, others


@contextlib.contextmanager
def _explained(raw: bytes, source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError, Warning):
        raise
    # A damaged file can fail anywhere in zipfile or in the Rust reader, whose panics are no Exception.
    except BaseException as error:
        if type(error).__name__ == "PasswordError" or "EncryptedPackage".encode("utf-16-le") in raw:
            raise InputError(f"{source} is protected by a password. Save a copy without one.") from None
        cause = str(error) or type(error).__name__
        raise InputError(f"{source} is damaged or not a workbook ({cause}). Save it again as xlsx or CSV.") from None


def _rows(sheet: Any, raw: bytes, archive: zipfile.ZipFile | None, source: str) -> list[Row]:
    require_table_size(sheet.height, sheet.width, source)
    cells = [[_cell(value) for value in values] for values in sheet.to_python(skip_empty_area=False)]
    faults = xlsx.faulty_cells(archive, sheet.name) if archive else _error_cells_in_xls(raw, sheet.name)
    for (row, column), text in faults.items():
        put(cells, row, column, text)
    fill_merged_labels(cells, sheet.merged_cell_ranges or (ranges_in_ods(archive, sheet.name) if archive else []))
    return [Row(number, values) for number, values in enumerate(cells, 1)]


def _error_cells_in_xls(raw: bytes, sheet: str) -> dict[tuple[int, int], str]:
    """The workbook reader gives them as blanks."""
    import xlrd

    found = xlrd.open_workbook(file_contents=raw, on_demand=True, logfile=io.StringIO()).sheet_by_name(sheet)
    return {
        (row, column): xlrd.error_text_from_code[found.cell_value(row, column)]
        for row in range(found.nrows)
        for column, kind in enumerate(found.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


def _sheet_name(sheet: str | int, names: list[str], source: str) -> str:
    if matches := matching_columns(sheet, names):
        return str(matches[0])
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f'{source} has no sheet "{sheet}". {suggestion(str(sheet), names)}')


def _cell(value: Any) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, a hair off the second.
        return (value + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return str(value).strip()
