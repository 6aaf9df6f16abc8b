"""Rows that are the sum of other rows, and would count twice. A label only makes one a suspect: its numbers decide."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.core.errors import listing, note, quoted, warn
from iigatorch.series.request import Request
from iigatorch.tables.columns import as_names, folded, named_among
from iigatorch.tables.totals import ROUNDING, is_total, mentions_a_total
from iigatorch.tables.typed.sheet import Sheet

Rows = Bool[np.ndarray, " rows"]
Values = Float[np.ndarray, "rows columns"]
_REASON = "a total of other rows"
_EXACT = 1e-5
# In official statistics, nearly every row may say TOTAL somewhere.
_MOST_NAMED = 0.75
_ALL_DIGITS_ZERO = str.maketrans("123456789", "0" * 9)
# A row that carries a total forward is at least so many usual rows, and agrees with their sum to the cent.
_CARRIED, _CENT, _SAMPLE = 10, 1e-9, 10_000
# A search is given up once so many more suspects have failed than passed.
_MOST_FAILURES = 50


def without_carried_rows(sheet: Sheet, target: Hashable) -> Sheet:
    """A ledger carries the sum so far from page to page, whatever it calls that row."""
    values = np.nan_to_num(sheet.numbers(target))
    sizes = np.abs(values[values != 0])
    usual = np.median(sizes[:: 1 + len(sizes) // _SAMPLE]) if len(sizes) else np.inf
    is_large = np.abs(values) > _CARRIED * usual
    found = _after_parts(values[:, None], is_large, _CENT)
    # Among a few small whole numbers, one or two may agree by chance.
    found &= found.sum() > 2 or len(np.unique(values[: found.argmax()])) >= _CARRIED
    if found.any():
        rows = listing(sheet.grid.cells.index[found], 5)
        warn(
            f"{sheet.source}: left out as the sum of the rows before them, such as a total carried forward: row {rows}."
        )
    return sheet.without(found, "a total carried forward")


def without_total_rows(sheet: Sheet, request: Request, time_columns: Sequence[Hashable]) -> Sheet:
    """`time_columns` are a wide sheet's. Outside pivot tables, a total shaped like a series stays one."""
    names = [name for name in sheet.names if name not in time_columns and sheet.kind(name) != "number"]
    numbers = [name for name in sheet.names if name not in names]
    numbers = list(time_columns) or named_among(request.target, numbers) or numbers
    if not names or not numbers:
        return sheet
    labels = _Labels(sheet, names)
    if not (time_columns or labels.is_named.any() or labels.has_blanks.any()):
        return sheet
    series, is_plain = named_among(request.series, names), labels.is_named & labels.rows_that(is_total)
    found = labels.lacking_one([] if request.frequency else series, is_plain)
    values = np.nan_to_num(np.column_stack([sheet.numbers(name) for name in numbers]))
    if time_columns:
        found |= _in_a_pivot(values * ~found[:, None], is_plain & ~found)
        if targets := {folded(name).translate(_ALL_DIGITS_ZERO) for name in as_names(request.target)}:
            found &= ~labels.rows_that(lambda label: folded(label) in targets)
    else:
        for kind in ("text", "time"):
            if own := [labels.blanks[name] for name in names if sheet.kind(name) == kind]:
                found |= _if_most_add_up(values * ~found[:, None], np.all(own, axis=0) & ~found)
        suspects = labels.is_named & ~found & ~np.any([labels.named[name] for name in series], axis=0)
        if request.frequency and suspects.any():
            found |= _among_orders(sheet, values * ~found[:, None], suspects, suspects & is_plain)
    if found.any():
        note(f"{sheet.source}: left out as totals of other rows: row {listing(sheet.grid.cells.index[found], 5)}.")
    return sheet.without(found, _REASON)


class _Labels:
    """The columns of text and times: where they are blank, and where they name a total."""

    def __init__(self, sheet: Sheet, names: list[Hashable]) -> None:
        self._sheet, self._names = sheet, names
        self.blanks = {name: sheet.is_blank(name) for name in names}
        self.has_blanks = np.any(list(self.blanks.values()), axis=0)
        self.named = {name: self._cells_that(mentions_a_total, name) for name in names}
        self.is_named = np.any(list(self.named.values()), axis=0)

    def rows_that(self, test: Callable[[str], bool]) -> Rows:
        return np.any([self._cells_that(test, name) for name in self._names], axis=0)

    def lacking_one(self, series: list[Hashable], is_plain: Rows) -> Rows:
        """The named rows that lack what every other row has. A total's series may lack a driver, but not its time
        or its name."""
        found, is_named_before = np.zeros((2, len(self._sheet)), dtype=bool)
        for name in self._names:
            is_time, is_blank = self._sheet.kind(name) == "time", self.blanks[name]
            found |= self.named[name] & is_time
            is_needed = (is_time or not series or name in series) and not is_blank[~self.is_named].any()
            if is_needed and self.is_named.mean() <= _MOST_NAMED:
                # A blank before a brand's name may be a category written once.
                found |= self.is_named & is_blank & (is_time | is_plain | is_named_before)
            is_named_before |= self.named[name]
        return found

    def _cells_that(self, test: Callable[[str], bool], name: Hashable) -> Rows:
        cells = self._sheet.grid.cells[name]
        has_no_word = cells.dtype == "str" and not cells.str.contains("[^0-9 .:/-]{2}").any()
        if cells.dtype.kind != "O" or has_no_word:
            return np.zeros(len(cells), dtype=bool)
        codes, distinct = self._sheet.labels(name)
        # Codes and times differ in every row, but their wording does not.
        wordings = "\0".join(map(str, distinct.tolist())).translate(_ALL_DIGITS_ZERO).split("\0")
        if not (passing := set(filter(test, set(wordings)))):
            return np.zeros(len(cells), dtype=bool)
        return np.array([*map(passing.__contains__, wordings), False])[codes]


def adding_up(values: Values, suspects: Rows, tolerance: float = ROUNDING) -> Rows:
    """Those that are the sum of the rows since an earlier total, or up to a later one: whichever explains more."""
    below, above = (
        _after_parts(values, suspects, tolerance),
        _after_parts(values[::-1], suspects[::-1], tolerance)[::-1],
    )
    return below if below.sum() > above.sum() else above


def _after_parts(values: Values, suspects: Rows, tolerance: float) -> Rows:
    sizes, found = values.sum(axis=1), np.zeros(len(values), dtype=bool)
    places = np.flatnonzero(suspects & (sizes != 0))
    # At the start and at each total: its place, and the sum of the ordinary rows so far.
    starts, sums, count = np.zeros(len(places) + 1, dtype=int), np.zeros(len(places) + 1), 1
    before, taken = sizes.cumsum() - sizes, 0.0
    for tried, place in enumerate(places.tolist()):
        misses = np.abs(before[place] - taken - sums[:count] - sizes[place])
        parts = slice(starts[misses.argmin()], place)
        if misses.min() <= tolerance * abs(sizes[place]) and _are_near(
            values[parts][~found[parts]].sum(axis=0), values[place], tolerance
        ):
            found[place], starts[count], sums[count] = True, place, before[place] - taken
            count, taken = count + 1, taken + sizes[place]
        elif not suspects.all() and tried > 2 * count + _MOST_FAILURES and (tolerance > _CENT or count == 1):
            break
    return found


def _are_near(found: np.ndarray, expected: np.ndarray, tolerance: float = ROUNDING) -> bool:
    return bool(np.abs(found - expected).sum() <= tolerance * np.abs(expected).sum())


def _if_most_add_up(values: Values, suspects: Rows) -> Rows:
    """In any one column. A few could do so by chance, and so could any that only repeats the row beside it."""
    if not 0 < 2 * suspects.sum() <= len(suspects):
        return np.zeros_like(suspects)
    for column in values.T:
        found, is_new = adding_up(column[:, None], suspects), np.pad(np.diff(column) != 0, 1, constant_values=True)
        if 2 * (found & is_new[1:] & is_new[:-1]).sum() > suspects.sum():
            return found
    return np.zeros_like(suspects)


def _among_orders(sheet: Sheet, values: Values, suspects: Rows, are_plain: Rows) -> Rows:
    """`are_plain` are called Total and no more. They may also stand apart from their parts."""
    found = _if_most_add_up(values, suspects) | _if_most_add_up(values, are_plain)
    if any(
        own and _are_near(rest, own)
        for own, rest in zip(values[are_plain].sum(0), values[~are_plain].sum(0), strict=True)
    ):
        return found | are_plain
    if (kept := are_plain & ~found).any():
        cells = sheet.grid.cells[kept]
        warn(
            f"{sheet.source}, row {listing(cells.index, 5)}: {quoted(filter(mentions_a_total, cells.iloc[0]))} is not "
            "the sum of the rows beside it, so it was kept as data. If it is a total, delete it."
        )
    return found


def _in_a_pivot(values: Values, is_grand_total: Rows) -> Rows:
    """A category's row need not say that it is one. The sheet is taken for a pivot table if leaving such rows out
    explains its grand total, or if one of them has a single part, which no forecast could tell from a twin."""
    body, found = np.flatnonzero(~is_grand_total & values.any(axis=1)), np.zeros_like(is_grand_total)
    if len(body) > 1:
        tolerance = ROUNDING if is_grand_total.any() else _EXACT
        found[body] = adding_up(values[body], np.ones(len(body), dtype=bool), tolerance)
        # Every row belongs to some category.
        found &= found[body[[0, -1]]].any()
    parts, totals = values[~is_grand_total & ~found].sum(axis=0), values[is_grand_total].sum(axis=0)
    levels = round(totals.sum() / parts.sum()) if parts.sum() else 0
    if levels > 0 and _are_near(levels * parts, totals) and (found.any() or is_grand_total.sum() > 1):
        return found | is_grand_total
    has_twin = np.pad((np.diff(values[body], axis=0) == 0).all(axis=1), 1)
    twins = (found[body] & (has_twin[1:] | has_twin[:-1])).sum() if len(body) else 0
    return found & (0 < twins < found.sum())
