"""Columns that look like drivers and are not: identifiers, parts of the date, and the target in another form."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.series.time.values import axis_values
from iigatorch.tables.columns import folded, names_an_identifier
from iigatorch.tables.frames import holds_times
from iigatorch.tables.writing.calendar_names import month_number

_DOCUMENT = re.compile(r"(order|invoice|receipt|transaction|ticket)([\s_-]?(number|num|code))?", re.IGNORECASE)
_REVENUE = re.compile(r"revenue|turnover|umsatz|sales|amount|销售额|金额|收入", re.IGNORECASE)
_SEASONS = {"winter", "spring", "summer", "autumn", "fall", "春", "夏", "秋", "冬", "春季", "夏季", "秋季", "冬季"}
# A column restates the target if what it leaves of the target's changes is under this share of them.
_UNEXPLAINED = 0.02
# One that is named like revenue needs only to move with the target this closely, since prices vary.
_REVENUE_CORRELATION = 0.9
# Pairs of columns are tried among this many.
_MOST_PAIRED = 20
_FEWEST_CHANGES = 6

DATE_PARTS = ("hour", "weekday", "quarter", "month", "day", "week", "year", "position")


def is_identifier(column: pd.Series) -> bool:
    """By its name, or as text that is new in nearly every row."""
    name, sample = str(column.name), column[:2000].dropna()
    # Whole numbers are held as floats where some are blank.
    is_whole = column.dtype.kind == "f" and column.hasnans and not (sample % 1).any()
    if not (column.dtype.kind in "iuO" or is_whole) or not len(sample):
        return False
    is_distinct = sample.nunique() > 0.9 * len(sample) and len(sample) >= 10
    if column.dtype.kind == "O" and is_distinct and all(isinstance(cell, str) for cell in sample):
        return True
    return names_an_identifier(name) or (names_a_document(name) and sample.nunique() > 2)


def names_a_document(name: object) -> bool:
    return bool(_DOCUMENT.fullmatch(str(name)))


def date_part(part: str, times: pd.Index, positions: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"] | None:
    """One of DATE_PARTS, or None where the times do not have it. `positions` counts periods."""
    if part == "position":
        return positions
    if times.dtype.kind in "iuf":
        return None
    moments = pd.DatetimeIndex(axis_values(times))
    if part == "week":
        return moments.isocalendar()["week"].to_numpy(float)
    return getattr(moments, "day_of_week" if part == "weekday" else part).to_numpy(float)


def part_behind(column: pd.Series, parts: dict[str, np.ndarray], owners: Int[np.ndarray, " rows"]) -> str | None:
    """The part of the date from which the column follows, if any. The rows are in order within each series."""
    if column.hasnans or holds_times(column) or column.nunique() < 2:
        return None
    numbers = column.to_numpy(float) if column.dtype.kind in "iuf" else None
    if numbers is None and "month" in parts:
        words = [folded(cell) for cell in column.unique()]
        if all(month_number(word) or word in _SEASONS for word in words):
            return "month"
    is_same_series = np.diff(owners) == 0
    for part, values in parts.items():
        if numbers is not None and (numbers == values).all() and part != "position":
            return part
        if part == "position" and numbers is not None and is_same_series.sum() >= _FEWEST_CHANGES:
            steps = np.diff(numbers)[is_same_series]
            if (steps == 1).all() or (steps == np.diff(values)[is_same_series]).all():
                return part
        elif part not in ("year", "position") and _is_function_of(pd.factorize(column)[0], values, parts["position"]):
            return part
    return None


def _is_function_of(codes: np.ndarray, part: np.ndarray, positions: np.ndarray) -> bool:
    """Each value must also have come back in separate stretches of time, or a single promotion would pass."""
    table = pd.DataFrame({"code": codes, "part": part, "position": positions})
    if (table.groupby("part")["code"].nunique() > 1).any():
        return False
    ordered = table.drop_duplicates("position").sort_values("position")
    stretches = ordered[ordered["part"].diff() != 0]
    return (
        bool(stretches.groupby(["code", "part"]).size().groupby("code").max().min() > 1)
        and len(stretches) >= 2 * stretches["part"].nunique()
    )


def restating(table: pd.DataFrame, target: Any, names: Sequence[Any], owners: Int[np.ndarray, " rows"]) -> list[Any]:
    """The columns that are the target at a fixed rate, or its product, ratio, sum or difference with another."""
    numeric = [name for name in names if table[name].dtype.kind in "iuf"]
    found: list[Any] = []
    for in_logs in (True, False):
        changes = {name: _changes(table[name], owners, in_logs) for name in (target, *numeric)}
        own = changes.pop(target)
        closeness = {name: _correlation(own, change) for name, change in changes.items()}
        for name, change in changes.items():
            is_revenue = _REVENUE.search(str(name)) and closeness[name] > _REVENUE_CORRELATION and in_logs
            if _explains(change, own) or (is_revenue and _is_multiple(change, own)):
                found.append(name)
        for first, second in combinations([name for name in numeric[:_MOST_PAIRED] if name not in found], 2):
            a, b = changes[first], changes[second]
            if any(_explains(combined, own) for combined in (a + b, a - b, b - a)):
                found.append(max(first, second, key=closeness.__getitem__))
    return list(dict.fromkeys(found))


def _changes(column: pd.Series, owners: np.ndarray, in_logs: bool) -> Float[np.ndarray, " changes"]:
    values = column.to_numpy(float, na_value=np.nan)
    values = np.where(np.isfinite(values) & ((values > 0) | (not in_logs)), values, np.nan)
    return np.diff(np.log(values) if in_logs else values)[np.diff(owners) == 0]


def _explains(change: np.ndarray, own: np.ndarray) -> bool:
    """In four of five periods, which allows for a price that changes now and then. A shared trend is not enough."""
    known = np.isfinite(change) & np.isfinite(own) & (own != 0)
    if known.sum() < _FEWEST_CHANGES:
        return False
    size = np.median(np.abs(own[known] - np.median(own[known])))
    return bool(np.quantile(np.abs(change - own)[known], 0.8) < _UNEXPLAINED * size)


def _is_multiple(change: np.ndarray, own: np.ndarray) -> bool:
    """Whether it moves by about the same percentage."""
    known = np.isfinite(change) & np.isfinite(own)
    return bool(0.8 < change[known].std() / own[known].std() < 1.25)


def _correlation(own: np.ndarray, change: np.ndarray) -> float:
    known = np.isfinite(change) & np.isfinite(own)
    pair = np.stack([own[known], change[known]])
    if known.sum() < _FEWEST_CHANGES or not (spread := np.ptp(pair, axis=1, keepdims=True)).all():
        return 0.0
    # In their own units, the squares could overflow or vanish.
    return abs(float(np.corrcoef(pair / spread)[0, 1]))
