"""Series that are the sum of others, such as "All stores", which a total would count twice."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, combinations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.rules import BottomLevelRules
from iigatorch.series.keys import Key, label_of
from iigatorch.tables.totals import names_a_sum

_WORD = re.compile(r"[^\W_]+")
_FIRST_NEIGHBOURS = 16


def is_named_as_total(key: Key) -> bool:
    return names_a_sum(label_of(key))


def subtotals(
    values: Float[np.ndarray, "series periods"],
    keys: Sequence[Key],
    is_named: Bool[np.ndarray, " series"],
    rules: BottomLevelRules,
) -> dict[int, Int[np.ndarray, " parts"]]:
    """Each with its parts. Tries all others, those that share some keys, those whose names add words to its own, and
    the rows just above or below.

    The smallest go first, so that a grand total is compared with its parts and not with their subtotals too.
    """
    filled = np.nan_to_num(values)
    candidates, found = _Candidates(filled.sum(axis=1), keys), {}
    for index in np.argsort(np.abs(candidates.sizes), kind="stable").tolist():
        if not is_named[index] and len(np.unique(filled[index][filled[index] != 0])) < rules.fewest_values:
            continue
        tolerance = (rules.unlisted if is_named[index] else rules.rounding) * np.abs(filled[index]).sum()
        lead = None if is_named[index] else rules.lead_of_a_sum
        candidates.count(index, False)
        ways = (candidates.sharing_keys, candidates.named_after, candidates.adjoining)
        for parts in chain.from_iterable(way(index, tolerance) for way in ways):
            if _is_sum(values[index], values[parts], tolerance, lead):
                found[index] = parts
                break
        else:
            candidates.count(index, True)
    return found


class _Candidates:
    """Sets of parts whose whole histories add up to a series' own. Finding them seldom looks at all the series."""

    def __init__(self, sizes: Float[np.ndarray, " series"], keys: Sequence[Key]) -> None:
        self.sizes, self.is_part = sizes, np.ones(len(sizes), dtype=bool)
        levels = range(len(keys[0]))
        self._groups = [
            pd.factorize(pd.Series([tuple(key[level] for level in shared) for key in keys]))[0]
            for count in levels
            for shared in combinations(levels, count)
        ]
        self._sums = [np.bincount(group, sizes) for group in self._groups]
        self._words = [set(_WORD.findall(label_of(key).casefold())) for key in keys]
        self._most_words, self._by_word = max(map(len, self._words)), defaultdict[str, set[int]](set)
        for index, words in enumerate(self._words):
            for word in words:
                self._by_word[word].add(index)
        self._most_negative = sizes.clip(max=0).sum()

    def count(self, index: int, is_part: bool) -> None:
        self.is_part[index] = is_part
        for group, sums in zip(self._groups, self._sums, strict=True):
            sums[group[index]] += self.sizes[index] if is_part else -self.sizes[index]

    def sharing_keys(self, index: int, tolerance: float) -> Iterator[Int[np.ndarray, " parts"]]:
        for group, sums in zip(self._groups, self._sums, strict=True):
            if abs(sums[group[index]] - self.sizes[index]) <= tolerance:
                yield np.flatnonzero(self.is_part & (group == group[index]))

    def named_after(self, index: int, tolerance: float) -> Iterator[Int[np.ndarray, " parts"]]:
        """As "north-tea" and "north-coffee" are after "north"."""
        if 0 < len(words := self._words[index]) < self._most_words:
            parts = np.array(sorted(set.intersection(*sorted(map(self._by_word.__getitem__, words), key=len))))
            parts = parts[self.is_part[parts]]
            if abs(self.sizes[parts].sum() - self.sizes[index]) <= tolerance:
                yield parts

    def adjoining(self, index: int, tolerance: float) -> Iterator[Int[np.ndarray, " parts"]]:
        """The rows just above, and those just below."""
        size, largest = self.sizes[index], self.sizes[index] + tolerance - self._most_negative
        for side in (range(index - 1, -1, -1), range(index + 1, len(self.sizes))):
            rows = _FIRST_NEIGHBOURS
            while True:
                parts = np.array(side[:rows], dtype=int)
                parts = parts[self.is_part[parts]]
                if rows >= len(side) or self.sizes[parts].sum() > largest:
                    break
                rows *= 4
            misses = np.abs(self.sizes[parts].cumsum() - size)
            if len(parts) and misses.min() <= tolerance:
                yield parts[: misses.argmin() + 1]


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
