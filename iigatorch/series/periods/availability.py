"""`data.available`: the periods in which an item could not be sold, whose sales say nothing of demand."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import InputError, warn

_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
# A period of several rows is unknown if fewer than this share of them were available.
_LEAST_SHARE = 0.5
# Fewer zeros could meet a flag's by chance.
_FEWEST_ZEROS = 3


def unavailable_rows(column: pd.Series) -> Bool[np.ndarray, " rows"]:
    """Where it is 0, no or false. A blank counts as available."""
    codes, distinct = pd.factorize(column)
    cells = pd.Series(distinct)
    if column.dtype.kind not in "biuf":
        cells = cells.astype(object).map(lambda cell: _WORDS.get(str(cell).strip().casefold(), cell))
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        code = int(np.isnan(numbers).argmax())
        raise InputError(
            f'Row {column.index[(codes == code).argmax()]}, column "{column.name}": "{distinct[code]}" does not say '
            "whether the item could be sold. data.available takes numbers, of which 0 is no, or yes and no."
        )
    return np.append(numbers == 0, False)[codes]


def filled_within_periods(
    values: Float[np.ndarray, " rows"], is_unavailable: Bool[np.ndarray, " rows"], groups: Int[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " periods"]]:
    """Each unavailable row as the mean of its period's others, and the periods that have too few of those."""
    means = pd.Series(np.where(is_unavailable, np.nan, values)).groupby(groups).transform("mean").to_numpy()
    is_lacking = pd.Series(~is_unavailable).groupby(groups).mean().to_numpy() < _LEAST_SHARE
    return np.where(is_unavailable & np.isfinite(values + means), means, values), is_lacking


def warn_of_stock_flags(drivers: pd.DataFrame, is_zero: Bool[np.ndarray, " rows"]) -> None:
    """Of drivers that are 0 only while nothing is sold. Forecast like any other, one that ends at 0 stays there."""
    for name, column in drivers.items() if is_zero.sum() >= _FEWEST_ZEROS else ():
        try:
            is_off = unavailable_rows(column)
        except InputError:
            continue
        if max(_FEWEST_ZEROS, is_zero.sum() / 2) <= is_off.sum() < len(is_off) and is_zero[is_off].all():
            warn(
                f'Nothing was sold whenever "{name}" was 0, and it is used as a driver. If it says when the item '
                f"could be sold, set data.available={name}: the forecast is then for an item that is available."
            )
