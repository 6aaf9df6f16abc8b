"""Tables as an Excel workbook, with real dates and a native chart. Text stays text."""

import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.formats import Amounts
from iigatorch.reporting.figures import BLUE, INK, short
from iigatorch.reporting.planning_sheets import PlanGrid, Summary, add_plan, add_summary, width_of

MOST_ROWS = 2**20 - 1
"""That a sheet can hold below its header."""
PERCENT = "0.0%"
# Excel has no dates before this one.
_FIRST_DATE = pd.Timestamp("1900-03-01")
_WIDEST_COLUMN = 110
_MOST_CELLS_IN_MEMORY = 1_000_000
_RANGE_COLOUR = "#9cc0de"


@dataclass(frozen=True)
class Sheet:
    name: str
    table: pd.DataFrame
    formats: Mapping[str, str] = field(default_factory=dict)
    """Excel's number formats, for columns that need their own."""
    chart_title: str | None = None
    """If given, the other columns are drawn as lines against the first: history, forecasts, then any bounds."""


def number_format(values: np.ndarray, unit: str = "") -> str:
    """With the unit, and enough decimals for four digits of a typical value."""
    amounts, sizes = Amounts(unit), np.abs(values[np.isfinite(values) & (values != 0)])
    leading = math.floor(math.log10(np.median(sizes) * amounts.factor)) if len(sizes) else 3
    decimals = min(max(0, 3 - leading), 12)
    before, after = (f'"{affix}"' if affix not in ("", "%") else affix for affix in amounts.affixes)
    return f"{before}#,##0{'.' * bool(decimals)}{'0' * decimals}{after}"


def to_xlsx(sheets: Sequence[Sheet], summary: Summary, plan: PlanGrid, later: Sequence[Sheet] = ()) -> bytes:
    """It opens on the summary, which shows the same chart as the sheet that has one. `later` follow the plan."""
    import xlsxwriter

    buffer = io.BytesIO()
    # A large book is written out row by row, at the price of its charts' cached values, which Excel works out again.
    is_large = sum(sheet.table.size for sheet in sheets) > _MOST_CELLS_IN_MEMORY
    with xlsxwriter.Workbook(buffer, {"constant_memory" if is_large else "in_memory": True}) as book:
        for sheet in sheets:
            formats = _add_sheet(book, sheet)
            if sheet.chart_title is not None:
                chart = _line_chart(book, sheet, formats)
        chart.set_size({"width": 690, "height": 320})
        add_summary(book, summary, chart)
        add_plan(book, plan)
        for sheet in later:
            _add_sheet(book, sheet)
    return buffer.getvalue()


def _add_sheet(book: Any, sheet: Sheet) -> list[str]:
    """Gives each column's number format."""
    page, table = book.add_worksheet(sheet.name), sheet.table[:MOST_ROWS]
    header = book.add_format({"bold": True, "bg_color": "#e8ecf0", "bottom": 1})
    for place, name in enumerate(table.columns):
        page.write_string(0, place, str(name), header)
    formats = _write_rows(book, page, table, sheet.formats)
    page.freeze_panes(1, 0)
    if sheet.chart_title is None:
        page.autofilter(0, 0, len(table), table.shape[1] - 1)
    else:
        page.insert_chart(1, table.shape[1] + 1, _line_chart(book, sheet, formats))
    return formats


def _write_rows(book: Any, page: Any, table: pd.DataFrame, own_formats: Mapping[str, str]) -> list[str]:
    """Below the header. Gives each column's number format."""
    columns, formats = [], []
    for place, (name, given) in enumerate(table.items()):
        column, usual_format = _as_dates(given)
        formats.append(own_formats.get(str(name), usual_format))
        columns.append(column.replace([np.inf, -np.inf], np.nan) if column.dtype.kind == "f" else column)
        page.set_column(place, place, _width(columns[-1], formats[-1]))
    looks = {"text_wrap": len(columns) == 1, "valign": "top"}
    styles = [book.add_format({"num_format": form} | looks) for form in formats]
    writers: dict[type, Callable[..., object]] = {
        bool: page.write_boolean, int: page.write_number, float: page.write_number, pd.Timestamp: page.write_datetime,
    }  # fmt: skip
    is_blank = np.column_stack([column.isna() for column in columns])
    for row, cells in enumerate(zip(*columns, strict=True)):
        for place in np.flatnonzero(~is_blank[row]).tolist():
            cell = cells[place]
            # Excel keeps 15 digits of a number, which would change a longer identifier.
            write = None if type(cell) is int and abs(cell) >= 10**15 else writers.get(type(cell))
            (write or page.write_string)(1 + row, place, cell if write else str(cell), styles[place])
    return formats


def _width(column: pd.Series, form: str) -> int:
    if column.dtype.kind == "f":
        widths = [len(f"{column.abs().max():,.0f}") + len(form) - len("#,##0") + 1]
    else:
        widths = [len(form)] if column.dtype.kind == "M" else [width_of(str(cell)) for cell in column[:1000]]
    return min(max([width_of(str(column.name)) + 2, *widths]) + 2, _WIDEST_COLUMN)


def _as_dates(column: pd.Series) -> tuple[pd.Series, str]:
    """With its usual format. Periods become their first days, and times keep their own clock."""
    is_period = isinstance(column.dtype, pd.PeriodDtype)
    dates = column.dt.to_timestamp() if is_period else column
    if dates.dtype.kind != "M":
        return column, number_format(column.to_numpy()) if column.dtype.kind == "f" else "General"
    dates = dates.dt.tz_localize(None)
    if dates.min() < _FIRST_DATE:
        return column.astype(str), "General"
    if (dates != dates.dt.normalize()).any():
        return dates, "yyyy-mm-dd hh:mm"
    return dates, "yyyy-mm" if is_period and (dates.dt.day == 1).all() else "yyyy-mm-dd"


def _line_chart(book: Any, sheet: Sheet, formats: list[str]) -> Any:
    chart, rows = book.add_chart({"type": "line"}), len(sheet.table)
    for place, name in list(enumerate(sheet.table.columns))[1:]:
        style = {"color": INK, "width": 1.5} if place == 1 else {"color": BLUE, "width": 2.25} if place == 2 else {}
        is_bound = str(name).startswith(("lo_", "hi_"))
        chart.add_series({
            "name": re.sub(r"(lo|hi)_(.*)", lambda own: f"{own[2]}% {'low' if own[1] == 'lo' else 'high'}", str(name)),
            "categories": [sheet.name, 1, 0, rows, 0],
            "values": [sheet.name, 1, place, rows, place],
            "line": {"color": _RANGE_COLOUR, "width": 1, "dash_type": "dash"} if is_bound else style,
        })  # fmt: skip
    # A title of the form Sheet!A1 would be taken for a reference to a cell.
    chart.set_title({"name": " " + short(sheet.chart_title).replace("!", " "), "name_font": {"size": 12}})
    chart.set_x_axis({"text_axis": True, "num_format": formats[0], "interval_unit": -(-rows // 10)})
    chart.set_y_axis({"num_format": formats[1], "major_gridlines": {"visible": True, "line": {"color": "#e8ecf0"}}})
    chart.set_legend({"position": "bottom"})
    chart.set_size({"width": 860, "height": 400})
    return chart
