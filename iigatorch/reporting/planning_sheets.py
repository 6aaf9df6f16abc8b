"""The two sheets that are for people: a summary that prints on one page, and a grid to correct the forecast in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

SUMMARY, PLAN = "Summary", "Plan"
_HEADER = {"bold": True, "bg_color": "#e8ecf0", "bottom": 1, "text_wrap": True, "valign": "bottom"}
_CHANGE = "+0.0%;-0.0%;0.0%"
# The summary's columns, the characters that fill a line across them, and a line's height in points.
_WIDTHS, _LINE_LENGTH, _LINE_HEIGHT = (30, 14, 24, 16, 12), 100, 15
_CHART_ROWS, _MOST_DOUBTS = 17, 5
_A4 = 9
# The row of the plan's totals, counted from 0, and the most periods that are shrunk to the width of one page.
_TOTALS, _MOST_PERIODS_ON_A_PAGE = 2, 14


@dataclass(frozen=True)
class Summary:
    title: str
    answer: str
    doubts: Sequence[str]
    tables: Sequence[pd.DataFrame]
    """Of text, with up to five columns."""


@dataclass(frozen=True)
class Plan:
    keys: pd.DataFrame
    """The series' names, with at least one column."""
    periods: Sequence[str]
    forecasts: Float[np.ndarray, "series periods"]
    earlier_periods: Sequence[str]
    earlier: Float[np.ndarray, "series earlier_periods"]
    compared: int
    """So many of the first periods have a total a year earlier. Values are NaN where a series has none."""
    is_rate: bool
    number_format: str


def add_summary(book: Any, summary: Summary, chart: Any) -> None:
    page, last = book.add_worksheet(SUMMARY), len(_WIDTHS) - 1
    for place, width in enumerate(_WIDTHS):
        page.set_column(place, place, width)
    doubts = [
        *summary.doubts[:_MOST_DOUBTS],
        *["The sheet Notes has further warnings."] * (len(summary.doubts) > _MOST_DOUBTS),
    ]
    paragraphs: list[tuple[str, float, dict[str, Any]]] = [
        (summary.title, 1, {"font_color": "#52606d"}),
        (summary.answer, 1.35, {"bold": True, "font_size": 14}),
        *((doubt, 1, {"bg_color": "#fff7e8"}) for doubt in doubts),
    ]
    for row, (text, size, look) in enumerate(paragraphs):
        style = book.add_format({"text_wrap": True, "valign": "vcenter"} | look)
        page.merge_range(row, 0, row, last, "", style)
        page.write_string(row, 0, text, style)
        # A merged cell does not find its own height.
        page.set_row(row, _LINE_HEIGHT * size * (1.3 + int(size * width_of(text) / _LINE_LENGTH)))
    row = len(paragraphs) + 1
    page.insert_chart(row, 0, chart)
    row += _CHART_ROWS
    for table in summary.tables:
        for cells, look in ((table.columns, _HEADER), *((cells, {}) for cells in table.to_numpy())):
            for place, cell in enumerate(cells):
                page.write_string(
                    row, place, str(cell), book.add_format(look | {"align": "right" if place else "left"})
                )
            row += 1
        row += 1
    page.write_string(
        row, 0, f"To correct the forecast, edit the sheet {PLAN}. Its totals follow, and this page does not."
    )
    page.ignore_errors({"number_stored_as_text": f"A1:E{row}"})
    page.hide_gridlines(2)
    page.set_paper(_A4)
    page.print_area(0, 0, row, last)
    page.fit_to_pages(1, 1)
    page.activate()


def add_plan(book: Any, plan: Plan) -> None:
    """Names, then three formulas, then the forecasts, and after a gap last year's values. Rows are written in order."""
    from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

    page, (series, periods), names = book.add_worksheet(PLAN), plan.forecasts.shape, plan.keys.shape[1]
    first, function = names + 3, "AVERAGE" if plan.is_rate else "SUM"
    before, rows = first + periods + 1, range(_TOTALS + 1, _TOTALS + 1 + series)
    plain, grey = {"num_format": plan.number_format}, {"num_format": plan.number_format, "font_color": "#616e7c"}
    header, right = book.add_format(_HEADER), book.add_format(_HEADER | {"align": "right"})
    page.write_string(0, first, "Forecast: edit these, and the totals follow", book.add_format({"bold": True}))
    page.write_string(
        0, before, "What happened a year earlier" * bool(plan.earlier_periods), book.add_format({"bold": True})
    )
    limited = f", {plan.compared} periods" * (0 < plan.compared < periods)
    titles = [*plan.keys, "Mean" if plan.is_rate else "Total", f"A year earlier{limited}", f"Change{limited}"]
    for place, title in enumerate([*titles, *plan.periods, "", *plan.earlier_periods]):
        page.write_string(1, place, str(title), header if place < names else right)

    def combined(values: np.ndarray) -> float:
        known = values[np.isfinite(values)]
        return float(known.sum() / max(1, len(known) if plan.is_rate else 1))

    def totals(row: int, top: int, bottom: int, styles: Sequence[Any]) -> None:
        """Each formula comes with its value, for readers that do not compute."""
        own, count = slice(top - rows[0], bottom - rows[0] + 1), plan.compared
        whole = f"={function}({xl_range(top, first, bottom, first + periods - 1)})"
        page.write_formula(row, names, whole, styles[0], combined(plan.forecasts[own]))
        if count:
            old, new, cell = (
                combined(plan.earlier[own, :count]),
                combined(plan.forecasts[own, :count]),
                xl_rowcol_to_cell(row, names + 1),
            )
            earlier, ahead = (
                f"{function}({xl_range(top, start, bottom, start + count - 1)})" for start in (before, first)
            )
            page.write_formula(row, names + 1, f"=IFERROR({earlier},0)", styles[1], old)
            page.write_formula(
                row,
                names + 2,
                f'=IF({cell}=0,"",({ahead}-{cell})/ABS({cell}))',
                styles[2],
                (new - old) / abs(old) if old else "",
            )

    looks = (plain | {"bold": True}, grey, {"num_format": _CHANGE}, plain)
    usual, topmost = ([book.add_format(look | more) for look in looks] for more in ({}, {"bold": True, "bottom": 1}))
    for place in range(names):
        page.write_string(_TOTALS, place, "" if place else "All", topmost[0])
    totals(_TOTALS, rows[0], rows[-1], topmost)
    grids = (first, plan.forecasts, 3), (before, plan.earlier, 1)
    for start, values, kind in grids:
        for place, column in enumerate(values.T, start):
            if np.isfinite(column).any():
                formula = f"={function}({xl_range(rows[0], place, rows[-1], place)})"
                page.write_formula(_TOTALS, place, formula, topmost[kind], combined(column))
    for index, (row, key) in enumerate(zip(rows, plan.keys.itertuples(index=False), strict=True)):
        for place, label in enumerate(key):
            page.write_string(row, place, str(label))
        totals(row, row, row, usual)
        for start, values, kind in grids:
            for place, value in enumerate(values[index].tolist(), start):
                if math.isfinite(value):
                    page.write_number(row, place, value, usual[kind])

    for place, (name, column) in enumerate(plan.keys.items()):
        page.set_column(place, place, min(40, 2 + max(width_of(str(cell)) for cell in (name, *column[:1000]))))
    digits = len(f"{np.nansum(np.abs(plan.forecasts)):,.0f}") + len(plan.number_format) - len("#,##0")
    page.set_column(names, before + len(plan.earlier_periods), 2 + max(digits, *map(len, plan.periods), 8))
    page.set_column(before - 1, before - 1, 2)
    page.freeze_panes(_TOTALS + 1, first)
    page.set_landscape()
    page.set_paper(_A4)
    page.repeat_rows(0, 1)
    page.repeat_columns(0, names - 1)
    page.print_area(0, 0, rows[-1], first + periods - 1)
    page.fit_to_pages(-(-periods // _MOST_PERIODS_ON_A_PAGE), 0)


def width_of(text: str) -> int:
    """Chinese characters take two places."""
    return len(text) + sum(ord(character) > 0x2E80 for character in text)
