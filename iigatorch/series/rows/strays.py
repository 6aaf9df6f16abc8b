"""Dates far from all the others, such as a placeholder or a mistyped year. Each would add years of zeros."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import InputError, listing, warn
from iigatorch.series.request import Request
from iigatorch.series.time.calendar import DAY
from iigatorch.series.time.values import axis_values, labels

# Strays are at most this share of the rows, or so many in a short table.
_FEW_SHARE, _FEW = 0.02, 3
# They lie beyond a gap that is so many times the longest among the other rows.
_FAR = 10
_MONTH, _YEAR = 31, 366


def stray_rows(times: pd.Series, owners: Int[np.ndarray, " rows"], request: Request) -> Bool[np.ndarray, " rows"]:
    """A side that `since` or `until` has settled is taken as it is."""
    places, counts = _distinct_places(times)
    is_stray = np.zeros(len(times), dtype=bool)
    few, gaps, before = min(max(_FEW, _FEW_SHARE * len(times)), len(times) / 10), np.diff(places), counts.cumsum()[:-1]
    is_early, is_late = before <= few, len(times) - before <= few
    if not (is_inner := ~is_early & ~is_late).any():
        return is_stray
    # A shop that has just reopened has few rows after a gap too. But it has them on many days, and the gap is short.
    is_alone = np.minimum(np.arange(len(gaps)), np.arange(len(gaps))[::-1]) < _FEW
    is_long = (2 * gaps > gaps[is_inner].sum()) | (is_alone & (gaps > _MONTH) & bool(request.frequency))
    is_far = is_long & (gaps > _FAR * gaps[is_inner].max())
    first = places[1:][is_far & is_early & (request.since is None)].max(initial=places[0])
    last = places[:-1][is_far & is_late & (request.until is None)].min(initial=places[-1])
    if (first, last) != (places[0], places[-1]):
        is_stray = (_places(times) < first) | (_places(times) > last)
        # Unless gaps are zeros, a series that lies wholly apart disturbs no other.
        is_stray &= np.isin(owners, owners[~is_stray]) | bool(request.frequency or request.gaps == "zero")
    if is_stray.any():
        found = (
            f"row {row} ({time})" for row, time in zip(times.index[is_stray], labels(times[is_stray]), strict=True)
        )
        keys = " and ".join(["data.since"] * int(first > places[0]) + ["data.until"] * int(last < places[-1]))
        warn(f"Left out, since their times are far from all others: {listing(found, 5)}. To keep them, set {keys}.")
    elif request.frequency and request.gaps is request.since is request.until is None and times.dtype.kind not in "iuf":
        _require_a_history(places, times)
    return is_stray


def _require_a_history(days: np.ndarray, times: pd.Series) -> None:
    """Summing fills every gap with zeros. An off-season is shorter than a year."""
    gaps = np.diff(days)
    if 2 * gaps[gaps > max(_YEAR, _FAR * np.median(gaps))].sum() > np.ptp(days):
        ends = labels(pd.to_datetime(days[gaps.argmax() + np.arange(2)], unit="D"))
        raise InputError(
            f'"{times.name}" has no row between {ends[0]} and {ends[1]}, so most of the history would be invented '
            "zeros. Correct the dates, or choose the periods with data.since or data.until. If nothing was sold "
            "then, set data.gaps=zero."
        )


def _places(times: pd.Series) -> np.ndarray:
    """Whole days, or the numbers themselves."""
    values = axis_values(times)
    return values if values.dtype.kind != "M" else values.astype("datetime64[s]").astype(np.int64) // DAY


def _distinct_places(times: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    counts = pd.Series(_places(times)).value_counts(sort=False).sort_index()
    return counts.index.to_numpy(), counts.to_numpy()
