"""The `data` settings, and the table that they name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from iigatorch.core.errors import ChoiceNeeded, InputError, quoted
from iigatorch.core.settings import SettingError, setting
from iigatorch.features.lags import lacking_lags
from iigatorch.forecasting.data.panel import Panel
from iigatorch.series.request import Frequency, Gaps, Request
from iigatorch.series.time_columns import TimeColumns
from iigatorch.series.wide import lengthened, time_names
from iigatorch.tables.columns import Roles, as_names, find_column, matching_columns
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.read import open_table, shipped_path
from iigatorch.tables.sheet import Sheet


@dataclass(frozen=True)
class Table:
    """The columns in use, under the file's own names and indexed by its row numbers."""

    frame: pd.DataFrame
    name: str
    targets: list[str]
    time: str | None
    series: str | None
    drivers: list[str]
    window: pd.DataFrame | None = None
    """With `data.lags`, the rows from which each row's lags come."""

    @property
    def labels(self) -> list[str]:
        """The columns that name a row."""
        return [name for name in (self.series, self.time) if name is not None]


@dataclass(frozen=True, kw_only=True)
class DataSource(ReadOptions):
    path: str | None = setting(None, "Your file.")
    table: str | None = setting(None, "A shipped table, used when there is no `path`.")
    target: str | int | tuple[str, ...] | None = setting(
        None, "The column to predict; -1 is the last. `train` also takes a list."
    )
    time: str | tuple[str, ...] | None = setting(None, "The column that orders the rows, or several: [year,month].")
    series: str | tuple[str, ...] | None = setting(
        None, "The column that tells series apart. `forecast` also takes several: [store,item]."
    )
    drivers: tuple[str, ...] | None = setting(None, "The columns to predict from. null is all the others.")
    lags: int | None = setting(
        None, "For `train` and `compare`: also predict from so many earlier values of the target.", at_least=1
    )
    frequency: Frequency | None = setting(
        None, "For `forecast`: sum the rows into each hour, day, week, month, quarter or year."
    )
    gaps: Gaps | None = setting(
        None, "For `forecast`: whether a period without a row is `zero` or `unknown`. It is zero with `frequency`."
    )
    available: str | None = setting(
        None, "For `forecast`: a column that is 0 where the item could not be sold. Such periods are unknown."
    )
    since: str | int | float | None = setting(None, "For `forecast`: the first period to use, such as 2021-03.")
    until: str | int | float | None = setting(None, "For `forecast`: the last period to use.")
    future: str | None = setting(None, "For `forecast`: a second file with the drivers of the periods to come.")
    test: float | tuple[str | int | float, ...] = setting(0.2, "Test rows: a list of times, or a share of the rows.")
    validation: float | tuple[str | int | float, ...] = setting(
        0.0, "Validation rows, given in the same way, out of the other rows."
    )
    split_seed: int = setting(0, "Seed of the random split, where there is no time column.", at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("test", "validation"):
            if isinstance(value := getattr(self, name), float) and not 0 <= value < 1:
                raise SettingError(
                    f"{name} must be a share from 0 to below 1, or a list of times such as [2017,2018], not {value:g}."
                )

    @property
    def file(self) -> Path:
        if self.path is not None:
            return Path(self.path)
        if self.table is None:
            raise InputError("Name the file to read with data.path=...")
        return shipped_path(self.table)

    @property
    def inputs(self) -> list[str]:
        return [path for path in (self.path, self.future) if path]

    def read_series(self) -> tuple[pd.DataFrame, Request]:
        """For a forecast: every column that it may use."""
        if self.lags:
            raise InputError("data.lags is for `train` and `compare`. A forecast always uses the target's own past.")
        sheet = open_table(self.file, self, as_names(self.series))
        request = self._request(sheet)
        if time_names(sheet.names, request) or (self.drivers is None and self.frequency is None):
            return sheet.frame(sheet.names), request
        named = Roles.resolve(
            sheet.names, request.target, self.time, self.series, self.drivers or (), sheet.source
        ).used
        named += [find_column(name, sheet.names, sheet.source) for name in as_names(self.available)]
        # A role that is not named has to be found among the other columns.
        kinds = {"time": not self.time, "number": not self.target}
        if not self.time and not any(sheet.kind(name) == "time" for name in sheet.names):
            kinds = dict.fromkeys(("number", "text"), True)
        return sheet.frame([name for name in sheet.names if name in named or kinds.get(sheet.kind(name))]), request

    def read(self) -> Table:
        """For a model of rows."""
        if self.frequency or self.gaps or len(as_names(self.series)) > 1:
            raise InputError("data.frequency, data.gaps and a list for data.series are for `iigatorch forecast`.")
        self.refuse_bounds()
        sheet = open_table(self.file, self, as_names(self.series))
        frame, request = None, self._request(sheet)
        if time_names(sheet.names, request):
            frame, request = lengthened(sheet.frame(sheet.names), request)
        elif not request.target:
            names = quoted(sheet.names, 20)
            raise ChoiceNeeded(
                f"Name the column to predict with data.target. {sheet.source} has {names}.",
                {"data.target": sheet.names[-1]},
            )
        columns = sheet.names if frame is None else list(frame.columns)
        roles = Roles.resolve(columns, request.target, request.time, request.series, request.drivers, sheet.source)
        frame = sheet.frame(roles.used) if frame is None else frame[roles.used]
        time = TimeColumns.of(frame, roles.time) if roles.time else None
        if time:
            frame[time.title] = time.read(frame, self.day_first)
        if len(roles.series) > 1:
            raise InputError(f"The rows differ in {quoted(roles.series)}. Name one of them with data.series.")
        series = roles.series[0] if roles.series else None
        return Table(frame, sheet.source, roles.targets, time.title if time else None, series, roles.drivers)

    def refuse_bounds(self) -> None:
        """Where they would be ignored."""
        if any(value is not None for value in (self.available, self.since, self.until)):
            raise InputError("data.available, data.since and data.until are for `iigatorch forecast`.")

    def read_for(
        self, required: Sequence[str], optional: Sequence[str], text: Sequence[str], targets: Sequence[str]
    ) -> pd.DataFrame:
        """New rows for a model, under the model's own column names. `text` names the columns that were text.

        The targets stand in for any of their lags that the file lacks.
        """
        sheet = open_table(self.file, self, text)
        if lacking_lags(required, targets, sheet.names):
            required = [*targets, *(name for name in required if not lacking_lags([name], targets, sheet.names))]
        present = [name for name in optional if matching_columns(name, sheet.names)]
        renaming = {str(find_column(name, sheet.names, sheet.source)): name for name in (*present, *required)}
        return sheet.frame(list(renaming)).rename(columns=renaming)

    def read_future(self, panel: Panel) -> pd.DataFrame:
        """The times, series and drivers of the periods to come."""
        sheet = open_table(self.file, self, [*panel.series_names, *panel.encoding.text_names])
        if time_names(sheet.names, Request(time=panel.time.names)):
            return sheet.frame(sheet.names)
        optional = [*panel.series_names, *panel.encoding.names, *panel.encoding.column_names]
        names = [find_column(name, sheet.names, sheet.source) for name in panel.time.names]
        names += [match for name in optional for match in matching_columns(name, sheet.names)]
        return sheet.frame([str(name) for name in dict.fromkeys(names)])

    def _request(self, sheet: Sheet) -> Request:
        target = str(self.target) if isinstance(self.target, int) else self.target
        if isinstance(target, str) and re.fullmatch(r"-[1-9][0-9]*", target) and target not in sheet.names:
            if -int(target) > len(sheet.names):
                raise InputError(
                    f"data.target={target} counts from the end, and {sheet.source} has only {quoted(sheet.names)}."
                )
            target = sheet.names[int(target)]
        elif target is None and self.lags and len(sheet.names) == 1:
            target = sheet.names[0]
        roles = (target, self.time, self.series, self.drivers)
        rows: dict[str, Any] = {"available": self.available, "since": self.since, "until": self.until}
        return Request(*roles, self.frequency, self.gaps, self.day_first, sheet.source, **rows)
