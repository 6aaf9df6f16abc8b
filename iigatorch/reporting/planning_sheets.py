"""The two sheets that are for people: a summary that prints on one page, and a grid to correct the forecast in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

SUMMARY, PLAN = "Summary", "Plan"
ALL, TOTAL, MEAN = "All", "Total", "Mean"
"""The plan is read back by these words."""
_HEADER = {"bold": True, "bg_color": "#e8ecf0", "bottom": 1, "text_wrap": True, "valign": "bottom"}
CHANGE = "+0.0%;-0.0%;0.0%"
# The summary's columns, the characters that fill a line across them, and a line's height in points.
_WIDTHS, _LINE_LENGTH, _LINE_HEIGHT = (30, 13, 13, 13, 14, 10, 13, 14), 120, 15
_CHART_ROWS, _MOST_DOUBTS = 17, 5
_A4 = 9
# The row of the plan's totals, counted from 0, and the most periods that are shrunk to the width of one page.
_TOTALS, _MOST_PERIODS_ON_A_PAGE = 2, 14


@dataclass(frozen=True)
class Summary:
    title: str
    answer: str
    doubts: Sequence[str]
    tables: Sequence[tuple[pd.DataFrame, Sequence[str]]]
    """Each has a column of names and up to seven of numbers, with their formats."""


@dataclass(frozen=True)
class PlanGrid:
    keys: pd.DataFrame
    """The series' names, with at least one column."""
    periods: Sequence[str]
    forecasts: Float[np.ndarray, "series periods"]
    are_edited: Bool[np.ndarray, "series periods"]
    earlier_periods: Sequence[str]
    earlier: Float[np.ndarray, "series earlier_periods"]
    compared: int
    """So many of the first periods have a total a year earlier. Values are NaN where a series has none."""
    is_rate: bool
    number_format: str
    outline: Sequence[int] = ()
    """The key columns whose groups get subtotals, the outermost first."""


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
    for table, formats in summary.tables:
        for place, title in enumerate(table.columns):
            page.write_string(row, place, title, book.add_format(_HEADER | {"align": "right" if place else "left"}))
        styles = [book.add_format({"num_format": form}) for form in formats]
        for line, (name, *numbers) in enumerate(table.itertuples(index=False), row + 1):
            page.write_string(line, 0, name)
            for place, (value, style) in enumerate(zip(numbers, styles, strict=True), 1):
                if math.isfinite(value):
                    page.write_number(line, place, value, style)
        row += len(table) + 2
    page.write_string(
        row, 0, f"To correct the forecast, type over it in the sheet {PLAN}. The next run takes that over."
    )
    page.ignore_errors({"number_stored_as_text": f"A1:A{row}"})
    page.hide_gridlines(2)
    page.set_paper(_A4)
    page.print_area(0, 0, row, last)
    page.fit_to_pages(1, 1)
    page.activate()


class _Line(NamedTuple):
    """Of the plan."""

    labels: Sequence[object]
    series: slice
    """Those that it sums, in the plan's order."""
    below: int
    """The lines that belong to it. 0 for a single series."""
    depth: int


def _lines(keys: pd.DataFrame, outline: Sequence[int], first: int = 0, depth: int = 1) -> list[_Line]:
    """Each group's subtotal, and then its members. The keys are sorted."""
    if len(outline) < depth:
        rows = enumerate(keys.itertuples(index=False), first)
        return [_Line(key, slice(place, place + 1), 0, depth) for place, key in rows]
    found = []
    for _, members in keys.groupby(keys.iloc[:, outline[depth - 1]].astype(str).to_numpy(), sort=False):
        inner = _lines(members, outline, first, depth + 1)
        labels = [
            (cell if cell != "" else "(none)") if place in outline[:depth] else ""
            for place, cell in enumerate(members.iloc[0])
        ]
        labels[labels.index("")] = ALL
        found += [_Line(labels, slice(first, first + len(members)), len(inner), depth), *inner]
        first += len(members)
    return found


def _sorted(plan: PlanGrid) -> PlanGrid:
    """By its groups, and then by name. Numbers go by their size."""
    if not plan.outline:
        return plan
    columns = dict.fromkeys([*plan.outline, *range(plan.keys.shape[1])])
    cells = plan.keys.iloc[:, list(columns)].astype(str).to_numpy(object)
    keys = [[(int(cell) if cell.isdecimal() else np.inf, cell.casefold(), cell) for cell in key] for key in cells]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    grids = {name: getattr(plan, name)[order] for name in ("forecasts", "are_edited", "earlier")}
    return replace(plan, keys=plan.keys.iloc[order], **grids)


def add_plan(book: Any, plan: PlanGrid) -> None:
    """Names, then three formulas, then the forecasts, and after a gap last year's values. Rows are written in order."""
    from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

    plan = _sorted(plan)
    page, (series, periods), names = book.add_worksheet(PLAN), plan.forecasts.shape, plan.keys.shape[1]
    lines = _lines(plan.keys, plan.outline)
    lines.insert(0, _Line([ALL, *[""] * (names - 1)], slice(series), len(lines), 0))
    first, before = names + 3, names + 4 + periods
    plain, grey = {"num_format": plan.number_format}, {"num_format": plan.number_format, "font_color": "#616e7c"}
    header, right = book.add_format(_HEADER), book.add_format(_HEADER | {"align": "right"})
    page.write_string(0, first, "Forecast: edit these, and the totals follow", book.add_format({"bold": True}))
    page.write_string(
        0, before, "What happened a year earlier" * bool(plan.earlier_periods), book.add_format({"bold": True})
    )
    limited = f", {plan.compared} periods" * (0 < plan.compared < periods)
    titles = [*plan.keys, MEAN if plan.is_rate else TOTAL, f"A year earlier{limited}", f"Change{limited}"]
    for place, title in enumerate([*titles, *plan.periods, "", *plan.earlier_periods]):
        page.write_string(1, place, str(title), header if place < names else right)

    def combined(values: np.ndarray) -> float:
        known = values[np.isfinite(values)]
        return float(known.sum() / max(1, len(known) if plan.is_rate else 1))

    def formula(row: int, line: _Line, column: int, columns: int = 1) -> str:
        """SUBTOTAL leaves out the subtotals within its range."""
        cells = xl_range(row + (line.below > 0), column, row + line.below, column + columns - 1)
        if plan.outline and line.below:
            return f"SUBTOTAL({1 if plan.is_rate else 9},{cells})"
        return f"{'AVERAGE' if plan.is_rate else 'SUM'}({cells})"

    looks: list[dict[str, Any]] = [plain | {"bold": True}, grey, {"num_format": CHANGE}, plain, {}]
    single, summed = ([book.add_format(look | more) for look in looks] for more in ({}, {"bold": True, "bottom": 1}))
    edited = book.add_format(plain | {"bg_color": "#fff2cc"})
    page.outline_settings(True, False)
    for row, line in enumerate(lines, _TOTALS):
        styles, count = summed if line.below else single, plan.compared
        if plan.outline and line.depth > 1:
            page.set_row(row, None, None, {"level": line.depth - 1})
        for place, label in enumerate(line.labels):
            page.write_string(row, place, str(label), styles[4])
        # Each formula comes with its value, for readers that do not compute.
        forecasts, earlier = plan.forecasts[line.series], plan.earlier[line.series]
        page.write_formula(row, names, f"={formula(row, line, first, periods)}", styles[0], combined(forecasts))
        if count:
            old, new, cell = (
                combined(earlier[:, :count]),
                combined(forecasts[:, :count]),
                xl_rowcol_to_cell(row, names + 1),
            )
            change = f'=IF({cell}=0,"",({formula(row, line, first, count)}-{cell})/ABS({cell}))'
            page.write_formula(row, names + 1, f"=IFERROR({formula(row, line, before, count)},0)", styles[1], old)
            page.write_formula(row, names + 2, change, styles[2], (new - old) / abs(old) if old else "")
        for start, values, style in ((first, forecasts, styles[3]), (before, earlier, styles[1])):
            if line.below:
                for place in np.flatnonzero(np.isfinite(values).any(axis=0)).tolist():
                    text = f"={formula(row, line, start + place)}"
                    page.write_formula(row, start + place, text, style, combined(values[:, place]))
            else:
                for place, value in enumerate(values[0].tolist(), start):
                    if math.isfinite(value):
                        page.write_number(row, place, value, style)
        for place in np.flatnonzero(plan.are_edited[line.series.start]).tolist() if not line.below else ():
            page.write_number(row, first + place, forecasts[0, place], edited)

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
    page.print_area(0, 0, _TOTALS + len(lines) - 1, first + periods - 1)
    page.fit_to_pages(-(-periods // _MOST_PERIODS_ON_A_PAGE), 0)


def width_of(text: str) -> int:
    """Chinese characters take two places."""
    return len(text) + sum(ord(character) > 0x2E80 for character in text)
