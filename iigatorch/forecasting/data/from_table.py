"""From a user's table to a panel."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError, listing, note, warn
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.forecasting.data.drivers import choose_drivers
from iigatorch.forecasting.data.items import Items
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.regressor_choice import regressors_for
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.forecasting.data.subtotals import is_named_as_total
from iigatorch.forecasting.data.with_items import with_items
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.items.table import ItemTable
from iigatorch.series.keys import label_of
from iigatorch.series.periods.gaps import Grid, on_grid, only_planned
from iigatorch.series.periods.long_table import OF_A_FAILED_SERIES, LongTable, long_table
from iigatorch.series.rates import looks_like_a_rate
from iigatorch.series.request import FEWEST_ROWS, Gaps, Request
from iigatorch.series.rows.account import HISTORY, LEFT_OUT, USED, Account, Fate
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.events import Events
from iigatorch.series.time.holidays import is_a_code
from iigatorch.series.time.values import labels
from iigatorch.series.zeros import first_sale
from iigatorch.tables.columns import as_names, matching_columns, named_among
from iigatorch.tables.typed.sheet import Sheet

_MOST_NAMED = 5
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")


def make_panel(table: pd.DataFrame, request: Request, settings: ForecastSettings) -> Panel:
    return read_panel(Sheet.of(table, request.source), request, settings)[0]


def read_panel(sheet: Sheet, request: Request, settings: ForecastSettings) -> tuple[Panel, Account]:
    country = settings.holidays if _is_a_column(settings.holidays, sheet) else None
    request = replace(request, aggregate=settings.aggregate, fiscal_start=settings.fiscal_start, country=country)
    long = long_table(sheet, _with_groups_as_series(request, sheet))
    series_names, items = tuple(map(str, long.roles.series)), ItemTable()
    if request.items is not None:
        items = ItemTable.of(request.items, series_names, long.calendar, request.day_first)
    usual_gaps: Gaps = "zero" if long.aggregate == "sum" else "unknown"
    grids, reasons = _grids(long, request.gaps or (usual_gaps if request.frequency else None), settings.pool, items)
    everything, long = long, long.without(reasons)
    encoding, derived = choose_drivers(long, are_named=request.drivers is not None)
    for name, fault in long.reading.driver_faults.items():
        if str(name) in encoding.names:
            raise fault
    drivers = encoding.matrix(everything.frame, fill=False)
    blocks = [_block(grid, drivers, encoding.values_if_absent) for grid in grids.values()]
    values, ends = np.concatenate(blocks), np.cumsum([len(block) for block in blocks])
    planned = np.array([len(grid.rows) - grid.history for grid in grids.values()])
    keys = tuple(long.keys[owner] for owner in grids)
    is_rate = long.aggregate == "mean" if long.aggregate else looks_like_a_rate(long.target, long.unit, values[:, 0])
    _report(replace(long, is_unavailable=everything.is_unavailable), grids)
    panel = Panel(
        target_name=str(long.target),
        unit=long.unit,
        aggregate=long.aggregate,
        is_rate=is_rate,
        time=long.time,
        series_names=series_names,
        calendar=long.calendar,
        frequency=request.frequency,
        encoding=encoding,
        derived=derived,
        regressors=CalendarRegressors(),
        feast_windows=(),
        keys=keys,
        is_named_total=np.array([is_named_as_total(key) for key in keys]),
        values=values,
        extents=np.column_stack([np.r_[0, ends[:-1]], ends - planned, ends]),
        next_ordinals=np.array([grid.origin + long.calendar.step * grid.history for grid in grids.values()]),
        closed=_closed(list(grids.values())),
        failures=long.failures,
        fiscal_start=settings.fiscal_start or 1,
        items=Items(),
        measures=long.measures,
    )
    codes = [long.countries.get(owner) for owner in grids] if request.country else [settings.holidays] * len(keys)
    left_out = [key for key in long.keys if label_of(key) in long.failures]
    panel, places = with_items(panel, items, request, left_out)
    events = Events()
    if request.events is not None:
        events = Events.of(
            request.events, long.calendar, panel.first_ordinal, series_names, panel.keys, request.day_first
        )
    panel = replace(panel, regressors=regressors_for(panel, [codes[place] for place in places], events))
    return panel, _closed_account(everything, grids, encoding.names)


def _with_groups_as_series(request: Request, sheet: Sheet) -> Request:
    """A group that only the sales table names must tell its series apart too."""
    told = [] if request.items is None else list(request.items.columns)
    groups = [name for name in named_among(request.groups, sheet.names) if not matching_columns(name, told)]
    series = as_names(request.series)
    further = [name for name in groups if name not in named_among(series, sheet.names)]
    return replace(request, series=[*further, *series]) if series and further else request


def _is_a_column(holidays: str | None, sheet: Sheet) -> bool:
    """A name such as "cc" or "id" is a country's code too, and then the cells decide."""
    if holidays is None or not (names := matching_columns(holidays, sheet.names)):
        return False
    return not is_a_code(holidays) or all(is_a_code(str(cell)) for cell in sheet.labels(names[0])[1] if cell != "")


def _closed_account(long: LongTable, grids: dict[int, Grid], drivers: list[str]) -> Account:
    """Gives the remaining rows their fates, by where they stand in the histories."""
    reading, account = long.reading, long.reading.account

    def settle(rows: list[np.ndarray], fate: Fate, has_amount: bool | None = None) -> None:
        chosen, found = np.concatenate(rows), np.zeros(reading.rows, dtype=bool)
        found[long.places[chosen[chosen >= 0]]] = True
        account.settle(found, fate, has_amount)

    targets = np.concatenate([grid.target for grid in grids.values()])
    settle([np.concatenate([grid.rows for grid in grids.values()])[np.isfinite(targets)]], HISTORY, has_amount=True)
    settle([grid.rows[grid.history :] for grid in grids.values()], Fate(USED, "a period to forecast"))
    settle([np.flatnonzero(long.is_unavailable)], Fate(LEFT_OUT, "not available, by data.available"))
    of_series = [np.flatnonzero(np.isin(long.owners, list(grids)))]
    settle(of_series, Fate(LEFT_OUT, "the target is blank"), has_amount=False)
    settle(of_series, Fate(LEFT_OUT, "before its series' first sale"))
    account.settle(np.ones(reading.rows, dtype=bool), Fate(LEFT_OUT, OF_A_FAILED_SERIES))
    for name in reading.other_numbers:
        is_driver = str(name) in drivers
        account.add(
            Fate(USED, f'the column "{name}" is a driver')
            if is_driver
            else Fate(LEFT_OUT, f'the column "{name}" is neither the target nor a driver')
        )
    account.require_balance(np.nansum(targets) if reading.is_plain_sum else None)
    return account


def _grids(
    long: LongTable, gaps: Gaps | None, may_pool: bool, items: ItemTable
) -> tuple[dict[int, Grid], dict[int, InputError]]:
    """Each series on its periods, or the reason why it cannot be."""
    target = long.frame[long.target].to_numpy()
    latest = long.ordinals[np.isfinite(target)].max(initial=-np.inf)
    owners, starts = np.unique(long.owners, return_index=True)
    grids, reasons, newcomers = {}, {}, {}
    for owner, start, end in zip(owners.tolist(), starts, [*starts[1:], len(target)], strict=True):
        item = items.item_of(long.keys[owner])
        is_lent = (
            item and np.isfinite(latest) and (item.donor or item.launch >= long.calendar.days(np.r_[latest])[1][0])
        )
        try:
            if np.isfinite(target[start:end]).any():
                grid = on_grid(long.ordinals[start:end], target[start:end], long.calendar, gaps, latest)
            elif is_lent:
                grid = only_planned(long.ordinals[start:end], long.calendar, latest)
            else:
                raise _too_short(long, 0)
            grid = replace(grid, rows=np.where(grid.rows < 0, -1, start + grid.rows))
            grid = _from_first_sale(_where_available(grid, long), long.calendar)
            if (planned := len(grid.rows) - grid.history) > MAX_HORIZON:
                raise InputError(
                    f"{planned:,} trailing periods have no target, and the longest horizon is {MAX_HORIZON:,}."
                )
            grids[owner] = grid
            if (count := int(np.isfinite(grid.target).sum())) < FEWEST_ROWS and not is_lent:
                newcomers[owner] = count
        except InputError as error:
            reasons[owner] = error
    # A new product can lean on siblings that run up to its own end.
    spans = [(g.origin, g.origin + long.calendar.step * g.history) for o, g in grids.items() if o not in newcomers]
    for owner, count in newcomers.items():
        end = grids[owner].origin + long.calendar.step * grids[owner].history
        if not (may_pool and any(first < grids[owner].origin and end <= last for first, last in spans)):
            reasons[owner] = _too_short(long, count)
    return {owner: grid for owner, grid in grids.items() if owner not in reasons}, reasons


def _too_short(long: LongTable, count: int) -> InputError:
    return InputError(
        f'A forecast needs at least {FEWEST_ROWS} rows with a value of "{long.target}", and there are {count}.'
    )


def _where_available(grid: Grid, long: LongTable) -> Grid:
    """The history keeps its end, so that the forecast starts after the periods that are unknown for this reason."""
    is_unavailable = long.is_unavailable[grid.rows] & (grid.rows >= 0)
    if not is_unavailable.any():
        return grid
    target = np.where(is_unavailable, np.nan, grid.target)
    if np.isnan(target).all():
        raise InputError("By data.available, it could never be sold.")
    return _from(replace(grid, target=target), int(np.isfinite(target).argmax()), long.calendar)


def _from_first_sale(grid: Grid, calendar: Calendar) -> Grid:
    """Zeros before a launch say nothing of demand. Enough of them stay to leave the fewest rows."""
    first = min(first_sale(grid.target[: grid.history]), max(0, grid.history - FEWEST_ROWS))
    return grid if not first or np.isnan(grid.target[first]) else _from(grid, first, calendar)


def _from(grid: Grid, first: int, calendar: Calendar) -> Grid:
    origin = grid.origin + calendar.step * first
    return replace(
        grid, origin=origin, rows=grid.rows[first:], target=grid.target[first:], history=grid.history - first
    )


def _block(
    grid: Grid, drivers: Float[np.ndarray, "rows drivers"], if_absent: Float[np.ndarray, " drivers"]
) -> Float[np.ndarray, "periods columns"]:
    values = np.where(grid.rows[:, None] < 0, if_absent, drivers[grid.rows])
    if np.isnan(past := values[: grid.history]).any():
        # A gap takes the value before it, so that no backtest sees a later one.
        past[:] = pd.DataFrame(past).ffill().bfill().fillna(0).to_numpy()
    return np.column_stack([grid.target, values])


def _closed(grids: list[Grid]) -> np.ndarray | None:
    some = next((grid.closed for grid in grids if grid.closed is not None), None)
    if some is None:
        return None
    return np.stack([np.zeros_like(some) if grid.closed is None else grid.closed for grid in grids])


def _report(long: LongTable, grids: dict[int, Grid]) -> None:
    for label, reason in list(long.failures.items())[:_MOST_NAMED]:
        warn(f'Left out the series "{label}": {reason}')
    if len(long.failures) > _MOST_NAMED:
        warn(f"Left out {len(long.failures) - _MOST_NAMED:,} more series.")
    if long.calendar.open_slots:
        note(f"Always absent, so taken as closed and not forecast: {_closed_times(long.calendar)}.")
    if own := [f'"{label_of(long.keys[owner])}"' for owner, grid in grids.items() if grid.closed is not None]:
        note(f"Some weekdays or hours are always absent in {listing(own)}, so they are closed and not forecast there.")
    if len(unknown := np.concatenate([grid.unknown for grid in grids.values()])):
        times = listing(labels(long.calendar.times(np.unique(unknown))), _MOST_NAMED)
        warn(f"Periods without a row count as unknown: {times}. If nothing was sold in them, set data.gaps=zero.")
    lacking = np.concatenate([g.rows[: g.history][np.isnan(g.target[: g.history])] for g in grids.values()])
    is_unavailable = long.is_unavailable[lacking[lacking >= 0]]
    if is_unavailable.any():
        note(f"By data.available, nothing could be sold in {is_unavailable.sum():,} periods, which count as unknown.")
    if blank := (~is_unavailable).sum():
        warn(f"The target is blank in {blank:,} of the history's periods, which count as unknown.")


def _closed_times(calendar: Calendar) -> str:
    per_day = calendar.slots_per_day
    is_open = np.isin(np.arange(7 * per_day), calendar.open_slots).reshape(7, per_day)
    days = [f"{name}s" for name, slots in zip(_WEEKDAYS, is_open, strict=True) if not slots.any()]
    hours = ["the times outside opening hours"] if not is_open[is_open.any(axis=1)].all() else []
    return " and ".join([*days, *hours])
