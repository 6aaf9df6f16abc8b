"""Histories as the tables from which their lifts are found. Parts of a day are averaged into days."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.adjust.evidence import Rows, Weekdays
from iigatorch.forecasting.adjust.nuisance import GROWTH, season_columns
from iigatorch.forecasting.data.folds import regressors_of
from iigatorch.forecasting.data.smoothing import PeriodTables
from iigatorch.forecasting.data.windows import Windows
from iigatorch.series.runs import padded
from iigatorch.series.time.calendar import WEEKS_IN_A_YEAR

# The prior's deviation of a driver, in logs.
_DRIVER = 0.5
# A day with a smaller share of the usual number of values is unknown.
_WHOLE_DAY = 0.9


class Inputs(NamedTuple):
    target: Rows
    nuisance: PeriodTables
    deviations: Float[np.ndarray, " nuisance"]
    regressors: PeriodTables
    columns: Int[np.ndarray, " columns"]
    """Those of the table's regressors that come in any of the histories."""
    weekdays: Weekdays | None
    firsts: Int[np.ndarray, " histories"]
    """Each one's first period, or day, in the table."""

    @classmethod
    def of(cls, windows: Windows, season_length: int) -> "Inputs":
        calendar, regressors = windows.calendar, windows.regressors
        targets, driver_parts, tables, weekday_parts, firsts = zip(
            *(_parts(windows, row) for row in range(len(windows))), strict=True
        )
        target = padded(targets, np.nan)
        table = padded(tables, 0.0)
        true, effective = padded(weekday_parts, 0).round().astype(int).transpose(2, 0, 1)
        steps = np.array(firsts)[:, None] + np.arange(target.shape[1])
        year = WEEKS_IN_A_YEAR if calendar.is_weekly else season_length
        season, deviation = season_columns(effective, 7) if calendar.has_days else season_columns(steps, year)
        drivers = _standardised(padded(driver_parts, np.nan))
        lagged = np.concatenate([drivers[:, :1], drivers[:, :-1]], axis=1)
        nuisance = [season, steps[..., None], drivers, lagged]
        deviations = np.repeat([deviation, GROWTH, _DRIVER, _DRIVER], [part.shape[2] for part in nuisance])
        columns = np.flatnonzero(table.any(axis=(0, 1)) | (regressors.kinds == "own weekday"))
        weekdays = None
        if regressors.kinds[0] == "own weekday":
            rest_days = [regressors.holidays[regressors.region_of(place)].rest_day for place in windows.places.tolist()]
            weekdays = Weekdays(true, effective, np.array(rest_days))
        return cls(target, np.dstack(nuisance), deviations, table.take(columns, 2), columns, weekdays, steps[:, 0])


def _parts(windows: Windows, row: int) -> tuple[np.ndarray | int, ...]:
    """One history's target, drivers, regressors and weekdays, with a row for each period, and the first period."""
    calendar, regressors = windows.calendar, windows.regressors
    start, periods = windows.starts[row], windows.lengths[row]
    parts = [
        windows.history(row),
        windows.drivers[row, :periods],
        regressors_of(windows, row, np.arange(len(regressors.columns))).T,
        regressors.weekdays(calendar, windows.places[row], start, periods).T,
    ]
    if calendar.unit != "second":
        return *parts, round((start - regressors.first) / calendar.step)
    days = calendar.days(np.r_[regressors.first, start + calendar.step * np.arange(periods)])[0]
    return *_by_day(parts, days[1:]), days[1] - days[0]


def _by_day(parts: list[np.ndarray], days: Int[np.ndarray, " periods"]) -> list[np.ndarray]:
    """The means of the periods in which the target, which is the first part, is known."""
    starts, known = np.flatnonzero(np.diff(days, prepend=days[0] - 1)), np.isfinite(parts[0])
    counts = np.add.reduceat(known * 1.0, starts)
    means = [(np.add.reduceat((np.nan_to_num(part).T * known).T, starts).T / counts.clip(min=1)).T for part in parts]
    means[0][counts < _WHOLE_DAY * np.median(counts).clip(min=1)] = np.nan
    return means


def _standardised(drivers: PeriodTables) -> PeriodTables:
    """In logs if they are positive. 0 where unknown."""
    known = np.isfinite(drivers)
    values = np.log(drivers, out=np.nan_to_num(drivers), where=known & ~(drivers <= 0).any(axis=1, keepdims=True))
    values = (values - values[:, :1]) * known
    spread = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True))
    return np.divide(values, spread, out=np.zeros_like(values), where=spread > 0)
