"""One or many series as checked arrays."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.core.caching import cached_property
from iigatorch.features.encoding import Encoding
from iigatorch.forecasting.data.anomalies import Values
from iigatorch.forecasting.data.feasts import Window
from iigatorch.forecasting.data.items import UNGROUPED, Items, Level
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.series.keys import Key, label_of
from iigatorch.series.request import Aggregate, Frequency
from iigatorch.series.time.calendar import Calendar, Ordinals
from iigatorch.series.time.columns import TimeColumns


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


class Groups(NamedTuple):
    owners: Int[np.ndarray, " series"]
    """Each series' place among the keys, which stand in the order of their first series."""
    keys: list[Key]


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
    items: Items
    measures: tuple[str, ...] = ()
    """A series column that has unlike measures, and then those of its labels that totals add up."""

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: int) -> Series:
        start, split, end = self.extents[index]
        first = self.next_ordinals[index] - self.calendar.step * (split - start)
        past, plan = self.values[start:split], self.values[split:end]
        return Series(past[:, 0], past[:, 1:], plan[:, 1:], first, index)

    def __iter__(self) -> Iterator[Series]:
        return map(self.__getitem__, range(len(self)))

    def modelled(self, index: int) -> Series:
        """As the models see it: unknown outside its life, and with any history that it borrows."""
        series, items = self[index], self.items
        loan = items.loan_of.get(index)
        if not (loan or (len(items.lives) and np.isfinite(items.lives[index]).any())):
            return series
        ordinals = self.ordinals(index, np.arange(-len(series.target), 0))
        target = np.where(items.on_sale([index], ordinals[None])[0] > 0, series.target, np.nan)
        if loan:
            donor = self.modelled(loan.donor)
            places = self.calendar.positions(ordinals, donor.start)
            is_lent = (places >= 0) & (places < len(donor.target)) & (ordinals < loan.stop)
            lent = np.where(is_lent, loan.scale * donor.target.take(places, mode="clip"), np.nan)
            target = np.where(ordinals < loan.until, lent, target)
        return replace(series, target=target) if np.isfinite(target).any() else series

    @cached_property
    def is_told(self) -> Bool[np.ndarray, " series"]:
        """Whether the table of items decides its forecast, so that its own history cannot test that."""
        found = self.has_ended.copy()
        found[[index for index, loan in self.items.loan_of.items() if loan.until >= self.next_ordinals[index]]] = True
        return found

    @cached_property
    def is_another_measure(self) -> Bool[np.ndarray, " series"]:
        if not self.measures:
            return np.zeros(len(self), dtype=bool)
        return ~np.isin(np.array(self.column(self.measures[0]), dtype=str), self.measures[1:])

    @cached_property
    def has_ended(self) -> Bool[np.ndarray, " series"]:
        """By the table of items."""
        lives = self.items.lives
        return lives[:, 1] < self.next_ordinals if len(lives) else np.zeros(len(self), dtype=bool)

    @cached_property
    def reported_from(self) -> Int[np.ndarray, " series"]:
        """The place in each history before which no anomaly is reported: it is borrowed, or the item has ended."""
        found = self.lengths * self.has_ended
        for index, loan in self.items.loan_of.items():
            found[index] = max(found[index], round((loan.until - self[index].start) / self.calendar.step))
        return found

    def with_series(self, keys: Sequence[Key], series: Sequence[Series]) -> "Panel":
        """Other series on the same calendar. Each is closed when the series in its `place` is."""
        histories = np.array([len(one.target) for one in series])
        planned = np.array([len(one.planned) for one in series])
        ends = np.cumsum(histories + planned)
        values = np.full((ends[-1], 1 + series[0].drivers.shape[1]), np.nan)
        extents = np.column_stack([ends - planned - histories, ends - planned, ends])
        for one, (start, split, end) in zip(series, extents.tolist(), strict=True):
            values[start:split, 0], values[start:split, 1:], values[split:end, 1:] = (
                one.target,
                one.drivers,
                one.planned,
            )
        were_named = {key for key, is_named in zip(self.keys, self.is_named_total, strict=True) if is_named}
        return replace(
            self,
            keys=tuple(keys),
            is_named_total=np.array([key in were_named for key in keys]),
            values=values,
            extents=extents,
            next_ordinals=np.array([one.start for one in series]) + self.calendar.step * histories,
            closed=None if self.closed is None else self.closed[[one.place for one in series]],
            items=Items(),
        )

    def column(self, name: str) -> Sequence[int | str]:
        """Each series' label in a series column or an attribute."""
        if name in self.series_names:
            return [key[self.series_names.index(name)] for key in self.keys]
        return self.items.attributes[name]

    def groups(self, level: Level, series: Int[np.ndarray, " some"] | None = None) -> Groups:
        """Of these series, by default all."""
        columns, found = [self.column(name) for name in level], dict[Key, int]()
        own = (
            tuple(UNGROUPED if column[index] == "" else column[index] for column in columns)
            for index in (range(len(self)) if series is None else series.tolist())
        )
        return Groups(np.array([found.setdefault(key, len(found)) for key in own]), list(found))

    @cached_property
    def level_groups(self) -> dict[Level, Groups]:
        """Of the levels that hold several series, the finest first."""
        found = sorted(((level, self.groups(level)) for level in self.items.levels), key=lambda own: -len(own[1].keys))
        return {level: groups for level, groups in found if 1 < len(groups.keys) < len(self)}

    @cached_property
    def highest_in_group(self) -> Float[np.ndarray, " series"]:
        """The largest value, whatever its sign, of any series in each one's finest group, or else in the table."""
        highest = [np.nanmax(np.abs(self.modelled(index).target)) for index in range(len(self))]
        owners = next((groups.owners for groups in self.level_groups.values()), np.zeros(len(self), dtype=int))
        return pd.Series(highest).groupby(owners).transform("max").to_numpy()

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
        own = [self.regressors.regions, self.regressors.events.stretches, self.items.lives, self.items.loans]
        own += [groups.owners for groups in self.level_groups.values()]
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

    @cached_property
    def are_indicators(self) -> Bool[np.ndarray, " drivers"]:
        """The driver columns that are always 0 or 1."""
        return np.array([((own == 0) | (own == 1) | np.isnan(own)).all() for own in self.values[:, 1:].T])

    def ordinals(self, index: int | np.ndarray, steps: np.ndarray) -> Ordinals:
        """Step 0 is a series' first period to forecast."""
        return self.next_ordinals[index] + self.calendar.step * steps

    def times(self, index: int | np.ndarray, steps: np.ndarray) -> pd.Index:
        """Of an hour that stands twice in a row, the second is the one after the clock change."""
        ordinals = self.ordinals(index, steps)
        is_new_series = np.diff(np.broadcast_to(index, steps.shape), prepend=-1) != 0
        return self.calendar.times(ordinals, is_new_series | (np.diff(ordinals, prepend=np.nan) != 0))

    def period_times(self, periods: Int[np.ndarray, " periods"]) -> pd.Index:
        """The times of these periods, which count from the table's first."""
        return self.calendar.times(self.first_ordinal + self.calendar.step * periods)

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

    def with_attributes(self, table: pd.DataFrame, owners: np.ndarray) -> pd.DataFrame:
        """The table with the items' attributes in front."""
        for place, (name, labels) in enumerate(self.items.attributes.items()):
            is_taken = name in table or name in self.time.names
            table.insert(place, f"{name} (item)" if is_taken else name, pd.Index(labels)[owners])
        return table
