"""Totals and notes below a table. A row that is shaped like the others is data, whatever its label says."""

import math
import re

import pandas as pd

from iigatorch.tables.totals import ROUNDING, is_total
from iigatorch.tables.writing.cells import Cell, Row, is_value, is_word, rows_of
from iigatorch.tables.writing.numbers import parse_number

_NOTE = re.compile(r"[*#†]|(data )?sources?\b|notes?\b|quelle\b|注|备注|说明|(数据|资料)?来源", re.I)
_SAMPLE_ROWS = 100


def is_footer(table: pd.DataFrame, valued: set[int]) -> bool:
    """Of its last row. `valued` has the places of the columns of numbers and times."""
    body, (row,) = table.iloc[:-1], rows_of(table.iloc[-1:])
    is_filled = body.iloc[:_SAMPLE_ROWS].notna().to_numpy()
    usual = is_filled.sum(axis=1).max()
    place, label = next((place, cell) for place, cell in enumerate(row.cells) if cell != "")
    if not isinstance(label, str) or not is_word(label):
        return (
            row.cell(int(is_filled[0].argmax())) == ""
            and len(body) > 2
            and _adds_up(row, body, valued, all_columns=True)
        )
    has_values = any(map(is_value, row.filled))
    if place in valued:
        if is_total(label) or _NOTE.match(label):
            return True
        return not has_values and (" " in label or len(row.filled) == 1 < usual)
    # A label that the column has used before is a category, such as a firm called Total.
    if (body[place] == label).any():
        return False
    if is_total(label):
        return len(row.filled) < usual or _adds_up(row, body, valued, all_columns=False)
    if len(row.filled) >= usual:
        return False
    is_note = bool(_NOTE.match(label))
    return (is_note and bool({":", "："} & set(label))) or (not has_values and (is_note or len(row.filled) == 1))


def _adds_up(row: Row, body: pd.DataFrame, valued: set[int], all_columns: bool) -> bool:
    """Whether its numbers are the sums or the means of their columns: all of them, or at least half."""
    found = []
    for place in valued:
        if own := _number(row.cell(place)):
            cells = body[place].dropna()
            above = cells if cells.dtype.kind in "if" else cells.map(_number).astype(float)
            is_near = (math.isclose(own, other, rel_tol=ROUNDING) for other in (above.sum(), above.mean()))
            found.append(above.count() > 1 and any(is_near))
    return any(found) and (all(found) if all_columns else 2 * sum(found) >= len(found))


def _number(cell: Cell) -> float | None:
    if not isinstance(cell, str):
        return cell
    parsed = parse_number(cell)
    return None if parsed is None else parsed.comma if math.isnan(parsed.point) else parsed.point
