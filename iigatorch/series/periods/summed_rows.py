"""`data.frequency`: a table's rows summed into one for each series and period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from iigatorch.core.errors import InputError, warn
from iigatorch.series.blanks import blanks_mean_none
from iigatorch.series.periods.availability import filled_within_periods
from iigatorch.series.request import Aggregate, Frequency
from iigatorch.series.rows.account import LEFT_OUT, Account, Fate
from iigatorch.series.time import summing
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.inference import infer_calendar
from iigatorch.tables.frames import as_numbers
from iigatorch.tables.writing.zones import zone_name


def summed_rows(
    frame: pd.DataFrame,
    owners: np.ndarray,
    times: pd.Series,
    is_unavailable: Bool[np.ndarray, " rows"],
    frequency: Frequency,
    aggregate: Aggregate,
    account: Account,
) -> tuple[pd.DataFrame, np.ndarray, pd.Series, Bool[np.ndarray, " periods"], Calendar]:
    """The first column is the target. Drivers become their means, or their commonest text."""
    numbers, values = summing.period_numbers(times, frequency), frame.iloc[:, 0].to_numpy()
    known = np.isfinite(values)
    if not known.any():
        raise InputError(f'"{frame.columns[0]}" is blank in every row.')
    zone = zone_name(pd.DatetimeIndex(times)) if frequency == "hour" and times.dtype.kind == "M" else None
    in_first, in_last = np.zeros((2, len(frame)), dtype=bool)
    in_first[known], in_last[known] = summing.partial_ends(times[known], numbers[known], frequency)
    if blank := int((~known & (numbers < numbers[known].max())).sum()):
        warn(f'"{frame.columns[0]}" is blank in {blank:,} rows, which add nothing to their {frequency}.')
    # The rest of a partial last period may be planned, and then it is the first to forecast.
    is_planned = (~known & (numbers >= numbers[known].max())).any()
    kept = ~in_first & (~in_last | is_planned)
    if not (known & ~in_first & ~in_last).any():
        raise InputError(f"The data covers no whole {frequency}. Choose a shorter data.frequency.")
    span = np.ptp(numbers) + 1
    groups = (owners * span + numbers - numbers.min())[kept]
    reason = f"in a {frequency} that the data covers only in part"
    account.settle(in_last, Fate(LEFT_OUT, reason))
    account.leave_out(~kept, reason)
    values = np.where(in_last, np.nan, values)[kept]
    if is_unavailable.any():
        values, is_lacking = filled_within_periods(values, is_unavailable[kept], groups)
    by_period = pd.Series(values).groupby(groups)
    sums = by_period.mean() if aggregate == "mean" else by_period.sum(min_count=1)
    account.move(by_period.ngroup().to_numpy())
    is_unavailable = is_lacking if is_unavailable.any() else np.zeros(len(sums), dtype=bool)
    summed = pd.DataFrame({frame.columns[0]: sums} | _means_by(frame.iloc[kept, 1:], groups))
    owners, places = np.divmod(sums.index.to_numpy(), span)
    starts = summing.period_times(places + numbers.min(), frequency)
    calendar = replace(infer_calendar(starts, owners, summing.STEPS[frequency]), zone=zone)
    return summed.reset_index(drop=True), owners, starts, is_unavailable, calendar


def _means_by(drivers: pd.DataFrame, groups: np.ndarray) -> dict[Any, pd.Series]:
    """Each driver's mean in each group, or its commonest text."""
    means = {}
    for name, column in drivers.items():
        if column.dtype.kind in "biuf":
            values = pd.Series(as_numbers(column))
            means[name] = (values.fillna(0.0) if blanks_mean_none(column) else values).groupby(groups).mean()
        else:
            counts = pd.DataFrame({"group": groups, "text": column.to_numpy()}).value_counts(dropna=False)
            means[name] = counts.reset_index().drop_duplicates("group").set_index("group")["text"].sort_index()
    return means
