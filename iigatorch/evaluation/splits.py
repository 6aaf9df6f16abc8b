"""Which rows are held out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from iigatorch.core.errors import InputError, listing
from iigatorch.series.time.values import as_time, axis_values, labels

Mask = Bool[np.ndarray, " rows"]


def fold(index: int, folds: int, among: Mask, times: pd.Series | None, seed: int) -> Mask:
    """One of so many parts of the rows `among`: a block of times, or without times random rows."""
    order = np.random.default_rng(seed).permutation(len(among)) if times is None else axis_values(times)
    distinct = np.unique(order[among])
    if len(distinct) < folds:
        raise InputError(
            f"folds={folds} needs as many {'rows' if times is None else 'times'}, and there are {len(distinct)}."
        )
    return among & np.isin(order, np.array_split(distinct, folds)[index])


def hold_out(
    key: str,
    wanted: float | Sequence[object],
    among: Mask,
    times: pd.Series | None,
    seed: int,
    day_first: bool | None,
    numbers: pd.Index,
) -> Mask:
    """A share of the rows `among` (the latest, or without times a random one), or those at the listed times.

    Without times, a list holds the rows' `numbers` in their file.
    """
    if not isinstance(wanted, Sequence):
        order = np.random.default_rng(seed).permutation(len(among)) if times is None else axis_values(times)
        distinct = np.unique(order[among])
        count = max(1, round(wanted * len(distinct))) if wanted else 0
        return among & np.isin(order, distinct[max(0, len(distinct) - count) :])
    if not wanted:
        return np.zeros_like(among)
    if times is None:
        listed = pd.to_numeric(pd.Series(list(wanted)), errors="coerce")
        if absent := [row for row, found in zip(wanted, listed.isin(numbers[among]), strict=True) if not found]:
            raise InputError(
                f"{key} lists {listing(absent)}, but no usable row has such a number. They run from {numbers.min()} to "
                f"{numbers.max()}, as in the file. To list times, data.time must name the time column."
            )
        return among & numbers.isin(listed)
    try:
        asked = pd.Index(axis_values(as_time(pd.Series([str(time) for time in wanted], name=key), day_first)))
    except InputError:
        asked = pd.Index(wanted)
    present = pd.Index(axis_values(times))
    if absent := [time for time, found in zip(wanted, asked.isin(present[among]), strict=True) if not found]:
        first, *_, last = labels(times) * 2
        raise InputError(
            f"{key} lists {listing(absent)}, but no usable row has such a time. They run from {first} to {last}."
        )
    return among & present.isin(asked)
