"""The `data` settings, and the table that they name."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar, cast

import pandas as pd

from iigatorch.core.errors import Choice, ChoiceAdvised, ChoiceNeeded, InputError, listing, note, quoted
from iigatorch.core.settings import SettingError, setting
from iigatorch.features.lags import lacking_lags
from iigatorch.forecasting.data.panel import Panel
from iigatorch.series.drivers import is_identifier
from iigatorch.series.items.table import number_column
from iigatorch.series.request import Frequency, Gaps, Request
from iigatorch.series.rows.where import matching
from iigatorch.series.rows.wide import lengthened, time_names
from iigatorch.series.rows.written_once import with_named_labels_filled
from iigatorch.series.time.columns import TimeColumns
from iigatorch.tables.columns import Roles, as_names, find_column, matching_columns, named_among
from iigatorch.tables.grid.files import listed
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.read import open_table, shipped_path
from iigatorch.tables.typed.sheet import Sheet

T = TypeVar("T")
# Each reads the file again.
_MOST_TRIALS = 8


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
    classes: tuple[str | int, ...] | None = None
    """Where the target is to be classified, its labels or numbers in order."""

    @property
    def labels(self) -> list[str]:
        """The columns that name a row."""
        return [name for name in (self.series, self.time) if name is not None]


@dataclass(frozen=True, kw_only=True)
class DataSource(ReadOptions):
    path: str | tuple[str, ...] | None = setting(None, "Your file. A list, a pattern or a folder of files is joined.")
    table: str | None = setting(None, "A shipped table, used when there is no `path`.")
    target: str | int | tuple[str, ...] | None = setting(
        None, "The column to predict; -1 is the last. `train` and `forecast` also take a list."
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
    count: bool | str | None = setting(
        None,
        "For `forecast`, in place of a target: `true` counts rows, and a column's name counts its distinct values.",
    )
    where: dict[str, Any] | None = setting(
        None, "Keep only the rows with these values, such as {status:paid}. A value may be a list."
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
    events: str | None = setting(
        None,
        "For `forecast`: a file of campaigns, fairs and closures, past and planned, with `event`, `from` and `to`.",
    )
    items: str | None = setting(
        None,
        "For `forecast`: a file about the series, with their lives, prices, stock and attributes.",
    )
    groups: str | tuple[str, ...] | None = setting(
        None,
        "For `forecast`: series columns or attributes, whose groups are learnt within and totalled. null is the series "
        "columns that hold several series.",
    )
    test: float | tuple[str | int | float, ...] | None = setting(
        None,
        "Test rows: a share, or a list of times, or without times of row numbers. null is 0.2, or cross-validation for "
        "a small experiment.",
    )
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
    def paths(self) -> list[str]:
        if self.path is None and self.table is None:
            raise InputError("Name the file to read with data.path=...")
        return as_names(self.path) if self.path is not None else [str(shipped_path(str(self.table)))]

    @property
    def name(self) -> str:
        return listing((Path(path).name for path in self.paths), 2)

    @property
    def inputs(self) -> list[str]:
        paths = (self.path, self.future, self.events, self.items)
        return [str(file) for file in listed([path for own in paths for path in as_names(own)])]

    @property
    def dialect(self) -> ReadOptions:
        """For the user's further tables, which are taken to be written like the main one."""
        return ReadOptions(
            day_first=self.day_first, locale=self.locale, date_format=self.date_format, decimal=self.decimal
        )

    def tried(self, read: Callable[["DataSource"], T]) -> T:
        """The result of `read`. Its errors and warnings suggest only settings with which it succeeds."""
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                return read(self)
        except ChoiceNeeded as question:
            working, obstacles = self._first_that_works(read, question.options)
            if working:
                raise ChoiceNeeded(str(question), *working) from None
            further = f" There is a further obstacle: {obstacles[0]}" if obstacles else ""
            raise InputError(f"{question}{further}") from None
        finally:
            for warning in caught:
                if isinstance(message := warning.message, ChoiceAdvised):
                    message = ChoiceAdvised(str(message), *self._first_that_works(read, message.options)[0])
                warnings.warn_explicit(message, warning.category, warning.filename, warning.lineno)

    def _first_that_works(
        self, read: Callable[["DataSource"], object], options: Sequence[Choice]
    ) -> tuple[list[Choice], list[InputError]]:
        """It, or none; and the errors on the way that no choice mends."""
        obstacles: list[InputError] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for settings, error in islice(self._trials(read, options, {}), _MOST_TRIALS):
                if error is None:
                    return [settings], obstacles
                if not isinstance(error, ChoiceNeeded):
                    obstacles.append(error)
        return [], obstacles

    def _trials(
        self, read: Callable[["DataSource"], object], options: Sequence[Choice], so_far: Choice
    ) -> Iterator[tuple[Choice, InputError | None]]:
        """Each option with its error, and then the options that this error brings up."""
        for settings in (so_far | option for option in options if not option.keys() <= so_far.keys()):
            try:
                read(replace(self, **{key.removeprefix("data."): cast(Any, value) for key, value in settings.items()}))
            except InputError as error:
                yield settings, error
                if isinstance(error, ChoiceNeeded):
                    yield from self._trials(read, error.options, settings)
            else:
                yield settings, None

    def read_series(self) -> tuple[Sheet, Request]:
        """For a forecast."""
        if self.lags:
            raise InputError("data.lags is for `train` and `compare`. A forecast always uses the target's own past.")
        text = [*as_names(self.series), *as_names(self.groups)]
        sheet = open_table(self.paths, self, text, as_names(self.target), as_names(self.time))
        request = replace(self._request(sheet), groups=self.groups)
        options = self.dialect
        if self.events is not None:
            events = open_table([self.events], options, as_names(self.series))
            request = replace(request, events=events.frame(events.names))
        if self.items is not None:
            items = open_table([self.items], options)
            # Codes keep their leading zeros, and attributes stay as they are written.
            text = [name for name in items.names if not number_column(name) or name in as_names(self.series)]
            items = replace(items, options=replace(options, categories=tuple(text)))
            request = replace(request, items=items.frame(items.names))
        return sheet, request

    def read(self) -> Table:
        """For a model of rows."""
        return self.tried(DataSource._read)

    def _read(self) -> Table:
        if self.frequency or self.gaps or len(as_names(self.series)) > 1:
            raise InputError("data.frequency, data.gaps and a list for data.series are for `iigatorch forecast`.")
        self.refuse_bounds()
        sheet = self._open(as_names(self.series))
        frame, request = None, self._request(sheet)
        if times := time_names(sheet.names, request):
            _, frame, request, _ = lengthened(sheet, request, times)
        elif not request.target:
            names = quoted(sheet.names, 20)
            raise ChoiceNeeded(
                f"Name the column to predict with data.target. {sheet.source} has {names}.",
                *({"data.target": name} for name in reversed(sheet.names) if _could_be_a_target(sheet, name)),
            )
        columns = sheet.names if frame is None else list(frame.columns)
        roles = Roles.resolve(columns, request.target, request.time, request.series, request.drivers, sheet.source)
        frame = sheet.frame(roles.used) if frame is None else frame[roles.used]
        time = TimeColumns.of(frame, roles.time) if roles.time else None
        if time:
            frame[time.title] = time.read(frame, self.is_day_first)
        if len(roles.series) > 1:
            raise InputError(f"The rows differ in {quoted(roles.series)}. Name one of them with data.series.")
        series = roles.series[0] if roles.series else None
        return Table(frame, sheet.source, roles.targets, time.title if time else None, series, roles.drivers)

    def refuse_bounds(self) -> None:
        """Where they would be ignored."""
        keys = ("count", "available", "since", "until", "events", "items", "groups")
        if given := [f"data.{key}" for key in keys if getattr(self, key) is not None]:
            raise InputError(f"{listing(given)} {'are' if given[1:] else 'is'} for `iigatorch forecast`.")

    def read_for(
        self, required: Sequence[str], optional: Sequence[str], text: Sequence[str], targets: Sequence[str]
    ) -> pd.DataFrame:
        """New rows for a model, under the model's own column names. `text` names the columns that were text.

        The targets stand in for any of their lags that the file lacks.
        """
        sheet = self._open(text)
        if sheet.names == [str(place + 1) for place in range(len(required))] and not set(required) & set(sheet.names):
            note(
                f"{sheet.source} has no header, so its columns were taken in the model's order: {quoted(required, 20)}."
            )
            sheet = self._open([own for own, name in zip(sheet.names, required, strict=True) if name in text])
            return sheet.frame(sheet.names).set_axis(list(required), axis=1)
        if lacking_lags(required, targets, sheet.names):
            required = [*targets, *(name for name in required if not lacking_lags([name], targets, sheet.names))]
        present = [name for name in optional if matching_columns(name, sheet.names)]
        renaming = {str(find_column(name, sheet.names, sheet.source)): name for name in (*present, *required)}
        return sheet.frame(list(renaming)).rename(columns=renaming)

    def read_future(self, panel: Panel) -> pd.DataFrame:
        """The times, series and drivers of the periods to come."""
        sheet = self._open([*panel.series_names, *panel.encoding.text_names])
        if time_names(sheet.names, Request(time=panel.time.names)):
            return sheet.frame(sheet.names)
        optional = [*panel.series_names, *panel.encoding.names, *panel.encoding.column_names]
        names = [find_column(name, sheet.names, sheet.source) for name in panel.time.names]
        names += named_among(optional, sheet.names)
        return sheet.frame([str(name) for name in dict.fromkeys(names)])

    def _open(self, text: Sequence[str]) -> Sheet:
        sheet = open_table(self.paths, self, text, times=as_names(self.time))
        return matching(with_named_labels_filled(sheet, list(self.where or ())), self.where)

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
        rows = {name: getattr(self, name) for name in ("count", "where", "available", "since", "until")}
        return Request(*roles, self.frequency, self.gaps, self.is_day_first, sheet.source, **rows)


def _could_be_a_target(sheet: Sheet, name: str) -> bool:
    return sheet.kind(name) == "number" and not is_identifier(sheet.forgiving_frame([name])[0][name])
