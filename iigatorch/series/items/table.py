"""`data.items`: one row for each item, with its launch, its end, the item that it follows, and any attributes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError, quoted
from iigatorch.series.keys import Key, label_of
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.events import days_of
from iigatorch.tables.columns import folded, matching_columns, without_guard
from iigatorch.tables.frames import as_labels

SOURCE = "The table of items"
_SPECIAL = ("launch", "end", "replaces", "like")
# Business systems write an open end as a day of this year.
_NEVER = "9999"


@dataclass(frozen=True)
class Item:
    row: Hashable
    """As the user's table numbers it."""
    labels: tuple[str, ...]
    """In those of the series columns that the table has."""
    launch: float
    stop: float
    """Its first day and the day after its last, as `Calendar.days` counts them. Infinite where they are not given."""
    replaces: str
    like: str
    attributes: dict[str, str]

    @property
    def name(self) -> str:
        return label_of(self.labels)

    @property
    def donor(self) -> str:
        """The name of the item from which it takes anything."""
        return self.replaces or self.like

    def fault(self, text: str) -> InputError:
        return InputError(f"{SOURCE}, row {self.row}: {text}")


@dataclass(frozen=True)
class ItemTable:
    items: tuple[Item, ...] = ()
    joined_on: tuple[int, ...] = ()
    """Places among the series columns."""
    attributes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, table: pd.DataFrame, series_names: Sequence[str], calendar: Calendar, day_first: bool | None
    ) -> "ItemTable":
        table = table.dropna(how="all")
        matches = (matching_columns(name, table.columns) for name in series_names)
        joined = {place: found[0] for place, found in enumerate(matches) if found}
        if series_names and not joined:
            raise InputError(
                f"{SOURCE} needs a column that names the series, {quoted(series_names)}, "
                f"and has only {quoted(table.columns)}."
            )
        others = table.drop(columns=list(joined.values()))
        special = {name: found[0] for name in _SPECIAL if (found := matching_columns(name, others.columns))}
        described = others.drop(columns=list(special.values()))
        attributes = {str(name): _spelt_alike(_texts(cells)) for name, cells in described.items()}
        blank = pd.Series(np.nan, table.index)
        launch, end, replaces, like = (table[special[name]] if name in special else blank for name in _SPECIAL)
        labels = [_texts(table[name]) for name in joined.values()]
        firsts, _ = _days(launch, calendar, day_first, -np.inf).tolist()
        _, stops = _days(end, calendar, day_first, np.inf).tolist()
        predecessors, models = _texts(replaces), _texts(like)
        items = tuple(
            Item(
                row,
                tuple(own[place] for own in labels),
                firsts[place],
                stops[place],
                predecessors[place],
                models[place],
                {name: own[place] for name, own in attributes.items()},
            )
            for place, row in enumerate(table.index)
        )
        _require_consistent(items)
        return cls(items, tuple(joined), tuple(attributes))

    def labels_of(self, key: Key) -> tuple[str, ...]:
        return tuple(str(key[place]) for place in self.joined_on)

    def item_of(self, key: Key) -> Item | None:
        return self._by_labels.get(spelling(self.labels_of(key))) if self.items else None

    @cached_property
    def _by_labels(self) -> dict[tuple[str, ...], Item]:
        return {spelling(item.labels): item for item in self.items}


def spelling(labels: Key) -> tuple[str, ...]:
    """Whatever their case and spacing."""
    return tuple(map(folded, labels))


def _texts(cells: pd.Series) -> list[str]:
    return [without_guard(text).strip() for text in as_labels(cells).astype(object).fillna("")]


def _spelt_alike(texts: list[str]) -> list[str]:
    """Labels that differ only in case or spacing are one group, under the spelling that comes first."""
    spellings: dict[str, str] = {}
    return [spellings.setdefault(folded(text), text) for text in texts]


def _days(
    cells: pd.Series, calendar: Calendar, day_first: bool | None, otherwise: float
) -> Float[np.ndarray, "2 rows"]:
    found = np.full((2, len(cells)), otherwise)
    is_given = np.array([text != "" and _NEVER not in text for text in _texts(cells)], dtype=bool)
    if is_given.any():
        found[:, is_given] = days_of(cells[is_given], calendar, day_first, SOURCE)
    return found


def _require_consistent(items: Sequence[Item]) -> None:
    seen: dict[tuple[str, ...], Item] = {}
    for item in items:
        if "" in item.labels:
            raise item.fault("a series column is empty. Name the item, or delete the row.")
        if (first := seen.setdefault(spelling(item.labels), item)) is not item:
            raise item.fault(f'"{item.name}" already has row {first.row}. Keep one row for each item.')
        if item.stop <= item.launch:
            raise item.fault('"end" comes before "launch".')
        if item.replaces and item.like:
            raise item.fault('both "replaces" and "like" are filled. An item can follow only one other.')
