"""A table whose columns get their types only when they are asked for, and which remembers the rows that it lost."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from iigatorch.core.errors import InputError, warn
from iigatorch.tables.frames import UNITS, holds_times
from iigatorch.tables.grid.table import Aside, Grid
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.totals import is_total
from iigatorch.tables.typed.column import Column, whole_if_possible


@dataclass(frozen=True, eq=False)
class Sheet:
    """A fault in a column that is never asked for does not matter."""

    grid: Grid
    source: str
    options: ReadOptions | None = None
    """None for a user's DataFrame, whose columns keep the types that they have."""
    _typed: dict[Hashable, pd.Series] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, frame: pd.DataFrame, source: str = "The table") -> "Sheet":
        """Cells such as lists cannot be compared, and become text."""
        texts = [name for name, cells in frame.items() if cells.dtype == object and len(cells)]
        odd = {name: frame[name].astype(str) for name in texts if not isinstance(frame[name].iloc[0], Hashable)}
        return cls(Grid(frame), source).with_columns(odd)

    def __len__(self) -> int:
        return len(self.grid.cells)

    @property
    def names(self) -> list[Any]:
        return list(self.grid.cells.columns)

    def kind(self, name: Hashable) -> str:
        """number, time or text"""
        if self.options and name in self._untyped:
            return "text" if name in self.options.categories else self._untyped[name].kind
        cells = self.grid.cells[name]
        return "time" if holds_times(cells) else "number" if cells.dtype.kind in "biuf" else "text"

    def frame(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """These columns, indexed by their rows in the file."""
        if not self.options:
            return self.grid.cells[list(names)]
        self._warn_of_a_last_total()
        return self._framed({name: self._column(name) for name in names})

    def forgiving_frame(self, names: Sequence[Hashable]) -> tuple[pd.DataFrame, dict[Hashable, InputError]]:
        """For columns that may turn out not to be used: with blanks for faulty cells, and each column's first fault."""
        if not self.options:
            return self.frame(names), {}
        self._warn_of_a_last_total()
        columns, faults, index = {}, {}, self.grid.cells.index
        for name in names:
            try:
                columns[name] = self._column(name)
            except InputError as error:
                faults[name], is_time = error, self.kind(name) == "time"
                columns[name] = pd.Series(pd.NaT if is_time else self.numbers(name), index)
        return self._framed(columns), faults

    def numbers(self, name: Hashable, cells: pd.Series | None = None) -> Float[np.ndarray, " rows"]:
        """Of a column, or of other cells that stood in it. NaN for whatever is no number."""
        column = self._untyped.get(name) if cells is None else None
        cells = self.grid.cells[name] if cells is None else cells
        if cells.dtype.kind in "biuf" or not self.options:
            numbers = cells if cells.dtype.kind in "biuf" else pd.to_numeric(cells.astype(object), errors="coerce")
            values = numbers.to_numpy(dtype=float, na_value=np.nan)
            return np.where(np.isinf(values), np.nan, values)
        column = column or Column(str(name), cells, self.source)
        options = self.options
        mark = options.given_mark or column.proven_mark or options.mark or next(self._decimal_marks(), "point")
        return column.numbers_or_blanks(mark)

    def labels(self, name: Hashable) -> tuple[np.ndarray, pd.Index]:
        """Each row's cell as a code, which is −1 for a blank, and the distinct cells."""
        return self._untyped[name].labels if name in self._untyped else pd.factorize(self.grid.cells[name])

    def is_blank(self, name: Hashable) -> Bool[np.ndarray, " rows"]:
        cells = self.grid.cells[name]
        # Only a user's DataFrame holds empty text.
        return (cells.isna() | cells.eq("") if cells.dtype == object and not self.options else cells.isna()).to_numpy()

    def without(self, rows: Bool[np.ndarray, " rows"], reason: str) -> "Sheet":
        if not rows.any():
            return self
        cells, parts = self.grid.cells, self.grid.parts
        aside = (*self.grid.aside, Aside(reason, cells[rows]))
        return replace(
            self, grid=Grid(cells[~rows], self.grid.delimiter, aside, None if parts is None else parts[~rows])
        )

    def with_columns(self, columns: dict[Any, Any]) -> "Sheet":
        if not columns:
            return self
        cells = self.grid.cells.copy(deep=False)
        for name, column in columns.items():
            cells[name] = column
        return replace(self, grid=replace(self.grid, cells=cells))

    @cached_property
    def _untyped(self) -> dict[Hashable, Column]:
        return {
            name: Column(name, cells, self.source)
            for name, cells in self.grid.cells.items()
            if self.options
            and (name in self.options.categories or (cells.dtype.kind == "O" and not holds_times(cells)))
        }

    def _framed(self, columns: dict[Hashable, pd.Series]) -> pd.DataFrame:
        frame = pd.DataFrame(columns, index=self.grid.cells.index, copy=False)
        if units := {name: column.unit for name in columns if (column := self._untyped.get(name)) and column.unit}:
            frame.attrs[UNITS] = units
        return frame

    def _column(self, name: Hashable) -> pd.Series:
        if name not in self._typed:
            self._typed[name] = self._with_its_type(name)
        return self._typed[name]

    def _with_its_type(self, name: Hashable) -> pd.Series:
        column, cells = self._untyped.get(name), self.grid.cells[name]
        if column is None or self.options is None:
            return whole_if_possible(cells) if cells.dtype.kind == "f" else cells
        if self.grid.delimiter is None:
            column.require_stored_values()
        if self.kind(name) == "text":
            return column.text()
        if self.kind(name) == "time":
            return column.times(self.options.is_day_first)
        return column.numbers(self.options, self._decimal_marks(), self.grid.delimiter)

    def _decimal_marks(self) -> Iterator[str]:
        """Those that the file's other columns prove. They are looked at only if a column leaves it open."""
        for name, cells in self.grid.cells.items():
            if column := self._untyped.get(name):
                mark = column.proven_mark if self.kind(name) == "number" else None
            else:
                mark = "point" if self.grid.delimiter and cells.dtype.kind == "f" and (cells % 1).any() else None
            # 2022.01 is a month.
            if mark and not pd.Series(self.numbers(name)).dropna().between(1800, 2200).all():
                yield mark

    def _warn_of_a_last_total(self) -> None:
        cells = self.grid.cells
        with contextlib.suppress(StopIteration):
            name, label = next(iter(cells.iloc[-1].dropna().items()))
            if is_total(str(label)) and (cells[name] == label).sum() == 1:
                warn(
                    f'{self.source}, row {cells.index[-1]}: "{label}" is not the sum of the rows above it, so it was '
                    "kept as data."
                )
