"""Wide sheets, which have times across the top, as tables with one row for each time."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError, note, quoted, suggestion, warn
from iigatorch.series.request import Request
from iigatorch.series.rows.account import LEFT_OUT, USED, Account, Fate
from iigatorch.series.rows.total_rows import adding_up
from iigatorch.series.time.fiscal_years import FISCAL_NAME, require_start
from iigatorch.series.time.values import as_time
from iigatorch.tables.columns import as_names, find_column, folded, named_among, unused_name
from iigatorch.tables.frames import UNITS, as_labels, as_numbers
from iigatorch.tables.grid.time_headers import FEWEST_TIMES, kind_of_time, part_of_a_year
from iigatorch.tables.totals import mentions_a_total
from iigatorch.tables.typed.sheet import Sheet

# So many columns of numbers, or this share of them, may describe the rows.
_FEW_COLUMNS, _FEW_SHARE = 4, 0.2
_NUMBERED, _FEWEST_NUMBERED = re.compile(r"(?:w|wk|week|kw|period|month|d|day)[ _]?(\d+)", re.IGNORECASE), 12


def time_names(columns: Sequence[Hashable], request: Request) -> list[Hashable]:
    """The columns that are times, if the table is a wide sheet; otherwise none. Of several kinds, the commonest."""
    if named_among([*as_names(request.target), *as_names(request.time)], columns):
        return []
    by_kind = defaultdict(list)
    for name in columns:
        part = part_of_a_year(name)
        by_kind[part[0] if part else kind_of_time(name)].append(name)
    by_kind.pop(None, None)
    found = max(by_kind.values(), key=len, default=[])
    numbered = [name for name in columns if _NUMBERED.fullmatch(str(name))]
    return found if len(found) >= FEWEST_TIMES else numbered * (len(numbered) >= _FEWEST_NUMBERED)


def lengthened(sheet: Sheet, request: Request, columns: list[Hashable]) -> tuple[Sheet, pd.DataFrame, Request, Account]:
    """Each row is a series, unless the target names a row: then rows are indicators, and become columns.

    `columns` are its `time_names`.
    """
    others = [name for name in sheet.names if name not in columns]
    series = [find_column(name, others, request.source) for name in as_names(request.series)]
    # Statistics offices leave whole rows empty, and planners use such rows as headings.
    values = _numbers(sheet, columns)
    is_empty = np.isnan(values).all(axis=1)
    sheet, values = sheet.without(is_empty, "it has no numbers"), values[~is_empty]
    if not len(sheet):
        raise InputError(f"{request.source} has times across the top, and no numbers below them.")
    table, _ = sheet.forgiving_frame(others)
    times, in_rows = _times(table, columns, request)
    labels = [
        name for name in others if name in series or (name != in_rows and _is_label(table[name], name == others[0]))
    ]
    unused = _unused_columns(sheet, columns, [name for name in others if name not in (*labels, in_rows)], request)
    indicator = _indicator_column(table, [name for name in labels if name not in series], request)
    parts = sheet.grid.parts
    may_repeat = parts is not None or in_rows is not None
    series = series or _identifying(table, [name for name in labels if name != indicator], indicator, may_repeat)
    time = unused_name(str(next(iter(as_names(request.time)), "year" if times.dtype.kind == "i" else "time")), labels)
    rows, values = np.repeat(range(len(table)), len(columns)), values.ravel()
    long = table[list(dict.fromkeys([*series, *named_among(request.country, others)]))].iloc[rows]
    long[time] = times.array
    if parts is not None:
        # Each file or sheet has only its own periods.
        is_own = pd.DataFrame(np.isfinite(values).reshape(len(table), -1)).groupby(parts.codes).transform("any")
        long, rows, values = (own[is_own.to_numpy().ravel()] for own in (long, rows, values))
    if indicator is not None:
        names = as_labels(table[indicator]).to_numpy()[rows]
        long, rows = _by_indicator(long, names, values, rows, request)
        target = find_column(as_names(request.target)[0], long.columns)
        account = Account(sheet, columns, rows, long[target].to_numpy())
        account.add(Fate(USED, "rows of other indicators, which may be drivers"), len(table) - len(np.unique(rows)))
    else:
        target = unused_name(str(request.target or "value"), [*series, time])
        units = set(sheet.frame(columns).attrs.get(UNITS, {}).values())
        long[target], long.attrs = values, {UNITS: {target: units.pop()}} if len(units) == 1 else {}
        note(f"{request.source} has times across the top{'' if in_rows else ', so each row is a series'}.")
        account = Account(sheet, [*columns, *unused], rows, values)
    for name, reason in unused.items():
        account.add(Fate(LEFT_OUT, reason), 0, np.nansum(sheet.numbers(name)))
    target = target if indicator is None else request.target
    return sheet, long, replace(request, target=target, time=time, series=series or None), account


def _numbers(sheet: Sheet, columns: Sequence[Hashable]) -> Float[np.ndarray, "rows columns"]:
    table = sheet.frame(columns)
    return np.column_stack([as_numbers(table[name]) for name in columns])


def _times(table: pd.DataFrame, columns: list[Hashable], request: Request) -> tuple[pd.Series, Hashable | None]:
    """Of each cell, row by row. In a grid of years by months, also the column that holds the other half."""
    header = pd.Series([str(name) for name in columns], name="header")
    if _NUMBERED.fullmatch(header[0]):
        header = header.str.replace(_NUMBERED, r"\1", regex=True)
    lacks_years = part_of_a_year(columns[0]) is not None
    for name, column in table.items():
        cells = as_labels(column).map(str).to_numpy()[:, None]
        years, parts = (cells, header.to_numpy()[None]) if lacks_years else (header.to_numpy()[None], cells)
        if all(kind_of_time(year) == "year" for year in years.flat) and all(map(part_of_a_year, parts.flat)):
            years, parts = (part.ravel() for part in np.broadcast_arrays(years, parts))
            grid = pd.DataFrame({"year": years, "part": parts})
            years, parts = grid["year"].str.extract(r"(\d{4})")[0].astype(int), grid["part"].map(part_of_a_year)
            years -= _are_in_the_year_before(parts, name, request)
            return as_time((years.astype(str) + parts).rename("header")), name
    if lacks_years:
        raise InputError(
            f"{request.source} has {quoted(columns, 3)} across the top, and no year for them. Put each year above "
            "its first month, or in a column of its own."
        )
    return pd.Series(as_time(header, request.day_first).array[np.tile(range(len(header)), len(table))]), None


def _are_in_the_year_before(parts: pd.Series, label: Hashable, request: Request) -> pd.Series:
    """In a grid whose years run from April to March, April to December are. `label` names its other half."""
    order = list(parts.unique())
    is_fiscal = order != sorted(order) and order == sorted(order, key=lambda part: (part < order[0], part))
    if is_fiscal:
        number = int(order[0][1:])
        require_start(3 * number - 2 if order[0].startswith("Q") else number, request.fiscal_start, request.source)
        note("A fiscal year is named after the year in which it ends.")
    elif FISCAL_NAME.search(str(label)) and request.fiscal_start != 1:
        warn(f'"{label}" seems fiscal, and was read as the calendar. Head the columns with months, in their own order.')
    return (parts >= order[0]) & is_fiscal


def _unused_columns(
    sheet: Sheet, times: list[Hashable], others: list[Hashable], request: Request
) -> dict[Hashable, str]:
    """Why each is left out. Too many that are no totals mean that the header was not understood."""
    if not others:
        return {}
    names = [name for name in sheet.names if name in others or name in times]
    unnamed = [name for name in names if not mentions_a_total(name)]
    values = np.nan_to_num(np.array([sheet.numbers(name) for name in unnamed]))
    sums = set(compress(unnamed, adding_up(values, np.array([name in others for name in unnamed]))))
    # A year among its months is their total, even where a blank month keeps it from adding up.
    sums |= {name for name in names[names.index(times[0]) :] if kind_of_time(name) in ("year", "quarter")}
    totals = [name for name in others if name in sums or mentions_a_total(name)]
    unknown = [name for name in others if name not in totals]
    if totals:
        note(f"Left out as totals of other columns: {quoted(totals)}.")
    inside = [name for name in unknown if names.index(times[0]) < names.index(name) < names.index(times[-1])]
    if request.drivers is None and (len(inside) > 1 or len(unknown) > max(_FEW_COLUMNS, _FEW_SHARE * len(names))):
        raise InputError(
            f"{request.source} has times across the top, but not above {len(unknown)} of its {len(names)} columns of "
            f"numbers: {quoted(unknown, 5)}. Write their times as the others are, such as 2021-07. If they hold "
            "something else, set data.drivers=[]."
        )
    if unknown:
        (warn if inside else note)(f"Left out, since they are neither times nor labels: {quoted(unknown)}.")
    return {
        name: "a total of other columns" if name in totals else f'the column "{name}" is no time' for name in others
    }


def _is_label(column: pd.Series, is_first: bool) -> bool:
    """Text; or whole numbers in the first column, such as those of stores."""
    return column.dtype.kind == "O" or (is_first and column.dtype.kind in "iu")


def _indicator_column(table: pd.DataFrame, labels: list[Any], request: Request) -> Any:
    if request.target is None:
        return None
    target = as_names(request.target)[0]
    for name in labels:
        if folded(target) in set(as_labels(table[name]).dropna().map(folded)):
            return name
    # With the series named and no label left over, the target can only be a name for the values.
    if any(table[name].nunique() > 1 for name in labels) and not _is_unique(table, as_names(request.series)):
        known = [label for name in labels for label in as_labels(table[name]).dropna().unique()]
        raise InputError(
            f'{request.source} has times across the top, and no row "{target}". {suggestion(str(target), known)} '
            "To forecast every row, leave data.target out."
        )
    return None


def _is_unique(table: pd.DataFrame, names: list[Any]) -> bool:
    return bool(names) and not table.duplicated([find_column(name, table.columns) for name in names]).any()


def _identifying(table: pd.DataFrame, labels: list[Any], indicator: Any, may_repeat: bool) -> list[Any]:
    """The first labels that tell the rows apart. One that only repeats another, as a code does a name, adds nothing."""
    chosen = [] if indicator is None else [indicator]
    for name in labels:
        if len(table.drop_duplicates([*chosen, name])) > (len(table.drop_duplicates(chosen)) if chosen else 1):
            chosen.append(name)
    found = [name for name in chosen if name != indicator]
    if len(table) > 1 and not chosen and not may_repeat:
        raise InputError("The rows of the wide sheet have no labels. Add a column that names each series.")
    return found


def _by_indicator(
    long: pd.DataFrame, names: np.ndarray, values: np.ndarray, rows: np.ndarray, request: Request
) -> tuple[pd.DataFrame, np.ndarray]:
    """And the sheet's row that holds each row's target."""
    index = pd.MultiIndex.from_arrays([*(long[key] for key in long.columns), names])
    if index.has_duplicates:
        repeated = dict.fromkeys(names[index.duplicated()])
        raise InputError(
            f"{request.source} has more than one row {quoted(repeated)}. Tell them apart with data.series."
        )
    table = pd.Series(values, index).unstack()[list(dict.fromkeys(names))]
    origins = pd.Series(rows, index).unstack()[find_column(as_names(request.target)[0], table.columns)]
    return table.reset_index(), origins.ffill().bfill().to_numpy(int)
