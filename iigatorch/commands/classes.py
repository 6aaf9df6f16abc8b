"""A target of classes, for the commands."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.commands.source import Table
from iigatorch.core.errors import InputError, listing, quoted, warn
from iigatorch.core.limits import MAX_CATEGORIES
from iigatorch.evaluation.splits import Mask
from iigatorch.features.encoding import one_spelling
from iigatorch.networks.criteria import LossName
from iigatorch.tables.frames import as_labels, as_numbers, as_target, holds_labels

# A target with at most so many values, all whole and each seen often, may be classes.
_MOST_LIKELY_CLASSES, _ROWS_PER_CLASS = 6, 5


def with_classes(table: Table, loss: LossName | None, has_lags: bool) -> Table:
    """With its `classes`, if the target holds labels or the loss is cross-entropy."""
    name = table.targets[0]
    has_labels = holds_labels(table.frame[name])
    if loss != "cross_entropy" and not has_labels:
        if loss is None:
            _warn_if_numbered(table)
        return table
    if loss not in (None, "cross_entropy"):
        raise InputError(f'"{name}" holds labels, so the loss cannot be {loss}. Leave loss out.')
    if len(table.targets) > 1 or has_lags:
        raise InputError(f'"{name}" is to be classified, and a classifier takes one target and no data.lags.')
    if has_labels:
        column = as_labels(one_spelling(table.frame[name]))
    elif ((numbers := as_numbers(table.frame[name])) % 1 > 0).any():
        raise InputError(f'loss=cross_entropy needs labels or whole numbers, and "{name}" has fractions.')
    else:
        column = pd.Series(numbers, table.frame.index).astype("Int64")
    classes = tuple(sorted(column.dropna().unique().tolist()))
    if len(classes) > min(MAX_CATEGORIES, max(2, column.count() / 2)):
        raise InputError(
            f'"{name}" has {len(classes):,} values in {column.count():,} rows, such as {quoted(classes[:3])}. '
            f"A classifier needs several rows of each class, and at most {MAX_CATEGORIES} classes."
        )
    return replace(table, frame=table.frame.assign(**{name: column}), classes=classes)


def indicators(table: Table) -> Float[np.ndarray, "rows classes"]:
    """1 for each row's class and 0 for the others, or NaN where it has none."""
    assert table.classes
    places = pd.Index(table.classes, dtype=object).get_indexer(table.frame[table.targets[0]].astype(object))
    return np.where(places[:, None] < 0, np.nan, np.eye(len(table.classes))[places])


def check_training_classes(table: Table, training: Mask) -> None:
    assert table.classes
    seen = set(table.frame[table.targets[0]][training])
    if len(seen) < 2:
        raise InputError(
            f'The target "{table.targets[0]}" is {quoted(seen)} in every training row, so there is nothing to learn.'
        )
    if unseen := [own for own in table.classes if own not in seen]:
        warn(f"No training row has these classes, so they are never predicted: {quoted(unseen)}.")


def _warn_if_numbered(table: Table) -> None:
    for name in table.targets:
        values = as_target(table.frame[name])
        levels = np.unique(values := values[~np.isnan(values)])
        is_few = 1 < len(levels) <= min(_MOST_LIKELY_CLASSES, len(values) / _ROWS_PER_CLASS)
        if is_few and not (levels % 1).any():
            warn(
                f'"{name}" is always one of {listing(map("{:g}".format, levels))}, which look like classes. They are '
                "fitted as amounts. If they are labels, set loss=cross_entropy."
            )
