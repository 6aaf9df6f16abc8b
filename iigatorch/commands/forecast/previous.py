"""An earlier forecast, read from its folder."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.commands.folder import earlier_results
from iigatorch.core.errors import InputError, quoted
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.findings import ended_series
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.loading import load
from iigatorch.series.keys import Key, factorised
from iigatorch.series.time.columns import TimeColumns
from iigatorch.tables.columns import folded, without_guard
from iigatorch.tables.read import read_table

PREVIOUS_FILES = ("forecast.csv", "model.safetensors")
WORKBOOK, EDITS = "forecast.xlsx", "edits.csv"


@dataclass(frozen=True)
class Previous:
    folder: Path
    time: TimeColumns
    keys: list[Key]
    """The present table's series, and then those that it lacks."""
    rows: pd.DataFrame
    """`owner`, a place among the keys; `period`, counted from the present table's first; `previous`; and its bounds."""
    table: pd.DataFrame
    periods: Int[np.ndarray, " rows"]
    """Its forecast.csv, and each row's period."""
    ended: set[int]
    """The places of the series that it already took to have ended."""

    @classmethod
    def read(cls, folder: str, panel: Panel) -> "Previous":
        """It must be a forecast of the same thing as the panel."""
        table_path, model_path = (Path(folder).expanduser() / name for name in PREVIOUS_FILES)
        if absent := [path.name for path in (table_path, model_path) if not path.is_file()]:
            raise InputError(f"previous={folder} lacks {quoted(absent)}. Name the output_dir of an earlier forecast.")
        if not isinstance(model := load(model_path, "cpu"), Forecaster):
            raise InputError(f"previous={folder} holds a model from `iigatorch train`, and not a forecast.")
        earlier = model.state_.panel
        _require_alike(folder, earlier, panel)
        # In a result, a user's column that is named like ours has another name.
        written = earlier.labelled(pd.DataFrame({"forecast": []}), np.zeros(0, int)).columns[:-1]
        names = dict(zip(map(folded, earlier.series_names), written, strict=True))
        with warnings.catch_warnings(action="ignore"):
            table = read_table(table_path, categories=list(written))
        if "forecast" not in table or table["forecast"].dtype.kind not in "iuf":
            raise InputError(f'{table_path} has no column "forecast" of numbers. Has it been changed?')
        try:
            ordinals = panel.calendar.ordinals(earlier.time.read(table, source=str(table_path)))
            periods = panel.calendar.positions(ordinals, panel.first_ordinal)
        except InputError as error:
            raise InputError(f"The periods of previous={folder} are not those of this table: {error}") from None

        owners, found = factorised(table[[names[folded(name)] for name in panel.series_names]])
        keys, places = _matched(found, panel)
        if panel.series_names and min(places) >= len(panel):
            raise InputError(f"previous={folder} has none of this table's series. It has {quoted(earlier.labels, 3)}.")
        numbers = table.drop(columns=written, errors="ignore").select_dtypes("number")
        numbers = numbers.filter(regex=r"^(forecast|(lo|hi)_[\d.]+)$")
        rows = numbers.rename(columns={"forecast": "previous"}).assign(owner=np.array(places)[owners], period=periods)
        order = [[folded(name) for name in earlier.series_names].index(folded(name)) for name in panel.series_names]
        ended = [tuple(earlier.keys[index][place] for place in order) for index in ended_series(model.state_)]
        ended_places = {place for place in _matched(ended, panel)[1] if place < len(panel)}
        rows = rows.drop_duplicates(["owner", "period"])
        return cls(table_path.parent, earlier.time, keys, rows, table, periods, ended_places)

    def has(self, name: str) -> bool:
        """As a result, and not as a file of the user's."""
        return self.folder / name in earlier_results(self.folder)


def _require_alike(folder: str, earlier: Panel, panel: Panel) -> None:
    def described(own: Panel) -> str:
        by = f" for each {' and '.join(sorted(own.series_names, key=folded))}" * bool(own.series_names)
        return f'"{own.target_name}" by {own.calendar.name}{by}'

    if folded(described(earlier)) != folded(described(panel)) or earlier.calendar.step != panel.calendar.step:
        raise InputError(
            f"previous={folder} is a forecast of {described(earlier)}, and this one is of {described(panel)}. "
            "Name a folder with the same target, frequency and series columns."
        )


def _matched(found: list[Key], panel: Panel) -> tuple[list[Key], list[int]]:
    """The panel's keys with any further ones, and the place of each that was found. Case counts only if it must."""
    keys, places = list(panel.keys), []
    known = {tuple(map(spell, key)): place for spell in (folded, str) for place, key in enumerate(keys)}
    for key in (tuple(without_guard(str(label)) for label in key) for key in found):
        places.append(known.get(key, known.get(tuple(map(folded, key)), len(keys))))
        keys += [key] * (places[-1] == len(keys))
    return keys, places
