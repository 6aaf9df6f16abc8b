"""From `data.groups` to the levels between the series and their total."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from iigatorch.core.errors import InputError, quoted
from iigatorch.forecasting.data.items import Level
from iigatorch.forecasting.data.panel import Panel
from iigatorch.tables.columns import as_names, find_column, matching_columns

_MOST_GROUPS = 6


def group_columns(panel: Panel, attributes: Sequence[str], groups: Any) -> list[str]:
    """Those that were named. By default, the series columns that hold several series."""
    if groups is None:
        return [name for name in panel.series_names if 1 < len(panel.groups((name,)).keys) < len(panel)][:_MOST_GROUPS]
    known = [*panel.series_names, *attributes]
    if unknown := [name for name in as_names(groups) if not matching_columns(name, known)]:
        raise InputError(
            f"data.groups names {quoted(unknown)}, which is no series column and no column of data.items. "
            + (f"Choose from {quoted(known)}." if known else "This table has a single series.")
        )
    if len(found := list(dict.fromkeys(str(find_column(name, known)) for name in as_names(groups)))) > _MOST_GROUPS:
        raise InputError(f"data.groups takes at most {_MOST_GROUPS} columns, since each mix of them is a level.")
    return found


def levels_of(panel: Panel, columns: Sequence[str], are_named: bool) -> tuple[Level, ...]:
    """Each column, and each mix that divides the series in a new way. Unasked, the single series are no level."""
    found, divisions = [], set()
    for size in range(1, len(columns) + 1):
        for level in combinations(columns, size):
            owners, keys = panel.groups(level)
            if size == 1 or (owners.tobytes() not in divisions and (are_named or len(keys) < len(panel))):
                found.append(panel.series_names if set(level) == set(panel.series_names) else level)
            divisions.add(owners.tobytes())
    return tuple(found)
