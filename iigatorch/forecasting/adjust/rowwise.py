"""Order statistics of many histories at once. Each is a row, which may end before the table does."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from iigatorch.series.runs import bridged

Table = Float[np.ndarray, "rows periods"]
Flags = Bool[np.ndarray, "rows periods"]


def quantiles(values: Table, counts: Flags, *probabilities: float) -> Float[np.ndarray, "probabilities rows"]:
    """Of the values that count, with a line between neighbours."""
    ordered = np.where(counts, values, np.inf)
    ordered.sort(axis=1)
    places = np.multiply.outer(probabilities, (np.count_nonzero(counts, axis=1) - 1).clip(min=0))
    rows = np.arange(len(values))
    below = ordered[rows, places.astype(int)]
    above = ordered[rows, np.ceil(places).astype(int)]
    with np.errstate(invalid="ignore"):
        return below + (above - below) * (places % 1)


def bridged_rows(values: Table, past: Flags) -> Table:
    """With a line across each gap in a history, and the nearest value at either end."""
    found = values.copy()
    for row in np.flatnonzero((np.isnan(values) & past).any(axis=1)):
        found[row, past[row]] = bridged(values[row, past[row]])
    return found


def ending_together(
    values: Float[np.ndarray, "rows periods *columns"], lengths: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows periods *columns"]:
    """Each history moved to end in the last period, with NaN before it."""
    found = np.full(values.shape, np.nan)
    for length in np.unique(lengths):
        found[lengths == length, -length:] = values[lengths == length, :length]
    return found


class Groups:
    """The periods of each history that have the same label. Labels are small whole numbers."""

    def __init__(self, labels: Int[np.ndarray, "rows periods"], past: Flags) -> None:
        rows, periods = labels.shape
        count = int(labels.max()) + 1
        self._cells = count * np.arange(rows)[:, None] + labels
        self.sizes = np.bincount(self._cells[past], minlength=rows * count).reshape(rows, count)
        order = np.argsort(np.where(past, labels, count).astype(np.uint16), axis=1, kind="stable")
        order += periods * np.arange(rows)[:, None]
        firsts = self.sizes.cumsum(axis=1) - self.sizes + periods * np.arange(rows)[:, None]
        ranks = np.arange(self.sizes.max())
        members = order.take(firsts[..., None] + ranks, mode="clip")
        # A group with fewer members than the largest is filled up with the place after the table's last.
        self._members = np.where(ranks < self.sizes[..., None], members, order.size)

    def neighbours(self, values: Table, below: float, above: float) -> Float[np.ndarray, "2 rows labels"]:
        """In each group, the value at or just below one quantile, and that at or just above another."""
        table = np.append(values, np.inf).take(self._members)
        table.sort(axis=2)
        last = (self.sizes - 1).clip(min=0)
        places = np.stack([np.floor(below * last), np.ceil(above * last)], axis=2).astype(int)
        return np.take_along_axis(table, places, axis=2).transpose(2, 0, 1)

    def spread(self, by_group: Shaped[np.ndarray, "rows labels"]) -> Shaped[np.ndarray, "rows periods"]:
        """Each period with its group's value."""
        return by_group.take(self._cells)
