"""`data.where`: keeping the rows with certain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from iigatorch.core.errors import InputError, suggestion
from iigatorch.tables.columns import as_names, find_column, folded
from iigatorch.tables.typed.sheet import Sheet
from iigatorch.tables.writing.numbers import is_plain_number


def matching(sheet: Sheet, where: Mapping[str, Any] | None) -> Sheet:
    """Case and spacing do not matter. A value that no row has is an error, since it is probably a typo."""
    is_kept = np.ones(len(sheet), dtype=bool)
    for key, wanted in (where or {}).items():
        name = find_column(key, sheet.names, sheet.source)
        codes, distinct = sheet.labels(name)
        cells, values = [*distinct.tolist(), ""], {_comparable(value): value for value in as_names(wanted) or [""]}
        present = set(map(_comparable, cells[: len(distinct) + (codes < 0).any()]))
        if absent := [value for own, value in values.items() if own not in present]:
            advice = suggestion(str(absent[0]), map(str, distinct[:10_000]))
            raise InputError(f'data.where: no row has "{absent[0]}" in "{name}". {advice}')
        is_kept &= np.array([_comparable(cell) in values for cell in cells])[codes]
    if not is_kept.any():
        raise InputError("No row has all the values of data.where at once.")
    return sheet.without(~is_kept, "not chosen by data.where")


def _comparable(cell: object) -> str:
    """7 and 7.0 are the same, but 007 is a code."""
    text = folded("" if cell is None else cell).removesuffix(" 00:00:00")
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text and is_plain_number(text) else text
