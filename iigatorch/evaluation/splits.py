"""Which rows are held out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import InputError, listing
from iigatorch.series.time.values import as_time, axis_values, labels

Mask = Bool[np.ndarray, " rows"]
Strata = Int[np.ndarray, " rows"] | None
"""Each row's class. Random parts then hold each class in about its share of the whole."""


def fold(index: int, folds: int, among: Mask, times: pd.Series | None, seed: int, strata: Strata = None) -> Mask:
    """One of so many parts of the rows `among`: a block of times, or without times random rows."""
    order = _shuffled(among, seed, strata) if times is None else axis_values(times)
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
    strata: Strata = None,
) -> Mask:
    """A share of the rows `among` (the latest, or without times a random one), or those at the listed times.

    Without times, a list holds the rows' `numbers` in their file.
    """
    if not isinstance(wanted, Sequence):
        order = _shuffled(among, seed, strata) if times is None else axis_values(times)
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


def _shuffled(among: Mask, seed: int, strata: Strata) -> Int[np.ndarray, " rows"]:
    """Each row's place in a random order, over which each class is spread evenly."""
    places = np.random.default_rng(seed).permutation(len(among))
    if strata is None:
        return places
    groups = pd.Series(places).groupby(np.where(among, strata, -1))
    within_class = (groups.rank() - 0.5) / groups.transform("size")
    return np.lexsort([places, within_class]).argsort()
