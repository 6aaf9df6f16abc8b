"""A sliding window: a column's own earlier values as drivers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import InputError, listing
from iigatorch.series.keys import factorised
from iigatorch.series.time.inference import infer_calendar
from iigatorch.series.time.values import as_time
from iigatorch.tables.columns import find_column, matching_columns
from iigatorch.tables.frames import as_target

Window = Int[np.ndarray, "rows lags"]
# Exchanges close for up to six trading days at the Chinese New Year.
_LONGEST_CLOSURE_WEEKS = 1.5


def lag_names(target: str, count: int) -> list[str]:
    return [f"{target} (t-{lag})" for lag in range(1, count + 1)]


def earlier_rows(frame: pd.DataFrame, time: str | None, series: str | None, count: int) -> Window:
    """The position of the row 1, 2, … periods before each, or −1. Without times, a row of the file is a period.

    A series that closes every week closes on holidays too. So there, a few periods without a row are no gap.
    """
    owners = factorised(frame[[series] if series else []])[0]
    if time is None:
        places = frame.index.to_numpy() if not series else pd.Series(owners).groupby(owners).cumcount().to_numpy()
    else:
        times = as_time(frame[time])
        calendar = infer_calendar(times, owners)
        places = calendar.positions(ordinals := calendar.ordinals(times), ordinals.min())
        if calendar.open_slots:
            places = _without_closures(places, owners, _LONGEST_CLOSURE_WEEKS * calendar.periods_per_week)
    periods = pd.MultiIndex.from_arrays([owners, places])
    if periods.has_duplicates:
        raise InputError(
            f"A window needs one row for each period. These repeat one: {listing(frame.index[periods.duplicated()])}."
        )
    return np.column_stack(
        [periods.get_indexer(pd.MultiIndex.from_arrays([owners, places - lag])) for lag in range(1, count + 1)]
    )


def _without_closures(
    places: Int[np.ndarray, " rows"], owners: Int[np.ndarray, " rows"], longest: float
) -> Int[np.ndarray, " rows"]:
    order = np.lexsort([places, owners])
    steps = np.diff(places[order], prepend=0)
    renumbered = np.empty_like(places)
    renumbered[order] = np.where((steps > 1) & (steps - 1 <= longest), 1, steps).cumsum()
    return renumbered


def with_lags(frame: pd.DataFrame, targets: Sequence[str], window: Window) -> pd.DataFrame:
    """NaN where the earlier period has no row or no value."""
    parts = [
        pd.DataFrame(
            np.r_[as_target(frame[find_column(name, frame.columns)]), np.nan][window],
            frame.index,
            lag_names(name, window.shape[1]),
        )
        for name in targets
    ]
    return pd.concat([frame, *parts], axis=1)


def lacking_lags(drivers: Sequence[str], targets: Sequence[str], columns: Sequence[object]) -> int:
    """The longest lag among a model's drivers that these columns lack, or 0."""
    lags = [
        int(digits)
        for name in drivers
        for target in targets
        if (digits := name.removeprefix(f"{target} (t-").removesuffix(")")).isdecimal()
        and name == f"{target} (t-{digits})"
        and not matching_columns(name, columns)
    ]
    return max(lags, default=0)
