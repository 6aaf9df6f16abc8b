"""Users' DataFrames in the few types that the rest of the package handles."""

from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import MAX_MAGNITUDE

UNITS = "units"
"""The key in a frame's `attrs` under which each column's currency or percent sign is kept."""


def as_frame(name: str, table: Any) -> pd.DataFrame:
    """A named index, or one of times, counts as columns."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a DataFrame, not a {type(table).__name__}.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise InputError(f"{name} has more than one column named {quoted(repeated)}. Rename all but one.")
    if any(level and level not in table.columns for level in table.index.names):
        table = table.reset_index()
    elif _holds_times(table.index.dtype) and not any(map(_holds_times, table.dtypes)) and "time" not in table:
        table = table.reset_index(names="time")
    return with_plain_types(table)


def with_plain_types(table: pd.DataFrame) -> pd.DataFrame:
    """NumPy's types in place of pyarrow's, and times in place of categories of times."""
    table = table.copy(deep=False)
    for name, column in table.items():
        if isinstance(column.dtype, pd.ArrowDtype):
            import pyarrow

            values = pyarrow.array(column.array).to_pandas(date_as_object=False)
            is_decimal = pyarrow.types.is_decimal(column.dtype.pyarrow_dtype)
            table[name] = (values.astype(float) if is_decimal else values).array
        elif isinstance(column.dtype, pd.CategoricalDtype) and _holds_times(column.dtype.categories.dtype):
            table[name] = column.astype(column.dtype.categories.dtype)
    return table


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats with NaN for gaps, or an error that names the first cell that is neither."""
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(values) & column.notna().to_numpy()).any():
        place = int(bad.argmax())
        raise InputError(f'Row {column.index[place]}, column "{column.name}": "{column.iloc[place]}" is not a number.')
    if (huge := np.abs(values) > MAX_MAGNITUDE).any():
        place = int(huge.argmax())
        raise InputError(
            f'Row {column.index[place]}, column "{column.name}": '
            f"{values[place]:g} is beyond the limit of {MAX_MAGNITUDE:g}."
        )
    return values


def as_target(column: pd.Series) -> np.ndarray:
    """As `as_numbers`, but labels get a message of their own."""
    if holds_labels(column):
        raise InputError(
            f'The target "{column.name}" holds labels, such as {quoted(column.dropna().unique()[:3])}, and here it '
            "must be a number. Classification is not offered here: `train` and `compare` do it for one target."
        )
    return as_numbers(column)


def holds_labels(column: pd.Series) -> bool:
    """A few words among numbers are mistakes."""
    if column.dtype.kind != "O" or holds_times(column):
        return False
    known = column.dropna().astype(object)
    return bool(2 * pd.to_numeric(known, errors="coerce").isna().sum() > len(known))


def as_labels(column: pd.Series) -> pd.Series:
    """Categories as text, so that store 7 is the same whether it comes as 7, 7.0 or "7"."""
    whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
    return (column.astype("Int64") if whole else column).astype(object).map(str, na_action="ignore")


def holds_times(column: pd.Series) -> bool:
    return _holds_times(column.dtype)


def _holds_times(dtype: Any) -> bool:
    return dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
