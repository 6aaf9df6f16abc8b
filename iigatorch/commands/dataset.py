"""A table in time order, split into training, validation and test rows."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.commands.classes import check_training_classes, indicators
from iigatorch.commands.source import DataSource, Table
from iigatorch.commands.window import windowed
from iigatorch.core.errors import InputError, listing, note, quoted, warn
from iigatorch.evaluation import baselines
from iigatorch.evaluation.metrics import class_errors, errors
from iigatorch.evaluation.splits import Mask, fold, hold_out
from iigatorch.features.affine import Matrix
from iigatorch.features.lags import lag_names
from iigatorch.series.time.values import axis_values, labels
from iigatorch.tables.frames import as_target

_FEWEST_TRAINING_ROWS = 3
_USUAL_TEST_SHARE = 0.2
# So many rows without times are a small experiment, which can spare none for a test.
_SMALL_EXPERIMENT = range(8, 51)
_RUN_NUMBER = re.compile(
    r"((std|standard|run|test|trial|exp|expt|experiment|sample|s|sl|sr)[\s_.-]*)+(order|no|nr|num|number|id|#)?\.?|"
    r"order|no\.?|nr\.?|id|#|index|row|unnamed: 0|.*[试实]验号|序号|编号",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Dataset:
    table: Table
    actual: Float[np.ndarray, "rows outputs"]
    """A column for each target, or for each class."""
    training: Mask
    validation: Mask
    test: Mask

    @property
    def frame(self) -> pd.DataFrame:
        return self.table.frame

    @property
    def drivers(self) -> list[str]:
        """To a single network, which series a row belongs to is one more driver."""
        return list(dict.fromkeys([*filter(None, [self.table.series]), *self.table.drivers]))

    @property
    def times(self) -> pd.Series | None:
        return None if self.table.time is None else self.frame[self.table.time]

    @property
    def is_one_series(self) -> bool:
        return self.table.time is not None and self.table.series is None

    @property
    def tests_inside_training(self) -> bool:
        if self.times is None or not self.test.any():
            return False
        times = axis_values(self.times)
        return bool(times[self.test].min() < times[self.training].max())

    @property
    def split_names(self) -> np.ndarray:
        return np.select(
            [self.training, self.validation, self.test, np.isnan(self.actual).any(axis=1)],
            ["train", "validation", "test", "future"],
            "unused",
        )

    def errors(
        self, rows: Mask, predicted: Float[np.ndarray, "*runs rows outputs"], target: int = 0
    ) -> dict[str, np.ndarray]:
        """Each metric on these rows, for each run."""
        if self.table.classes:
            return class_errors(self.actual[rows], predicted[..., rows, :])
        return errors(self.actual[rows, target], predicted[..., rows, target])

    def simple_predictions(self, inputs: Matrix) -> dict[str, Float[np.ndarray, "rows outputs"]]:
        """By the methods that always stand beside a network, from the same encoded drivers."""
        known = self.training | self.validation
        if self.table.classes:
            shares = np.tile(self.actual[known].mean(axis=0), (len(inputs), 1))
            return {"logistic": baselines.logistic(inputs, self.actual, known), "commonest": shares}
        found = {"linear": np.column_stack([baselines.linear(inputs, actual, known) for actual in self.actual.T])}
        if self.table.window is not None:
            found["last value"] = self.frame[[lag_names(name, 1)[0] for name in self.table.targets]].to_numpy(float)
        return found

    def fingerprint(self) -> str:
        return hashlib.sha256(pd.util.hash_pandas_object(self.frame, index=False).to_numpy().tobytes()).hexdigest()


def split(table: Table, source: DataSource, index: int = 0, folds: int | None = None) -> Dataset:
    """Split 0 is the one that the settings name. Later ones test the block of times before the last one's, or
    where the test rows are not the latest, as many random rows. With `folds`, each split tests another part."""
    table = _in_time_order(windowed(table, source.lags) if source.lags else table)
    table = table if source.drivers else _without_run_numbers(table)
    times = None if table.time is None else table.frame[table.time]
    actual = (
        indicators(table)
        if table.classes
        else np.column_stack([as_target(table.frame[name]) for name in table.targets])
    )
    known = ~np.isnan(actual).any(axis=1)
    if (gaps := ~known & (np.arange(len(known)) < len(known) - known[::-1].argmax())).any():
        warn(f"Rows without a target are predicted but not trained on: {listing(table.frame.index[gaps])}.")
    strata = actual.argmax(axis=1) if table.classes else None
    seed = source.split_seed + index

    def held(key: str, wanted: float | Sequence[object], among: Mask, order: pd.Series | None) -> Mask:
        return hold_out(key, wanted, among, order, seed, source.day_first, table.frame.index, strata)

    wanted = _USUAL_TEST_SHARE if source.test is None else source.test
    test = (
        fold(index, folds, known, times, source.split_seed, strata)
        if folds
        else held("data.test", wanted, known, times)
    )
    index *= not folds
    if index and times is not None and isinstance(wanted, float):
        periods, block = np.unique(axis_values(times)[known]), times[test].nunique()
        known &= np.isin(axis_values(times), periods[: max(0, len(periods) - index * block)])
        test = held("data.test", block / max(block, times[known].nunique()), known, times)
    elif index and not isinstance(wanted, float):
        test = held("data.test", test.sum() / known.sum(), known, None)
    validation = held("data.validation", source.validation, known & ~test, times)
    training = known & ~test & ~validation
    if table.window is not None:
        # A row whose window holds a held-out value would bring that value into training.
        window = table.window.loc[table.frame.index].to_numpy()
        training &= ~np.isin(window, table.frame.index[test | validation]).any(axis=1)
        validation &= ~np.isin(window, table.frame.index[test]).any(axis=1)
    if training.sum() < _FEWEST_TRAINING_ROWS:
        raise InputError(
            f"Training needs at least {_FEWEST_TRAINING_ROWS} rows, and {table.name} has {training.sum()} "
            f"besides the {(test | validation).sum()} that are held out."
        )
    if table.classes:
        check_training_classes(table, training)
    else:
        _require_variation(table.targets, actual[training])
    return Dataset(table, actual, training, validation, test)


def is_small_experiment(table: Table, source: DataSource) -> bool:
    """Unless the settings say which rows to test on, it is then cross-validated."""
    rows = len(table.frame.dropna(subset=table.targets))
    return source.test is None and table.time is None and not source.lags and rows in _SMALL_EXPERIMENT


def _without_run_numbers(table: Table) -> Table:
    """Columns that have a name like Run or No., and another whole number or text in each row."""

    def counts_rows(column: pd.Series) -> bool:
        is_whole = column.dtype.kind in "iuf" and not (column % 1).any() and np.ptp(column) < 2 * len(column)
        return column.is_unique and (is_whole or column.dtype.kind == "O")

    found = [
        name for name in table.drivers if _RUN_NUMBER.fullmatch(str(name).strip()) and counts_rows(table.frame[name])
    ]
    if not found or len(found) == len(table.drivers):
        return table
    note(f"Left out because they only number the rows: {quoted(found)}. To use one, name it in data.drivers.")
    return replace(table, drivers=[name for name in table.drivers if name not in found])


def _require_variation(targets: Sequence[str], actual: Float[np.ndarray, "rows targets"]) -> None:
    for name, values in zip(targets, actual.T, strict=True):
        if not np.ptp(values):
            raise InputError(
                f'The target "{name}" is {values[0]:g} in every training row, so there is nothing to learn.'
            )


def _in_time_order(table: Table) -> Table:
    if table.time is None:
        return table
    keys = table.labels
    frame = table.frame.sort_values(keys[::-1], kind="stable")
    if (repeated := frame.duplicated(keys)).any():
        hint = "" if table.series else " If the table holds several series, name their column with data.series."
        raise InputError(
            f"These periods appear more than once: {listing(labels(frame[table.time][repeated].unique()))}.{hint}"
        )
    return replace(table, frame=frame)
