"""One or many series as checked arrays."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.features.encoding import Encoding
from iigatorch.forecasting.data.anomalies import Values
from iigatorch.forecasting.data.feasts import Window
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.series.calendar import Calendar, Ordinals
from iigatorch.series.keys import Key, label_of
from iigatorch.series.request import Aggregate, Frequency
from iigatorch.series.time_columns import TimeColumns


@dataclass(frozen=True, eq=False)
class Series:
    target: Values
    drivers: Float[np.ndarray, "periods drivers"]
    planned: Float[np.ndarray, "later drivers"]
    """The drivers of the trailing rows without a target; NaN where unknown."""
    start: float
    """The ordinal of its first period."""
    place: int
    """In the panel."""


@dataclass(frozen=True)
class Panel:
    """All series end to end, so that ten thousand are as few arrays as one."""

    target_name: str
    unit: str
    """The target's currency or percent sign, if it had one."""
    aggregate: Aggregate | None
    is_rate: bool
    """Whether totals average the target, and do not sum it."""
    time: TimeColumns
    series_names: tuple[str, ...]
    calendar: Calendar
    frequency: Frequency | None
    """What the rows were summed to, if they were."""
    encoding: Encoding
    derived: dict[str, str]
    """For each driver that follows from the date, the part of the date."""
    regressors: CalendarRegressors
    feast_windows: tuple[Window, ...]
    """Only in a model from release 0.2.0."""
    keys: tuple[Key, ...]
    is_named_total: Bool[np.ndarray, " series"]
    """Whether a series' name says that it sums others."""
    values: Float[np.ndarray, "rows columns"]
    """The target, the encoded drivers, and a column for each of the feast windows."""
    extents: Int[np.ndarray, "series 3"]
    """Each series' first row, first row to forecast, and end."""
    next_ordinals: Float[np.ndarray, " series"]
    """Each series' first period to forecast."""
    closed: Bool[np.ndarray, "series week"] | None
    """The periods of the week in which a series is closed while others are open."""
    failures: dict[str, str]
    fiscal_start: int
    """The month in which the years of totals start."""

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: int) -> Series:
        start, split, end = self.extents[index]
        first = self.next_ordinals[index] - self.calendar.step * (split - start)
        past, plan = self.values[start:split], self.values[split:end]
        return Series(past[:, 0], past[:, 1:], plan[:, 1:], first, index)

    def __iter__(self) -> Iterator[Series]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def lengths(self) -> Int[np.ndarray, " series"]:
        """Of the histories."""
        return self.extents[:, 1] - self.extents[:, 0]

    @cached_property
    def size(self) -> float:
        """Of a usual period, with all series together. It is never zero."""
        return max(sum(float(np.nanmean(np.abs(series.target))) for series in self), np.finfo(float).tiny)

    @cached_property
    def first_ordinal(self) -> float:
        return float((self.next_ordinals - self.calendar.step * self.lengths).min())

    @property
    def driver_columns(self) -> int:
        return self.values.shape[1] - 1

    def latest(self, periods: int) -> "Panel":
        """With no history longer than this."""
        dropped = (self.lengths - periods).clip(min=0)
        if not dropped.any():
            return self
        starts, splits, ends = self.extents.T
        values = np.concatenate([self.values[start:end] for start, end in zip(starts + dropped, ends, strict=True)])
        extents = np.column_stack([starts + dropped, splits, ends]) - dropped.cumsum()[:, None]
        return replace(self, values=values, extents=extents)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        own = (self.regressors.regions, self.regressors.events.stretches)
        for array in (self.values, self.extents, self.next_ordinals, *(array for array in own if array.size)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @cached_property
    def labels(self) -> list[str]:
        return [label_of(key) for key in self.keys]

    @cached_property
    def can_be_unknown(self) -> Bool[np.ndarray, " drivers"]:
        """The driver columns that do not follow from the date."""
        is_free = ~np.isin(self.encoding.names, list(self.derived))[self.encoding.owners]
        return np.pad(is_free, (0, self.driver_columns - len(is_free)))

    @cached_property
    def promotions(self) -> tuple[int, ...]:
        """The driver columns that are usually 0 and never less, and do not follow from the date."""
        columns = (self.values[:, 1 + column] for column in range(self.driver_columns))
        is_usually_off = [2 * (own == 0).sum() > np.isfinite(own).sum() and not (own < 0).any() for own in columns]
        return tuple(np.flatnonzero(self.can_be_unknown & np.array(is_usually_off, dtype=bool)).tolist())

    def ordinals(self, index: int | np.ndarray, steps: np.ndarray) -> Ordinals:
        """Step 0 is a series' first period to forecast."""
        return self.next_ordinals[index] + self.calendar.step * steps

    def times(self, index: int | np.ndarray, steps: np.ndarray) -> pd.Index:
        """Of an hour that stands twice in a row, the second is the one after the clock change."""
        ordinals = self.ordinals(index, steps)
        is_new_series = np.diff(np.broadcast_to(index, steps.shape), prepend=-1) != 0
        return self.calendar.times(ordinals, is_new_series | (np.diff(ordinals, prepend=np.nan) != 0))

    def occurrences(self, index: int | np.ndarray, steps: np.ndarray) -> Int[np.ndarray, " steps"]:
        """How often each period happens to this series: not while it is closed, and twice when the clocks go back."""
        ordinals = self.ordinals(index, steps)
        count = self.calendar.occurrences(ordinals)
        if self.closed is None:
            return count
        return count * ~self.closed[index, self.calendar.slots(ordinals) % self.closed.shape[1]]

    def labelled(self, table: pd.DataFrame, owners: np.ndarray, steps: np.ndarray | None = None) -> pd.DataFrame:
        """The table with the series columns in front, and given `steps` the time columns. Ours keep their names."""
        columns = {
            name: pd.Index([key[place] for key in self.keys])[owners] for place, name in enumerate(self.series_names)
        }
        if steps is not None:
            columns |= self.time.write(self.times(owners, steps))
        for place, (name, values) in enumerate(columns.items()):
            table.insert(place, f"{name} (input)" if name in table else name, values)
        return table
