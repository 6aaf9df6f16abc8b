"""What is known about the series besides their rows, as it is used and as it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.caching import cached_property

Level = tuple[str, ...]
"""Series columns or attributes. The series that agree in all of them are one of its groups."""
UNGROUPED = "(none)"
"""The group of the series whose attribute is blank."""


class Loan(NamedTuple):
    """A history that an item borrows."""

    donor: int
    scale: float
    stop: float
    """The ordinal from which the donor was no longer on sale."""
    until: float
    """The ordinal from which its own values count."""
    doubt: float
    """The relative deviation of its level."""


@dataclass(frozen=True, eq=False)
class Items:
    attributes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each has a label for each series."""
    levels: tuple[Level, ...] = ()
    lives: Float[np.ndarray, "series 2"] = field(default_factory=lambda: np.empty((0, 2)))
    """The ordinals of the first and the last period on sale, which may be infinite. Empty if none is given."""
    loans: Float[np.ndarray, "loans 6"] = field(default_factory=lambda: np.empty((0, 6)))
    """The series, and then the fields of a `Loan`."""
    handovers: Int[np.ndarray, "pairs 2"] = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    """Each series that is yet to be replaced, and its successor."""
    numbers: dict[str, Float[np.ndarray, " series"]] = field(default_factory=dict)
    """Those of the columns for revenue and stock that were given. NaN where blank."""

    @cached_property
    def loan_of(self) -> dict[int, Loan]:
        return {int(series): Loan(int(donor), *others) for series, donor, *others in self.loans.tolist()}

    def on_sale(self, series: Sequence[int], ordinals: Float[np.ndarray, "some periods"]) -> np.ndarray:
        """The share of its demand that each series has in these periods. While an item and its successor are both on
        sale, each has half."""
        if not len(self.lives):
            return np.ones_like(ordinals)

        def is_alive(index: int | Sequence[int], own: np.ndarray) -> np.ndarray:
            return (self.lives[index, :1] <= own) & (own <= self.lives[index, 1:])

        found, rows = is_alive(series, ordinals).astype(float), {index: row for row, index in enumerate(series)}
        pairs = np.vstack([self.handovers, self.handovers[:, ::-1]])
        for index, partner in pairs[np.isin(pairs[:, 0], series)].tolist():
            found[rows[index]] /= 1 + is_alive(partner, ordinals[rows[index]])
        return found
