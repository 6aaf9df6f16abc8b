"""Which series the names in `replaces` and `like` mean, and the series of items that have no row yet."""

from collections import defaultdict
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from iigatorch.core.errors import quoted, suggestion
from iigatorch.series.items.table import Item, ItemTable, spelling
from iigatorch.series.keys import Key, label_of
from iigatorch.tables.columns import folded


class Links:
    def __init__(self, table: ItemTable, keys: Sequence[Key]) -> None:
        self._table = table
        self.keys: list[Key] = []
        """Those that were given, and then the new ones."""
        self.donors: dict[int, int] = {}
        """A donor that has one itself comes before its borrower."""
        self._places: dict[tuple[str, ...], int] = {}
        self._by_labels = defaultdict[tuple[str, ...], list[int]](list)
        # A single label is first looked for in the column that tells most series apart.
        self._columns = sorted(table.joined_on, key=lambda column: -len({key[column] for key in keys}))
        self._by_name = [defaultdict[str, list[int]](list) for _ in range(2 + len(self._columns))]
        for key in keys:
            self._add(key)
        self._link_all([item for item in table.items if item.donor])
        self._sort()

    def item_of(self, series: int) -> Item:
        item = self._table.item_of(self.keys[series])
        assert item is not None
        return item

    def place_of(self, key: Key) -> int:
        return self._places[spelling(key)]

    def _add(self, key: Key) -> int:
        series, labels = len(self.keys), self._table.labels_of(key)
        self.keys.append(key)
        self._places[spelling(key)] = series
        self._by_labels[spelling(labels)].append(series)
        names = (label_of(key), label_of(labels), *(key[column] for column in self._columns))
        for by_name, name in zip(self._by_name, names, strict=True):
            by_name[folded(name)].append(series)
        return series

    def _named_by(self, item: Item) -> list[int]:
        own = set(self._by_labels[spelling(item.labels)])
        found = (sorted(set(by_name.get(folded(item.donor), ())) - own) for by_name in self._by_name)
        return next(filter(None, found), [])

    def _link_all(self, waiting: list[Item]) -> None:
        """A new item may name another new one, and then waits for it."""
        while waiting:
            named = [(item, self._named_by(item)) for item in waiting]
            if not any(donors for _, donors in named):
                self._refuse(waiting)
            for item, donors in named:
                if donors:
                    self._link(item, donors)
            waiting = [item for item, donors in named if not donors]

    def _link(self, item: Item, donors: list[int]) -> None:
        """An item may be several series, as when it is sold in several stores. Each follows its own counterpart."""
        own = list(self._by_labels[spelling(item.labels)])
        if len(item.labels) == len(self.keys[0]):
            series = own[0] if own else self._add(self._renamed(donors[0], item))
            self.donors[series] = self._nearest(series, donors)
            return
        if len(own) == len(donors) == 1:
            self.donors[own[0]] = donors[0]
            return
        if item.like:
            self.donors |= dict.fromkeys(own, donors[0])
        for donor in donors:
            key = self._renamed(donor, item)
            if spelling(key) in self._places:
                self.donors[self._places[spelling(key)]] = donor
            elif item.replaces or not own:
                self.donors[self._add(key)] = donor

    def _renamed(self, series: int, item: Item) -> Key:
        """Its key with the item's labels, each spelt as any other series has it."""
        key = list(self.keys[series])
        for column, label in zip(self._table.joined_on, item.labels, strict=True):
            alike = self._by_name[2 + self._columns.index(column)].get(folded(label))
            is_number = isinstance(key[column], int) and label.isdecimal() and label == str(int(label))
            key[column] = self.keys[alike[0]][column] if alike else int(label) if is_number else label
        return tuple(key)

    def _nearest(self, series: int, donors: list[int]) -> int:
        """That with most labels in common."""
        item, key = self.item_of(series), self.keys[series]
        common = [sum(ours == theirs for ours, theirs in zip(key, self.keys[donor], strict=True)) for donor in donors]
        nearest = [donor for donor, count in zip(donors, common, strict=True) if count == max(common)]
        if len(nearest) > 1:
            names = quoted((label_of(self.keys[donor]) for donor in nearest), 3)
            raise item.fault(f'"{item.donor}" could mean {names}. Write one of these in full.')
        return nearest[0]

    def _refuse(self, waiting: list[Item]) -> None:
        among_them = {folded(name) for item in waiting for name in (item.name, *item.labels)}
        for item in waiting:
            if folded(item.donor) not in among_them:
                known = dict.fromkeys(label_of(self._table.labels_of(key)) for key in self.keys)
                raise item.fault(f'there is no series "{item.donor}". {suggestion(item.donor, known)}')
        raise _circle(waiting)

    def _sort(self) -> None:
        try:
            order = list(TopologicalSorter({series: [donor] for series, donor in self.donors.items()}).static_order())
        except CycleError as error:
            raise _circle([self.item_of(series) for series in error.args[1][1:]]) from None
        self.donors = {series: self.donors[series] for series in order if series in self.donors}
        successors: dict[int, Item] = {}
        for series, donor in self.donors.items():
            item = self.item_of(series)
            if item.replaces and (first := successors.setdefault(donor, item)) is not item:
                raise item.fault(
                    f'row {first.row} already replaces "{item.donor}". Its history can go to one item only, so use '
                    '"like" for the other.'
                )


def _circle(items: list[Item]) -> Exception:
    steps = ", ".join(f'"{item.name}" follows "{item.donor}" (row {item.row})' for item in items[:6])
    return items[0].fault(f'"replaces" or "like" goes in a circle: {steps}. Clear the cell of the oldest item.')
