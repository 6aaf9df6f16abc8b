"""Labels that a report writes only in the first row of their group."""

from collections.abc import Hashable, Sequence
from itertools import takewhile

import numpy as np

from iigatorch.core.errors import note, quoted
from iigatorch.series.request import Request
from iigatorch.series.time.values import YEARS
from iigatorch.tables.columns import named_among, names_an_identifier
from iigatorch.tables.typed.sheet import Sheet

# Fewer blanks than this are more likely gaps in the record.
_FEWEST_BLANKS, _LEAST_SHARE = 2, 0.2


def with_labels_filled(sheet: Sheet, request: Request, time_columns: Sequence[Hashable]) -> Sheet:
    """In the columns that the request names as labels, and in the leading ones. `time_columns` are a wide sheet's."""
    leading = list(takewhile(lambda name: name not in time_columns and sheet.is_blank(name).any(), sheet.names))
    inner = [name for name in sheet.names[len(leading) : len(leading) + 1] if name not in time_columns]
    labels = [name for name in leading if _can_label(sheet, name)]
    # In a wide sheet, a complete label to their right shows that they are groups.
    groups = leading if time_columns and inner and sheet.kind(inner[0]) == "text" else []
    return with_named_labels_filled(sheet, [*labels, *request.labels], groups)


def with_named_labels_filled(sheet: Sheet, names: Sequence[Hashable], groups: Sequence[Hashable] = ()) -> Sheet:
    """Where they are written once, as `groups` are known to be."""
    filled = {}
    for name in dict.fromkeys(named_among(names, sheet.names)):
        is_blank = sheet.is_blank(name)
        if is_blank.any() and not is_blank[0] and (name in groups or _is_written_once(sheet, name)):
            latest = np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(sheet))))
            filled[name] = sheet.grid.cells[name].array[latest]
    if filled:
        note(f"A label in {quoted(filled)} holds for the blank cells below it.")
    return sheet.with_columns(filled)


def _can_label(sheet: Sheet, name: Hashable) -> bool:
    if sheet.kind(name) != "number" or names_an_identifier(name):
        return True
    known = sheet.numbers(name)[~sheet.is_blank(name)]
    return bool(((YEARS[0] <= known) & (known <= YEARS[1])).all() and (np.abs(np.diff(known)) == 1).any())


def _is_written_once(sheet: Sheet, name: Hashable) -> bool:
    """Blanks are common, and no label stands directly below itself."""
    is_blank, (codes, _) = sheet.is_blank(name), sheet.labels(name)
    is_common = is_blank.sum() >= max(_FEWEST_BLANKS, _LEAST_SHARE * len(sheet))
    return bool(is_common and not ((np.diff(codes) == 0) & ~is_blank[1:]).any())
