"""Where every row and every amount of a table went."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.tables.typed.sheet import Sheet

USED, LEFT_OUT = "used", "left out"


class Fate(NamedTuple):
    fate: str
    reason: str


HISTORY = Fate(USED, "in the history")
_OPEN = np.iinfo(np.int16).max


class Account:
    """It follows each cell of the target, while the table that holds them loses rows and is summed.

    A mask has an entry for each row of the table as it is by then. The first fate that a cell is given stays.
    """

    def __init__(
        self, sheet: Sheet, columns: Sequence[Hashable], rows: Int[np.ndarray, " cells"], amounts: np.ndarray
    ) -> None:
        """`columns` hold the sheet's amounts, and `rows` are the places in it from which the table's rows come."""
        self._rows, self._amounts = rows, amounts
        self._places, self._codes = np.arange(len(rows)), np.full(len(rows), _OPEN, dtype=np.int16)
        self._fates, self._lines = {HISTORY: 0}, list[tuple[str, str, int, float]]()
        for reason, cells in sheet.grid.aside:
            amount = sum(np.nansum(sheet.numbers(name, cells[name])) for name in columns if name in cells)
            # Each row counts as one where there is no column of amounts.
            self.add(Fate(LEFT_OUT, reason), len(cells), amount if columns else len(cells))

    def by_row(self, rows: int) -> Float[np.ndarray, " rows"]:
        """The amount in each of the sheet's rows."""
        return np.bincount(self._rows, np.nan_to_num(self._amounts), rows)

    def add(self, fate: Fate, rows: int = 0, amount: float = np.nan) -> None:
        """For what never enters the table, such as a whole column."""
        self._lines.append((*fate, rows, amount))

    def settle(self, rows: Bool[np.ndarray, " rows"], fate: Fate, has_amount: bool | None = None) -> None:
        """With `has_amount`, only the cells that are filled, or only the blank ones."""
        if rows.any() and (self._codes == _OPEN).any():
            cells = rows[self._places] & (self._codes == _OPEN)
            cells &= has_amount is None or np.isfinite(self._amounts) == has_amount
            self._codes[cells] = self._fates.setdefault(fate, len(self._fates))

    def leave_out(self, rows: Bool[np.ndarray, " rows"], reason: str) -> None:
        """The table is about to lose them."""
        if rows.any():
            self.settle(rows, Fate(LEFT_OUT, reason))
            self.move((np.cumsum(~rows) - 1).clip(min=0))

    def move(self, places: Int[np.ndarray, " rows"]) -> None:
        """Each row's place in the table that comes next. Several may share one."""
        self._places = places[self._places]

    def require_balance(self, history: float | None) -> None:
        """Every cell has a fate, and those in the history add up to it, if it is a plain sum."""
        used = self._amounts[self._codes == self._fates[HISTORY]]
        if (self._codes == _OPEN).any() or not (history is None or abs(used.sum() - history) <= 1e-9 * abs(used).sum()):
            raise RuntimeError("The history does not add up to the rows that it was made of. Please report this.")

    def table(self) -> pd.DataFrame:
        """`fate`, `reason`, `rows` and `amount`. A row counts once, and as used if any of its cells was."""
        fates = sorted(self._fates, key=lambda fate: fate.fate != USED)
        ranks = np.argsort([self._fates[fate] for fate in fates])[self._codes]
        of_rows = np.full(self._rows.max() + 1, len(fates))
        np.minimum.at(of_rows, self._rows, ranks)
        cells, rows = (np.bincount(own, minlength=len(fates)) for own in (ranks, of_rows))
        amounts: Float[np.ndarray, " fates"] = np.bincount(ranks, np.nan_to_num(self._amounts), len(fates))
        lines = [(*fate, rows[rank], amounts[rank]) for rank, fate in enumerate(fates) if cells[rank]]
        table = pd.DataFrame([*lines, *self._lines], columns=["fate", "reason", "rows", "amount"])
        table = table.groupby(["fate", "reason"], sort=False).sum(min_count=1).reset_index()
        return table.sort_values("fate", key=lambda fate: fate != USED, kind="stable", ignore_index=True)
