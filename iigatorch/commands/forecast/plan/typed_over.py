"""Finding the cells that were typed over in a workbook's sheet Plan.

Rows are known by their labels and columns by their headers, so the sheet may have been sorted, filtered or extended.
"""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from iigatorch.commands.forecast.plan.figures import (
    COLUMNS,
    Figures,
    Labels,
    differ,
    label_columns,
    labels_of,
    periods_of,
)
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.forecasting.data.panel import Panel
from iigatorch.reporting.planning_sheets import ALL, MEAN, PLAN, TOTAL
from iigatorch.series.time.values import as_time
from iigatorch.tables.columns import folded
from iigatorch.tables.grid import xlsx
from iigatorch.tables.grid.workbooks import workbook_rows
from iigatorch.tables.writing.cells import Row, as_text

_OUR_FORMULA = re.compile(r"(SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)(\$?[A-Z]+\$?\d+:?|#REF!)+\)")
_NOTE_TITLES = ("note", "notes", "comment", "comments")


def has_a_plan(path: str) -> bool:
    """Whether it is a forecast's workbook, and not a table of figures."""
    faults = (OSError, zipfile.BadZipFile, KeyError, ParseError)
    with contextlib.suppress(*faults), zipfile.ZipFile(Path(path).expanduser()) as book:
        return {PLAN, "Forecasts"} <= set(xlsx.sheet_names(book))
    return False


def read_workbook(path: Path, panel: Panel) -> list[Figures]:
    """The figures that it was written with, and then those that were typed in. It needs no other file."""
    header, *rows = _rows(path.read_bytes(), "Forecasts", str(path))
    table = pd.DataFrame([row.cells for row in rows], columns=header.cells).replace("", np.nan).infer_objects()
    if "forecast" not in table:
        raise InputError(f'The sheet Forecasts of {path} has lost its column "forecast".')
    periods = periods_of(panel.time.read(table, source=f"The sheet Forecasts of {path}"), panel, str(path))
    written = as_written(table, periods, panel)
    carried = written[differ(written["plan"].to_numpy(), written["forecast"].to_numpy())].assign(note="")
    return [Figures(str(path), carried[COLUMNS]), typed_over(path, panel, written)]


def as_written(table: pd.DataFrame, periods: np.ndarray, panel: Panel) -> pd.DataFrame:
    """`labels`, `period`, `forecast` and `plan`, from a table like forecast.csv. An hour that comes twice is summed."""
    columns = {header: name for header, name in label_columns(panel, table).items() if name in panel.series_names}
    rows = pd.DataFrame({
        "labels": pd.Series([tuple(sorted(own)) for own in labels_of(table, columns)], dtype=object),
        "period": periods,
        "forecast": pd.to_numeric(table["forecast"], errors="coerce").to_numpy(),
        "plan": pd.to_numeric(table.get("plan", table["forecast"]), errors="coerce").to_numpy(),
    })  # fmt: skip
    return rows.groupby(["labels", "period"], as_index=False, sort=False).sum()


def typed_over(path: Path, panel: Panel, written: pd.DataFrame) -> Figures:
    """`written` is what `as_written` gives for that run."""
    sheet = _PlanSheet.read(path, panel, written["period"].min())
    places, distinct = pd.factorize(written["labels"])
    grid = written.assign(place=places).pivot(index="place", columns="period", values="plan")
    place_of = {key: place for place, key in enumerate(distinct)}
    keys = [tuple(pair for pair in labels if pair[0] in panel.series_names) for labels in sheet.labels]
    # An item, or a label of its, may itself be called All.
    is_item = ~sheet.says_all | (np.array([bool(key) and key in place_of for key in keys]) & ~sheet.has_sums)
    groups = [tuple(pair for pair in labels if pair[1] != ALL) for labels in sheet.labels]
    before = grid.reindex([place_of.get(key, -1) for key in keys], columns=sheet.periods).to_numpy(float, copy=True)
    before[~is_item] = np.nan

    values = sheet.values.copy()
    is_typed = is_item[:, None] & sheet.is_free & differ(values, before)
    # With nothing to compare it with, as for a series that ended late, only a round number can have been typed.
    is_typed &= np.isfinite(before) | ((values != 0) & (values == values.round(4)))
    values[~sheet.is_free] = before[~sheet.is_free]
    for row in np.flatnonzero(~is_item & (sheet.is_free.any(axis=1) | np.isfinite(sheet.totals))).tolist():
        members = is_item & np.array([set(groups[row]) <= set(labels) for labels in sheet.labels])
        now, then = (_combined(cells[members], panel.is_rate) for cells in (values, before))
        is_typed[row] = sheet.is_free[row] & np.isfinite(values[row]) & differ(values[row], now)
        is_typed[row] &= differ(values[row], then)
        values[row], before[row] = np.where(is_typed[row], values[row], now), then
    for row in np.flatnonzero(np.isfinite(sheet.totals)).tolist():
        _spread_total(sheet.totals[row], values[row], before[row], is_typed[row], panel.is_rate, sheet.where(row))

    rows, columns = np.nonzero(is_typed)
    found = [
        (keys[row] if is_item[row] else groups[row], sheet.periods[column], values[row, column], sheet.notes[row])
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
    table = pd.DataFrame(found, columns=COLUMNS).astype({"period": int, "plan": float})
    return Figures(str(path), table).checked(panel)


def _combined(cells: np.ndarray, is_rate: bool) -> np.ndarray:
    """Along the first axis, as the sheet's formulas do."""
    return np.nansum(cells, axis=0) / (np.isfinite(cells).sum(axis=0).clip(min=1) if is_rate else 1)


def _spread_total(
    total: float, values: np.ndarray, before: np.ndarray, is_typed: np.ndarray, is_rate: bool, where: str
) -> None:
    """In place, over the periods that were not typed over themselves."""
    if not all(differ(np.array(total), _combined(cells, is_rate)) for cells in (values, before)):
        return
    is_free = np.isfinite(values) & ~is_typed
    rest = total * (np.isfinite(values).sum() if is_rate else 1) - np.nansum(values[is_typed])
    if not is_free.any() or rest < 0 <= total:
        warn(f"The total in {where} was left out, because the periods that were typed in beside it leave no room.")
        return
    weights = np.abs(values[is_free]) if values[is_free].any() else np.ones(is_free.sum())
    values[is_free] += (rest - values[is_free].sum()) * weights / weights.sum()
    is_typed |= is_free


@dataclass(frozen=True)
class _PlanSheet:
    source: str
    numbers: list[int]
    """Of its rows."""
    labels: list[Labels]
    """Sorted by name."""
    says_all: Bool[np.ndarray, " rows"]
    has_sums: Bool[np.ndarray, " rows"]
    """Whether it has the label All, and whether some of its periods still have our formulas."""
    periods: list[int]
    values: Float[np.ndarray, "rows periods"]
    is_free: Bool[np.ndarray, "rows periods"]
    """Whether a cell holds a number, a formula of the user's or nothing."""
    totals: Float[np.ndarray, " rows"]
    """NaN where our formula still stands."""
    notes: list[str]

    @classmethod
    def read(cls, path: Path, panel: Panel, first_period: int) -> "_PlanSheet":
        raw = path.read_bytes()
        rows = _rows(raw, PLAN, str(path))
        header = next((row for row in rows if _is_header(row)), rows[0])
        total = max((place for place, title in enumerate(header.cells) if title in (TOTAL, MEAN)), default=0)
        columns = label_columns(panel, header.cells[:total])
        if not total or not set(panel.series_names) <= set(columns.values()):
            raise InputError(f"The sheet {PLAN} of {path} lacks the header of a forecast with these series columns.")
        periods = dict(_period_columns(header, total, panel, first_period))
        body = [row for row in rows if row is not header and any(row.cells[:total])]
        if not body or not periods:
            raise InputError(f"The sheet {PLAN} of {path} has no forecast left.")
        formulas = xlsx.formulas(zipfile.ZipFile(io.BytesIO(raw)), PLAN)
        ours = {place for place, formula in formulas.items() if _OUR_FORMULA.fullmatch(formula)}

        places, unread = [total, *periods], []
        says_all = np.array([ALL in row.cells[:total] for row in body])
        is_ours = np.array([[(row.number - 1, place) in ours for place in places] for row in body])
        is_ours[~says_all, 1:] = False
        values, is_free = np.full(is_ours.shape, np.nan), ~is_ours
        for line, column in np.argwhere(is_free).tolist():
            if isinstance(cell := body[line].cells[places[column]], float):
                values[line, column] = cell
            elif cell:
                is_free[line, column] = False
                unread.append(f'"{cell}" in row {body[line].number} under {as_text(header.cells[places[column]])}')
        if unread:
            warn(f"Left out of the plan, because the sheet {PLAN} of {path} has no number there: {listing(unread, 5)}.")

        named = sorted((name, header.cells.index(str(title))) for title, name in columns.items())
        texts = [[(name, as_text(row.cells[place])) for name, place in named] for row in body]
        note = next((place for place, title in enumerate(header.cells) if folded(title) in _NOTE_TITLES), None)
        return cls(
            str(path),
            [row.number for row in body],
            [tuple(pair for pair in pairs if pair[1]) for pairs in texts],
            says_all,
            np.count_nonzero(is_ours[:, 1:], axis=1) > 0,
            list(periods.values()),
            values[:, 1:],
            is_free[:, 1:],
            values[:, 0],
            ["" if note is None or note < total else as_text(row.cells[note]) for row in body],
        )

    def where(self, row: int) -> str:
        return f"row {self.numbers[row]} of the sheet {PLAN} of {self.source}"


def _is_header(row: Row) -> bool:
    """A series may be called Total too, but its row has numbers."""
    titles = [cell for cell in row.cells if isinstance(cell, str) and cell]
    return bool({TOTAL, MEAN} & set(titles)) and len(titles) == len(row.filled) and ALL not in titles


def _period_columns(header: Row, total: int, panel: Panel, first_period: int) -> Iterator[tuple[int, int]]:
    """Each one's place and period. Those of the year before are left out."""
    for place, title in list(enumerate(header.cells))[total + 1 :]:
        with contextlib.suppress(InputError):
            (period,) = periods_of(as_time(pd.Series([as_text(title) or None], name="")), panel, "")
            if period >= first_period:
                yield place, int(period)


def _rows(raw: bytes, sheet: str, source: str) -> list[Row]:
    with warnings.catch_warnings(action="ignore"):
        return workbook_rows(raw, sheet, source)[0].popitem()[1]
