"""People's own figures, and reading them from a table."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import ChoiceNeeded, InputError, listing, quoted
from iigatorch.forecasting.data.future import as_periods
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.totals.spans import longer_periods
from iigatorch.series.time.columns import TimeColumns
from iigatorch.series.time.values import labels
from iigatorch.tables.columns import find_column, folded, matching_columns, named_among, without_guard
from iigatorch.tables.frames import as_labels, as_numbers
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.read import open_table

Labels = tuple[tuple[str, str], ...]
"""Series columns or attributes, each with a label. They stand for all the series that agree with them."""
COLUMNS = ["labels", "period", "plan", "note"]


@dataclass(frozen=True)
class Figures:
    source: str
    rows: pd.DataFrame
    """With the COLUMNS. A period counts from the table's first, and a plan of NaN takes an earlier figure back."""
    were_made_ahead: bool = True
    """Whether they were written beside an earlier forecast, so that those of passed periods can be scored."""

    def checked(self, panel: Panel) -> "Figures":
        rows = self.rows.drop_duplicates(["labels", "period", "plan"])
        if len(twice := rows[rows.duplicated(["labels", "period"])]):
            raise InputError(f"{self.source} has two different figures for {named(panel, twice)}. Keep one.")
        return replace(self, rows=rows)


def named(panel: Panel, rows: pd.DataFrame) -> str:
    times = labels(panel.period_times(rows["period"].to_numpy(int)))
    names = (" / ".join(label for _, label in own) for own in rows["labels"])
    return listing((f'"{name}" in {time}' if name else time for name, time in zip(names, times, strict=True)), 5)


def label_columns(panel: Panel, headers: Iterable[Hashable]) -> dict[Hashable, str]:
    """The headers that are a series column or an attribute, with its name."""
    names = [*panel.items.attributes, *panel.series_names]
    spellings = {folded(name + suffix): name for name in names for suffix in ("", " (input)", " (item)")}
    ours = ("forecast", "plan", "note")
    return {header: spellings[key] for header in headers if (key := folded(header)) in spellings and key not in ours}


def labels_of(table: pd.DataFrame, columns: dict[Hashable, str]) -> list[Labels]:
    """Of each row, without its blanks."""
    texts = [as_labels(table[header]).astype(object).fillna("") for header in columns]
    rows = list(zip(*texts, strict=True)) if columns else [()] * len(table)
    distinct = {
        row: tuple(
            (name, without_guard(text).strip()) for name, text in zip(columns.values(), row, strict=True) if text
        )
        for row in set(rows)
    }
    return [distinct[row] for row in rows]


def periods_of(times: pd.Series, panel: Panel, source: str) -> Int[np.ndarray, " rows"]:
    calendar = panel.calendar
    if isinstance(times.dtype, pd.PeriodDtype):
        span = {"M": "month", "Q": "quarter", "Y": "year"}.get(times.dt.freq.rule_code[0])
        if span in longer_periods(calendar):
            raise InputError(f"{source}: {times.iloc[0]} is a {span}, and each figure is for one {calendar.name}.")
    try:
        return calendar.positions(calendar.ordinals(as_periods(panel, times)), panel.first_ordinal)
    except ChoiceNeeded:
        example = labels(panel.times(0, np.zeros(1)))[0]
        raise InputError(
            f"{source} has times between two periods. Name each as the forecast does: {example}."
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_figures(path: str, panel: Panel, time: TimeColumns, options: ReadOptions, were_made_ahead: bool) -> Figures:
    """A table of series, time, `plan` and `note`. One that has the `forecast` too counts only where the two differ."""
    text = [f"{name}{suffix}" for name in (*panel.series_names, *panel.items.attributes) for suffix in ("", " (input)")]
    sheet = open_table([path], options, [*text, "note"], ["plan"], time.names)
    plan = find_column("plan", sheet.names, sheet.source)
    times = [find_column(name, sheet.names, sheet.source) for name in time.names]
    columns = label_columns(panel, (name for name in sheet.names if name not in times))
    used = [*columns, *times, plan, *named_among(["note", "forecast"], sheet.names)]
    table = sheet.frame(used)
    found = labels_of(table, columns)

    # A misspelt series column would otherwise turn each item's figure into one for them all.
    is_group = np.array([not set(panel.series_names) <= dict(own).keys() for own in found])
    others = [name for name in sheet.names if name not in used and not sheet.is_blank(name)[is_group].all()]
    if others:
        raise InputError(
            f"{sheet.source} does not say which series its figures are for: {quoted(others)} is none of "
            f"{quoted([*panel.series_names, *panel.items.attributes, 'note'])}. Rename that column, or delete it."
        )
    notes = matching_columns("note", table.columns)
    try:
        values = as_numbers(table[plan])
    except InputError as error:
        raise InputError(f"{sheet.source}: {error}") from None
    rows = pd.DataFrame({
        "labels": pd.Series(found, dtype=object),
        "period": periods_of(time.read(table, source=sheet.source), panel, sheet.source),
        "plan": values,
        "note": [without_guard(note) for note in as_labels(table[notes[0]]).astype(object).fillna("")] if notes else "",
    })  # fmt: skip
    for forecast in matching_columns("forecast", table.columns):
        rows = rows[differ(values, sheet.numbers(forecast)) & np.isfinite(values)]
    return Figures(sheet.source, rows, were_made_ahead).checked(panel)


def differ(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By more than the digits that a spreadsheet loses when it saves."""
    return ~np.isclose(values, others, rtol=1e-12, atol=0, equal_nan=True)
