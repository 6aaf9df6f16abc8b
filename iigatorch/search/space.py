"""Named ranges of whole numbers, real numbers and choices, as genes between 0 and 1."""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iigatorch.core.errors import InputError

Key = tuple[float, ...]
"""A point as numbers, with each choice by its place. Choices themselves need not be hashable."""


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    is_whole: bool
    is_logarithmic: bool = False
    choices: tuple[Any, ...] = ()

    @classmethod
    def of(cls, name: str, given: Any) -> "Range":
        if isinstance(given, list | range) and len(given):
            distinct = {(type(own), repr(own)): own for own in given} if _are_plain(given) else dict(enumerate(given))
            return cls(0, len(distinct) - 1, True, choices=tuple(distinct.values()))
        is_pair = isinstance(given, tuple) and len(given) >= 2 and given[2:] in ((), ("log",))
        if not is_pair or not all(_is_number(end) for end in given[:2]) or given[0] > given[1]:
            raise InputError(f'"{name}" needs (low, high), (low, high, "log") or a list of choices, and not {given!r}.')
        if given[2:] and given[0] <= 0:
            raise InputError(f'"{name}" is logarithmic, so its range must lie above 0.')
        is_whole = all(isinstance(end, numbers.Integral) for end in given[:2])
        return cls(float(given[0]), float(given[1]), is_whole, bool(given[2:]))

    @property
    def count(self) -> float:
        return self.high - self.low + 1 if self.is_whole or self.high == self.low else math.inf

    def number(self, gene: float) -> float:
        """Each whole number gets the stretch that rounds to it."""
        low, high = self.low - self.is_whole / 2, self.high + self.is_whole / 2
        value = low * (high / low) ** gene if self.is_logarithmic else low + gene * (high - low)
        if gene in (0, 1):
            value = high if gene else low
        return min(max(float(round(value)) if self.is_whole else value, self.low), self.high)

    def value(self, number: float) -> Any:
        return self.choices[int(number)] if self.choices else int(number) if self.is_whole else number


@dataclass(frozen=True)
class Space:
    ranges: dict[str, Range]

    @classmethod
    def of(cls, given: Any) -> "Space":
        if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
            raise InputError(f'space must name at least one range, such as {{"width": (2, 40)}}, and not {given!r}.')
        return cls({name: Range.of(name, own) for name, own in given.items()})

    @property
    def count(self) -> float:
        """Of its points."""
        return math.prod(own.count for own in self.ranges.values())

    def key(self, genes: Sequence[float]) -> Key:
        return tuple(own.number(gene) for own, gene in zip(self.ranges.values(), genes, strict=True))

    def point(self, key: Key) -> dict[str, Any]:
        return {name: own.value(number) for (name, own), number in zip(self.ranges.items(), key, strict=True)}

    def every_key(self) -> Iterator[Key]:
        """Of a space with few points."""
        return itertools.product(*([own.low + step for step in range(int(own.count))] for own in self.ranges.values()))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _are_plain(choices: Sequence[Any]) -> bool:
    """Whether equal ones can be known by how they are written."""
    return all(isinstance(own, str | numbers.Real | tuple | None) for own in choices)
