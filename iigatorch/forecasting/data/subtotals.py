"""Series that are the sum of others, such as "All stores", which a total would count twice."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.rules import LedgerRules
from iigatorch.series.keys import Key, label_of

_NAMED_AS_ONE = re.compile(
    r"\b(all|(sub)?totals?|totale?|sum|summe|gesamt|overall)\b|[合总總小共][计計]|全部|全国|汇总", re.I
)


def is_named_as_total(key: Key) -> bool:
    return bool(_NAMED_AS_ONE.search(label_of(key)))


def subtotals(
    values: Float[np.ndarray, "series periods"],
    keys: Sequence[Key],
    is_named: Bool[np.ndarray, " series"],
    rules: LedgerRules,
) -> Bool[np.ndarray, " series"]:
    """Tries the sum of all others, of those that share some keys, and of the rows just above or below.

    The smallest go first, so that a grand total is compared with its parts and not with their subtotals too.
    """
    filled = np.nan_to_num(values)
    sizes, is_part = filled.sum(axis=1), np.ones(len(values), dtype=bool)
    codes = np.array([pd.factorize(pd.Series(level, dtype=object))[0] for level in zip(*keys, strict=True)])
    for index in np.argsort(np.abs(sizes), kind="stable"):
        if not is_named[index] and len(np.unique(filled[index][filled[index] != 0])) < rules.fewest_values:
            continue
        tolerance = (rules.unlisted if is_named[index] else rules.rounding) * np.abs(filled[index]).sum()
        is_part[index] = False
        is_part[index] = not any(
            _is_sum(values[index], values[parts], tolerance, None if is_named[index] else rules.lead_of_a_sum)
            for parts in _likely_parts(index, is_part, sizes, codes, tolerance)
        )
    return ~is_part


def _likely_parts(
    index: int,
    is_part: Bool[np.ndarray, " series"],
    sizes: Float[np.ndarray, " series"],
    codes: Int[np.ndarray, "levels series"],
    tolerance: float,
) -> Iterator[Int[np.ndarray, " parts"]]:
    """Sets of series whose whole histories add up to this one's."""
    agrees = codes == codes[:, index, None]
    for count in range(len(codes)):
        for levels in combinations(range(len(codes)), count):
            parts = np.flatnonzero(is_part & agrees[list(levels)].all(axis=0))
            if abs(sizes[parts].sum() - sizes[index]) <= tolerance:
                yield parts
    for side in (np.flatnonzero(is_part[:index])[::-1], index + np.flatnonzero(is_part[index:])):
        misses = np.abs(sizes[side].cumsum() - sizes[index])
        if len(side) and misses.min() <= tolerance:
            yield side[: misses.argmin() + 1]


def _is_sum(
    own: Float[np.ndarray, " periods"], parts: Float[np.ndarray, "parts periods"], tolerance: float, lead: float | None
) -> bool:
    """With a `lead`, the sum must fit that many times better than any multiple of its first part does."""
    known = np.isfinite(own) & np.isfinite(parts).all(axis=0)
    own, parts = own[known], parts[:, known]
    parts = parts[parts.any(axis=1)]
    if len(parts) < 2 or np.abs(parts.sum(axis=0) - own).sum() > tolerance * known.mean():
        return False
    multiple = parts[0] * (parts[0] @ own) / (parts[0] @ parts[0])
    misses = np.abs(parts.sum(axis=0) - own).sum() + 1e-9 * np.abs(own).sum()
    return lead is None or bool(misses < np.abs(multiple - own).sum() / lead)
