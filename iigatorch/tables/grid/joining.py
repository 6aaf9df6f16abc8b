"""Several files or sheets as one table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import require_table_size
from iigatorch.tables.columns import folded
from iigatorch.tables.grid.table import Grid
from iigatorch.tables.grid.time_headers import FEWEST_TIMES, names_a_time
from iigatorch.tables.totals import mentions_a_total
from iigatorch.tables.writing.cells import as_text


def joined(grids: dict[str, Grid], source: str) -> Grid:
    """One below the other. A row's number then says where it is from, as in "12 of march.csv"."""
    if len(grids) == 1:
        return next(iter(grids.values()))
    _require_same_columns(grids)
    names = {folded(name): name for grid in reversed(grids.values()) for name in grid.cells}
    require_table_size(sum(len(grid.cells) for grid in grids.values()), len(names), source, in_bulk=True)

    def renamed(cells: pd.DataFrame) -> pd.DataFrame:
        return cells.rename(columns=lambda name: names[folded(name)])

    parts = [renamed(grid.cells).set_axis(grid.cells.index.astype(str) + f" of {name}") for name, grid in grids.items()]
    for name in names.values():
        # A column is read as a whole, so what pandas has read in one file is text again beside another's text.
        holders = [part for part in parts if name in part]
        if any(part[name].dtype.kind == "O" for part in holders):
            for part in (part for part in holders if part[name].dtype.kind != "O"):
                part[name] = part[name].astype(object).map(as_text, na_action="ignore").astype(object)
    delimiters = [grid.delimiter for grid in grids.values()]
    return replace(
        next(iter(grids.values())),
        cells=pd.concat(parts),
        delimiter=None if None in delimiters else delimiters[0],
        aside=tuple(own._replace(cells=renamed(own.cells)) for grid in grids.values() for own in grid.aside),
        parts=pd.Categorical.from_codes(np.repeat(range(len(parts)), list(map(len, parts))), list(grids)),
    )


def _require_same_columns(grids: dict[str, Grid]) -> None:
    """Wide sheets may each have their own times and totals."""

    def columns(grid: Grid) -> dict[str, str]:
        names = list(grid.cells)
        is_wide = sum(map(names_a_time, names)) >= FEWEST_TIMES
        return {
            folded(name): name for name in names if not (is_wide and (names_a_time(name) or mentions_a_total(name)))
        }

    (first, usual), *others = ((name, columns(grid)) for name, grid in grids.items())
    for name, own in others:
        lacks, adds = ([one[key] for key in one if key not in other] for one, other in ((usual, own), (own, usual)))
        if differences := [f"{verb} {quoted(names)}" for verb, names in (("lacks", lacks), ("has", adds)) if names]:
            raise InputError(
                f"{name} has other columns than {first}: it {' and '.join(differences)}. Give them the same "
                "columns, or read them one at a time."
            )
