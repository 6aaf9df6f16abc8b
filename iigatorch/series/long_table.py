"""A user's table as rows of series, in order, with at most one row for each period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import ChoiceNeeded, InputError, listing, note, warn
from iigatorch.series import summing
from iigatorch.series.availability import filled_within_periods, unavailable_rows
from iigatorch.series.blanks import blanks_mean_none
from iigatorch.series.bounds import outside
from iigatorch.series.calendar import Calendar, Ordinals
from iigatorch.series.guessing import series_keys, with_choices
from iigatorch.series.inference import infer_calendar
from iigatorch.series.keys import Key, factorised, label_of
from iigatorch.series.rates import looks_like_a_rate
from iigatorch.series.request import Aggregate, Frequency, Request
from iigatorch.series.time_columns import TimeColumns
from iigatorch.series.times import labels
from iigatorch.series.wide import lengthened
from iigatorch.tables.columns import Roles, find_column
from iigatorch.tables.frames import UNITS, as_numbers, as_target
from iigatorch.tables.zones import repeats_at_a_clock_change, zone_name


@dataclass(frozen=True)
class LongTable:
    frame: pd.DataFrame
    """The target as floats and the candidate drivers, indexed by the rows that they came from."""
    owners: Int[np.ndarray, " rows"]
    """Each row's series, as an index into `keys`."""
    ordinals: Ordinals
    is_unavailable: Bool[np.ndarray, " rows"]
    keys: list[Key]
    roles: Roles
    time: TimeColumns
    calendar: Calendar
    unit: str
    aggregate: Aggregate | None
    """As it was set, or as the rows were combined."""
    failures: dict[str, str]
    """The series that have lost their rows, each with the reason."""

    @property
    def target(self) -> Any:
        return self.roles.targets[0]

    def rows(self, chosen: np.ndarray) -> "LongTable":
        by_row = {name: getattr(self, name)[chosen] for name in ("owners", "ordinals", "is_unavailable")}
        return replace(self, frame=self.frame.iloc[chosen], **by_row)

    def without(self, reasons: dict[int, InputError]) -> "LongTable":
        """One series' fault must not stop the others. If none is left, it is the error."""
        if not reasons:
            return self
        kept = np.flatnonzero(~np.isin(self.owners, list(reasons)))
        if not len(kept):
            raise_first(reasons, self.keys)
        failures = {label_of(self.keys[owner]): str(reason) for owner, reason in reasons.items()}
        return replace(self.rows(kept), failures=self.failures | failures)


def raise_first(reasons: dict[int, InputError], keys: list[Key]) -> None:
    # A choice that would mend it goes before a fault that nothing mends.
    owner, error = max(reasons.items(), key=lambda item: isinstance(item[1], ChoiceNeeded))
    if keys[owner]:
        error.args = (f'No series can be forecast. "{label_of(keys[owner])}": {error}',)
    raise error


def long_table(table: pd.DataFrame, request: Request) -> LongTable:
    if not len(table):
        raise InputError(f"{request.source} has no rows.")
    table, request = lengthened(table, request)
    request = with_choices(table, request)
    drivers = [] if request.frequency and request.drivers is None else request.drivers
    roles = Roles.resolve(table.columns, request.target, request.time, request.series, drivers, request.source)
    if len(roles.targets) > 1:
        raise InputError("A forecast takes one data.target at a time.")
    available = None if request.available is None else find_column(request.available, table.columns, request.source)
    if available in (*roles.targets, *roles.labels):
        raise InputError(f'data.available needs a column of its own, and "{available}" has another role.')
    roles = replace(roles, drivers=[name for name in roles.drivers if name not in (*roles.labels, available)])
    table = _within_bounds(table, roles, request)
    owners, keys = factorised(table[roles.series])
    faults = _faulty_series(table, roles, owners) if roles.series else {}
    if faults:
        kept = ~np.isin(owners, list(faults))
        if not kept.any():
            raise_first(faults, keys)
        table, owners = table[kept], owners[kept]
    time = TimeColumns.of(table, roles.time)
    times = time.read(table, request.day_first)
    frame = table[roles.drivers].copy(deep=False)
    frame.insert(0, roles.targets[0], as_target(table[roles.targets[0]]))
    is_unavailable = np.zeros(len(table), dtype=bool) if available is None else unavailable_rows(table[available])
    if available is not None and not is_unavailable.any():
        note(f'"{available}" is never 0, so data.available changes nothing. A blank counts as available.')
    unit, aggregate = table.attrs.get(UNITS, {}).get(roles.targets[0], ""), request.aggregate
    if request.frequency:
        if aggregate is None and looks_like_a_rate(roles.targets[0], unit, frame.iloc[:, 0].to_numpy(), True):
            warn(f'"{roles.targets[0]}" looks like a rate, so its rows are averaged. To sum them, set aggregate=sum.')
            aggregate = "mean"
        aggregate = aggregate or "sum"
        frame, owners, times, is_unavailable, calendar = _summed(
            frame, owners, times, is_unavailable, request.frequency, aggregate
        )
        time = TimeColumns((time.names[0] if len(time.names) == 1 else request.frequency,), as_text=time.as_text)
    else:
        calendar = infer_calendar(times, owners)
    ordinals = calendar.ordinals(times)
    failures = {label_of(keys[owner]): str(fault) for owner, fault in faults.items()}
    long = LongTable(frame, owners, ordinals, is_unavailable, keys, roles, time, calendar, unit, aggregate, failures)
    return _without_repeats(long.rows(np.lexsort([ordinals, owners])), table)


def _within_bounds(table: pd.DataFrame, roles: Roles, request: Request) -> pd.DataFrame:
    """If the table ends in a plan, the rows after `until` join that, so that their drivers stay known."""
    if request.since is None and request.until is None:
        return table
    # A row without a time is its series' fault, and is reported later.
    has_time, target = table[roles.time].notna().all(axis=1).to_numpy(), roles.targets[0]
    dated, (is_early, is_late) = table[has_time], np.zeros((2, len(table)), dtype=bool)
    time = TimeColumns.of(dated, roles.time)
    times = time.read(dated, request.day_first)
    is_early[has_time], is_late[has_time] = outside(times, request, time.parts == ("week code",))
    if not dated[target][(times == times.max()).to_numpy()].isna().all():
        return table[~is_early & ~is_late]
    table = table.copy(deep=False)
    table[target] = table[target].mask(is_late)
    return table[~is_early]


def _faulty_series(table: pd.DataFrame, roles: Roles, owners: np.ndarray) -> dict[int, InputError]:
    """Those with an empty time, or with a cell that is no usable number."""
    faults: dict[int, InputError] = {}
    for name in roles.time:
        empty = np.flatnonzero(table[name].isna())[::-1]
        for owner, row in dict(zip(owners[empty], table.index[empty], strict=True)).items():
            faults[owner] = InputError(f'The time column "{name}" is empty in row {row}.')
    for name in [*roles.targets, *(name for name in roles.drivers if table[name].dtype.kind == "f")]:
        try:
            as_numbers(table[name])
        except InputError:
            for owner, column in table[name].groupby(owners):
                try:
                    as_numbers(column)
                except InputError as error:
                    faults[owner] = error
    return faults


def _summed(
    frame: pd.DataFrame,
    owners: np.ndarray,
    times: pd.Series,
    is_unavailable: Bool[np.ndarray, " rows"],
    frequency: Frequency,
    aggregate: Aggregate,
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
    values = np.where(in_last, np.nan, values)[kept]
    if is_unavailable.any():
        values, is_lacking = filled_within_periods(values, is_unavailable[kept], groups)
    by_period = pd.Series(values).groupby(groups)
    sums = by_period.mean() if aggregate == "mean" else by_period.sum(min_count=1)
    is_unavailable = is_lacking if is_unavailable.any() else np.zeros(len(sums), dtype=bool)
    summed = pd.DataFrame({frame.columns[0]: sums} | means_by(frame.iloc[kept, 1:], groups))
    owners, places = np.divmod(sums.index.to_numpy(), span)
    starts = summing.period_times(places + numbers.min(), frequency)
    calendar = replace(infer_calendar(starts, owners, summing.STEPS[frequency]), zone=zone)
    return summed.reset_index(drop=True), owners, starts, is_unavailable, calendar


def means_by(drivers: pd.DataFrame, groups: np.ndarray) -> dict[Any, pd.Series]:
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


def _without_repeats(long: LongTable, table: pd.DataFrame) -> LongTable:
    """The hour that a clock change repeats becomes the mean of its two rows. Any other repeat is a fault."""
    calendar = long.calendar
    second = 1 + np.flatnonzero((np.diff(long.owners) == 0) & (np.diff(long.ordinals) == 0))
    if not len(second):
        return long
    if calendar.unit == "second" and len(second) < len(long.owners) / 10:
        moments = pd.DatetimeIndex(calendar.wall_clock(long.ordinals[second]))
        changes = [moment for moment in moments.unique() if repeats_at_a_clock_change(moment.to_pydatetime())]
        merged = second[moments.isin(changes) & ~np.isin(second + 1, second)]
        if len(merged):
            note(f"The clocks went back at {listing(labels(changes), 3)}, so the two rows there count as their mean.")
            frame, values = long.frame.copy(), long.frame[long.target].to_numpy()
            frame.iloc[merged - 1, 0] = pd.DataFrame([values[merged - 1], values[merged]]).mean().to_numpy()
            kept = np.delete(np.arange(len(frame)), merged)
            return _without_repeats(replace(long, frame=frame).rows(kept), table)
    owners = np.unique(long.owners[second]).tolist()
    # Where every series repeats, the table has another shape than we were told.
    is_general = len(owners) == len(np.unique(long.owners))
    remedy, settings = (
        _remedy_for_repeats(long, table) if is_general else ("Remove the repeats, or set data.frequency.", {})
    )
    reasons: dict[int, InputError] = {}
    for owner, rows in zip(owners, np.split(second, 1 + np.flatnonzero(np.diff(long.owners[second]))), strict=True):
        repeated = listing(labels(calendar.times(np.unique(long.ordinals[rows]))), 4)
        reasons[owner] = ChoiceNeeded(f"These periods appear more than once: {repeated}. {remedy}", settings)
    return long.without(reasons)


def _remedy_for_repeats(long: LongTable, table: pd.DataFrame) -> tuple[str, dict[str, object]]:
    roles = long.roles
    if keys := series_keys(table, roles.labels, roles.drivers):
        return "The table holds several series; name their columns with data.series.", {
            "data.series": [*roles.series, *keys]
        }
    return (
        "If the rows are orders, sum them with data.frequency=day, week or month. If they are several series, "
        "name their column with data.series.",
        {"data.frequency": "year" if long.calendar.unit == "number" else "month"},
    )
