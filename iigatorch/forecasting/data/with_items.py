"""Joining the table of items, and the groups, to a panel."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iigatorch.core.errors import listing, note, quoted, suggestion, warn
from iigatorch.forecasting.data.levels import group_columns, levels_of
from iigatorch.forecasting.data.lives import LIKE_DEVIATION, Lives, Periods
from iigatorch.forecasting.data.panel import Panel
from iigatorch.series.items.table import SOURCE, Item, ItemTable, spelling
from iigatorch.series.keys import Key, label_of
from iigatorch.series.request import Request
from iigatorch.tables.columns import folded

# Of the logarithm of a new item's level, round that of a typical item.
_WIDEST_DEVIATION = 1.0


def with_items(panel: Panel, table: ItemTable, request: Request, left_out: Sequence[Key]) -> tuple[Panel, list[int]]:
    """With the place that each of its series, or that series' donor, had in the given panel."""
    columns = group_columns(panel, table.attributes, request.groups)
    places = list(range(len(panel)))
    if table.items:
        periods = Periods(panel)
        table = _of_this_history(table, panel, periods, request, left_out)
        table, doubts = _with_typical_donors(table, panel, periods, columns)
        lives = Lives(panel, table, periods, doubts)
        panel, places = lives.panel()

        def label(key: Key | None, name: str) -> str:
            """An item that names no group is in its donor's."""
            own = item.attributes[name] if key is not None and (item := table.item_of(key)) else ""
            return own or (label(lives.donor_of(key), name) if key is not None and name in columns else "")

        attributes = {name: tuple(label(key, name) for key in panel.keys) for name in table.attributes}
        panel = replace(panel, items=replace(panel.items, attributes=attributes, numbers=_numbers(table, panel)))
        for name in (name for name in columns if "" in attributes.get(name, ())):
            names = (label for label, own in zip(panel.labels, attributes[name], strict=True) if not own)
            warn(f'{SOURCE} gives no "{name}" for {quoted(names, 5)}, so they make a group of their own.')
    levels = levels_of(panel, columns, are_named=request.groups is not None)
    return replace(panel, items=replace(panel.items, levels=levels)), places


def _numbers(table: ItemTable, panel: Panel) -> dict[str, np.ndarray]:
    items = [table.item_of(key) for key in panel.keys]
    counts = Counter(item.labels for item in items if item)
    for item in (item for item in items if item and counts[item.labels] > 1):
        if held := [name for name in ("on_hand", "on_order") if not np.isnan(item.numbers.get(name, np.nan))]:
            raise item.fault(
                f'"{item.name}" is {counts[item.labels]} series, which cannot all have its {quoted(held)}. '
                f"Give the table a row for each, with the columns {quoted(panel.series_names)}."
            )
    return {name: np.array([item.numbers[name] if item else np.nan for item in items]) for name in table.numbers}


def _of_this_history(
    table: ItemTable, panel: Panel, periods: Periods, request: Request, left_out: Sequence[Key]
) -> ItemTable:
    """Each item must be a series or a new one, unless the user's own settings have left some series out."""
    known, lost = ({spelling(table.labels_of(key)) for key in keys} for keys in (panel.keys, left_out))
    is_narrowed = any(setting is not None for setting in (request.where, request.since, request.until))
    kept, skipped = [], []
    for item in table.items:
        if spelling(item.labels) in known:
            kept.append(item)
        elif spelling(item.labels) in lost:
            continue
        elif (item.donor and not request.where) or periods.life_of(item)[0] >= periods.now:
            kept.append(item)
        elif is_narrowed:
            skipped.append(item)
        else:
            others = dict.fromkeys(label_of(table.labels_of(key)) for key in panel.keys)
            raise item.fault(
                f'there is no series "{item.name}". {suggestion(item.name, others)} For a new item, give a "launch" '
                'after the history, or fill "like".'
            )
    if is_narrowed or left_out:
        keys = [*panel.keys, *map(table.labels_of, panel.keys), *(item.labels for item in kept)]
        names = {folded(name) for key in keys for name in (label_of(key), *key)}
        failed = {folded(name) for key in left_out for name in (label_of(key), *key)}
        for place, item in enumerate(kept):
            if item.donor and folded(item.donor) not in names and (is_narrowed or folded(item.donor) in failed):
                kept[place] = replace(item, replaces="", like="")
                skipped.append(replace(item, labels=(item.donor,)))
    if skipped:
        note(
            f"{SOURCE} names items that the rows in use lack, which are ignored: {quoted(own.name for own in skipped)}."
        )
    return replace(table, items=tuple(kept))


def _with_typical_donors(
    table: ItemTable, panel: Panel, periods: Periods, columns: Sequence[str]
) -> tuple[ItemTable, dict[str, float]]:
    """An item that is yet to be launched, and names no other, sells like the median item of its group.

    The group's spread is then its doubt, which is given by its name.
    """
    new = [item for item in table.items if not item.donor and periods.life_of(item)[0] >= periods.now]
    if not new:
        return table, {}
    items = [table.item_of(key) for key in panel.keys]
    lives = np.array([periods.life_of(item) for item in items])
    sizes = np.array([np.nanmean(series.target[len(series.target) // 2 :]) for series in panel])
    is_established = (periods.ends >= periods.now) & (lives[:, 0] < periods.now) & (lives[:, 1] >= periods.now - 1)
    is_established &= (sizes > 0) & (panel.lengths >= np.median(panel.lengths[is_established & (sizes > 0)]))
    if not is_established.any():
        raise new[0].fault(f'"{new[0].name}" has not been sold yet, and no other item can stand for it.')
    joined = [panel.series_names[place] for place in table.joined_on]

    def groups_of(labels: Sequence[str], item: Item | None) -> tuple[str, ...]:
        cells = dict(zip(joined, labels, strict=True)) | (item.attributes if item else {})
        return spelling(tuple(cells.get(name, "") for name in columns))

    groups = np.array([groups_of(table.labels_of(key), item) for key, item in zip(panel.keys, items, strict=True)])
    donors, doubts = {}, {}
    for item in new:
        common = np.where(is_established, (groups == groups_of(item.labels, item)).sum(axis=1), -1)
        peers = np.flatnonzero(common == common.max())
        typical = peers[np.argsort(sizes[peers], kind="stable")[len(peers) // 2]]
        donors[item.name] = label_of(table.labels_of(panel.keys[typical]))
        doubts[item.name] = min(_WIDEST_DEVIATION, float(np.hypot(LIKE_DEVIATION, np.log(sizes[peers]).std())))
    names = listing((f'"{name}" like "{donor}"' for name, donor in donors.items()), 5)
    warn(f'Items without a sale are forecast like a typical one of their group: {names}. To choose, fill "like".')
    return replace(table, items=tuple(replace(own, like=donors.get(own.name, own.like)) for own in table.items)), doubts
