"""`data.items`: one row for each item, with its launch, its end, the item that it follows, and any attributes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.series.keys import Key, label_of
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.events import days_of
from iigatorch.tables.columns import folded, matching_columns, without_guard, words_of
from iigatorch.tables.frames import as_labels, as_numbers

SOURCE = "The table of items"
_SPECIAL = ("launch", "end", "replaces", "like")
NUMBERS = ("price", "lead_time", "service_level", "on_hand", "on_order", "pack")
"""The columns for revenue and stock."""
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
    numbers: dict[str, float]
    """NaN where blank."""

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
    numbers: tuple[str, ...] = ()
    """Those of NUMBERS that it has."""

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
        numeric = {name: found for found in others if (name := number_column(found))}
        numbers = {name: _numbers(name, table[found]).tolist() for name, found in numeric.items()}
        described = others.drop(columns=[*special.values(), *numeric.values()])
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
                {name: own[place] for name, own in numbers.items()},
            )
            for place, row in enumerate(table.index)
        )
        _require_consistent(items)
        return cls(items, tuple(joined), tuple(attributes), tuple(numbers))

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


def number_column(name: Hashable) -> str | None:
    """Which of NUMBERS it is, also if it is written as "Lead time" or "onHand"."""
    return own if (own := "_".join(words_of(name))) in NUMBERS else None


def as_service_levels(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """95 can only mean 95%."""
    return np.where(values >= 50, values / 100, values)


def _numbers(name: str, cells: pd.Series) -> Float[np.ndarray, " rows"]:
    try:
        values = as_numbers(cells)
    except InputError as error:
        raise InputError(f"{SOURCE}: {error}") from None
    values = as_service_levels(values) if name == "service_level" else values
    # Stock on hand is negative where orders wait for it.
    is_wrong, rule = {
        "service_level": ((values <= 0) | (values >= 1), "a chance between 0 and 1, such as 0.95"),
        "lead_time": ((values < 0) | (values > MAX_HORIZON), f"from 0 to {MAX_HORIZON:,} periods"),
        "pack": (values <= 0, "above 0"),
        "on_hand": (np.isinf(values), "a number"),
    }.get(name, (values < 0, "0 or more"))
    if is_wrong.any():
        row, cell = next(iter(cells[is_wrong].items()))
        raise InputError(f'{SOURCE}, row {row}: "{cells.name}" must be {rule}, not {cell}.')
    return values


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
