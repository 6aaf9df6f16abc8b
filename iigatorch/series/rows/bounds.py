"""`data.since` and `data.until`: which rows lie in the periods to use."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from iigatorch.core.errors import InputError
from iigatorch.series.request import Request
from iigatorch.series.time import summing
from iigatorch.series.time.values import YEARS, as_time, axis_values, labels


def outside(
    times: pd.Series, request: Request, has_week_codes: bool
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The rows before `since`, and those after `until`. A year, a month or a day stands for the whole of it."""

    def placed(moments: pd.Series) -> np.ndarray:
        return summing.period_numbers(moments, request.frequency) if request.frequency else axis_values(moments)

    def span(key: str) -> np.ndarray:
        # The name says whether 202107 is a week or a month.
        bound = pd.Series([str(getattr(request, key)).strip()], name="week" if has_week_codes else "date")
        return placed(_span(f"data.{key}", bound, times, request.day_first))

    is_early, is_late = np.zeros((2, len(times)), dtype=bool)
    if request.since is not None:
        is_early = placed(times) < span("since")[0]
    if request.until is not None:
        is_late = placed(times) > span("until")[1]
    if (is_early | is_late).all():
        given = (f"data.{key}={value}" for key in ("since", "until") if (value := getattr(request, key)) is not None)
        raise InputError(f"No row is left by {' and '.join(given)}. {_extent(times)}")
    return is_early, is_late


def _span(key: str, bound: pd.Series, times: pd.Series, day_first: bool | None) -> pd.Series:
    """Its first and last moment, as the same kind of time as the table's."""
    text, are_numbers = bound[0], times.dtype.kind in "iuf"
    try:
        time = as_time(bound, day_first)
    except InputError:
        time = pd.Series([np.nan])
    first, is_number = time.iloc[0], time.dtype.kind in "iuf"
    if are_numbers and is_number and not time.hasnans:
        return pd.Series([first, first])
    if are_numbers or (is_number and not (YEARS[0] <= first <= YEARS[1] and first % 1 == 0)):
        raise InputError(f"{key}={text} is not a time like the table's. {_extent(times)}")
    if is_number:
        first = pd.Period(str(first), "Y")
    elif not isinstance(first, pd.Period):
        first = pd.Period(first.tz_localize(None), "s" if ":" in text else "D")
    return pd.Series([first.start_time, first.end_time.floor("s")]).dt.as_unit("us")


def _extent(times: pd.Series) -> str:
    first, last = labels([times.min(), times.max()])
    return f"The times run from {first} to {last}."
