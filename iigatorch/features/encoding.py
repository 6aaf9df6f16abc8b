"""Driver columns as a matrix of numbers: gaps filled, text as indicators."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, note, quoted, warn
from iigatorch.core.limits import MAX_CATEGORIES
from iigatorch.features.affine import Matrix
from iigatorch.series.blanks import WORDS_FOR_NONE
from iigatorch.tables.columns import find_column, folded, matching_columns
from iigatorch.tables.frames import as_labels, as_numbers, holds_times


@dataclass(frozen=True)
class Driver:
    """A number with its training median and range, or text with one indicator for each of its categories."""

    name: str
    fill: float = 0.0
    low: float = 0.0
    high: float = 0.0
    categories: tuple[str, ...] | None = None
    usual: str | None = None
    """A level without an indicator, against which the others' effects stand. Such a driver also ignores case."""
    blank_is_none: bool = False

    @property
    def column_names(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name} = {level}" for level in self.categories]

    def columns(self, table: pd.DataFrame) -> Matrix:
        """NaN where unknown. An unseen category has no indicator set."""
        if self.is_encoded_in(table):
            return np.column_stack([as_numbers(table[find_column(name, table.columns)]) for name in self.column_names])
        column = table[find_column(self.name, table.columns)]
        if self.categories is None:
            values = as_numbers(column)[:, None]
        else:
            indicators = self._levels(column)[:, None] == np.arange(len(self.categories))
            values = np.where(column.isna().to_numpy()[:, None], np.nan, indicators)
        return np.nan_to_num(values) if self.blank_is_none else values

    def is_encoded_in(self, table: pd.DataFrame) -> bool:
        """Whether the table has this text driver's indicators in its place, as future_drivers.csv does."""
        is_absent = self.categories is not None and not matching_columns(self.name, table.columns)
        return is_absent and all(matching_columns(name, table.columns) for name in self.column_names)

    def unseen(self, table: pd.DataFrame) -> list[str]:
        if self.categories is None or self.is_encoded_in(table):
            return []
        column = table[find_column(self.name, table.columns)].dropna().drop_duplicates()
        return sorted(as_labels(column)[self._levels(column) < 0])

    def is_outside(self, table: pd.DataFrame, margin: float) -> bool:
        if self.categories is not None:
            return False
        values, slack = self.columns(table), margin * (self.high - self.low)
        return bool(((values < self.low - slack) | (values > self.high + slack)).any())

    def _levels(self, column: pd.Series) -> np.ndarray:
        """Each cell's place among the categories, followed by the usual level; −1 for any other."""
        assert self.categories is not None
        if self.usual is None:
            return pd.Index(self.categories).get_indexer(as_labels(column))
        places = {folded(level): place for place, level in enumerate([*self.categories, self.usual])}
        if self.blank_is_none:
            places = dict.fromkeys(WORDS_FOR_NONE, len(self.categories)) | places
        codes, distinct = pd.factorize(column)
        return np.array([*(places.get(folded(label), -1) for label in as_labels(pd.Series(distinct))), -1])[codes]


@dataclass(frozen=True)
class Encoding:
    drivers: tuple[Driver, ...]

    @classmethod
    def fit(cls, table: pd.DataFrame, names: Sequence[Hashable]) -> "Encoding":
        """Drivers that do not vary in these rows are left out."""
        return cls(tuple(_fit_driver(table[name]) for name in _varying(table, names)))

    @classmethod
    def against_usual_levels(
        cls, table: pd.DataFrame, names: Sequence[Hashable], blank_is_none: Sequence[Hashable]
    ) -> "Encoding":
        """As `fit`, but a text driver's commonest level, or its blank where that means none, gets no indicator."""
        table = pd.DataFrame({name: one_spelling(table[name]) for name in names})
        kept, drivers = [*_varying(table, [name for name in names if name not in blank_is_none]), *blank_is_none], []
        for name in (name for name in names if name in kept):
            driver = replace(_fit_driver(table[name]), blank_is_none=name in blank_is_none)
            if driver.categories is not None:
                usual = "" if driver.blank_is_none else _usual_level(as_labels(table[name].dropna()))
                driver = replace(driver, usual=usual, categories=tuple(c for c in driver.categories if c != usual))
            elif driver.blank_is_none:
                driver = replace(driver, fill=0.0, low=min(0.0, driver.low), high=max(0.0, driver.high))
            drivers.append(driver)
        return cls(tuple(drivers))

    @property
    def names(self) -> list[str]:
        return [driver.name for driver in self.drivers]

    @property
    def text_names(self) -> list[str]:
        return [driver.name for driver in self.drivers if driver.categories]

    @property
    def column_names(self) -> list[str]:
        return [name for driver in self.drivers for name in driver.column_names]

    @property
    def owners(self) -> np.ndarray:
        """For each column of the matrix, the index of its driver."""
        return np.repeat(np.arange(len(self.drivers)), [len(driver.column_names) for driver in self.drivers])

    @property
    def fills(self) -> np.ndarray:
        """What stands in for a gap in each column."""
        return np.array([driver.fill for driver in self.drivers])[self.owners]

    @property
    def values_if_absent(self) -> np.ndarray:
        """For a period that has no row: none where a blank means that, and otherwise unknown."""
        return np.array([0.0 if driver.blank_is_none else np.nan for driver in self.drivers])[self.owners]

    def by_driver(self, by_column: np.ndarray) -> dict[str, float]:
        """Each driver's largest value among its columns."""
        return {name: float(by_column[self.owners == index].max()) for index, name in enumerate(self.names)}

    def found_in(self, table: pd.DataFrame) -> "Encoding":
        return Encoding(
            tuple(d for d in self.drivers if matching_columns(d.name, table.columns) or d.is_encoded_in(table))
        )

    def matrix(self, table: pd.DataFrame, fill: bool = True) -> Matrix:
        """Columns are found by name. A gap gets the training median or no category, or NaN without `fill`."""
        values = np.hstack([np.empty((len(table), 0)), *(driver.columns(table) for driver in self.drivers)])
        return np.where(np.isnan(values), self.fills, values) if fill else values

    def warn_of_gaps(self, table: pd.DataFrame) -> None:
        counts = {driver.name: int(np.isnan(driver.columns(table)[:, 0]).sum()) for driver in self.drivers}
        if gaps := [f'{count} in "{name}"' for name, count in counts.items() if count]:
            warn(f"Missing driver values were filled from the training rows: {listing(gaps)}.")

    def warn_of_unseen_categories(self, table: pd.DataFrame) -> None:
        for driver in self.drivers:
            if unseen := driver.unseen(table):
                effect = "" if driver.usual is None else " They are given no effect."
                warn(f'"{driver.name}" has categories that the training rows lack: {quoted(unseen)}.{effect}')

    def warn_of_novelty(self, table: pd.DataFrame, margin: float = 0.0) -> None:
        """Of unseen categories, and of numbers more than `margin` of the training range outside it."""
        self.warn_of_unseen_categories(table)
        if outside := [
            f'"{d.name}" ({d.low:.6g} to {d.high:.6g})' for d in self.drivers if d.is_outside(table, margin)
        ]:
            warn(f"Some inputs lie outside the training range, where the model is least sure: {listing(outside, 4)}.")


def _varying(table: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    constant = [name for name in names if table[name].nunique() < 2]
    if constant:
        warn(f"Left out because they do not vary in the training rows: {quoted(constant)}.")
    return [name for name in names if name not in constant]


def one_spelling(column: pd.Series) -> pd.Series:
    """Text that differs only in case or spacing takes its commonest spelling."""
    if column.dtype.kind != "O" or holds_times(column):
        return column
    usual: dict[str, str] = {}
    spellings = [cell for cell in column.value_counts().index if isinstance(cell, str)]
    changed = {cell: usual[folded(cell)] for cell in spellings if usual.setdefault(folded(cell), cell) != cell}
    if changed:
        pairs = (f'"{cell}" as "{spelling}"' for cell, spelling in changed.items())
        note(f'In "{column.name}", spellings that differ only in case are one category: {listing(pairs, 4)}.')
    return column.astype(object).replace(changed) if changed else column


def _usual_level(labels: pd.Series) -> str:
    """The word for none if there is one, and otherwise the commonest."""
    by_count = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    return next((label for label in by_count if folded(label) in WORDS_FOR_NONE), by_count[0])


def _fit_driver(column: pd.Series) -> Driver:
    name, known = str(column.name), column.dropna()
    if holds_times(column):
        raise InputError(
            f'"{name}" holds times. Name it as the time column (data.time), or leave it out with data.drivers=[...].'
        )
    # A column of Python objects may hold numbers, and then a word among them is a mistake.
    is_numeric = column.dtype.kind in "biuf" or (
        column.dtype == object and 2 * sum(not isinstance(cell, str) for cell in known) >= len(known)
    )
    if is_numeric:
        values = as_numbers(known)
        return Driver(name, float(np.median(values)), float(values.min()), float(values.max()))
    categories = tuple(sorted(set(as_labels(known))))
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f'"{name}" has {len(categories):,} categories, and the limit is {MAX_CATEGORIES}. '
            "Leave it out with data.drivers=[...]."
        )
    if len(categories) == len(known) == len(column):
        warn(
            f'"{name}" has another text in every row, so it cannot help with new rows. Leave it out with data.drivers.'
        )
    return Driver(name, categories=categories)
