"""`data.lags` for the commands."""

from dataclasses import replace

import numpy as np
import pandas as pd

from iigatorch.commands.source import Table
from iigatorch.core.errors import InputError, listing, quoted, warn
from iigatorch.core.limits import require_table_size
from iigatorch.features.lags import earlier_rows, lag_names, with_lags

_ROW = "row"


def windowed(table: Table, count: int) -> Table:
    """The rows that have a full window, with its values as drivers. Without a time column, the rows' order is one."""
    frame, names = table.frame, [name for target in table.targets for name in lag_names(target, count)]
    require_table_size(len(frame), len(names), "The window")
    if taken := [name for name in names if name in frame]:
        raise InputError(f"{table.name} already has {quoted(taken, 3)}. Leave data.lags out.")
    if table.time is None and table.series is None and not table.drivers:
        # A single column cannot end in a blank row, which is how the next value would be asked for.
        frame = frame.reindex([*frame.index, frame.index[-1] + 1])
    window = earlier_rows(frame, table.time, table.series, count)
    frame = with_lags(frame, table.targets, window)
    is_full = frame[names].notna().all(axis=1).to_numpy()
    if not is_full.any():
        raise InputError(
            f"data.lags={count} needs {count + 1} periods in a row with a value, and {table.name} has none such."
        )
    if (~is_full).sum() > count * (frame[table.series].nunique() if table.series else 1):
        is_later = (
            pd.Series(is_full, frame.index)
            .groupby(frame[table.series] if table.series else np.zeros(len(frame)))
            .cummax()
        )
        warn(
            f"Left out, because their window has a gap: rows {listing(frame.index[~is_full & is_later])}. If the gaps "
            "are closures, delete any rows without a value and the time column: each row then counts as one period."
        )
    time = table.time
    if time is None:
        time = _ROW + " (number)" * (_ROW in frame)
        frame[time] = frame.groupby(table.series).cumcount() + 1 if table.series else frame.index
    sources = pd.DataFrame(frame.index.to_numpy()[window], frame.index)[is_full]
    return replace(table, frame=frame[is_full], time=time, drivers=[*names, *table.drivers], window=sources)
