"""Effects as a planner speaks of them: shares of the usual sales before, during and after, and elasticities."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from iigatorch.forecasting.data.lifts import Lifts
from iigatorch.forecasting.predict.trials import Effects
from iigatorch.forecasting.state import ForecastState

PHASES = ("before", "during", "after")
Row = tuple[int, str, str, float, float, float, float]
"""The series, the name, the kind, the phases and the elasticity."""
_NO_LIFTS = Lifts(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.zeros(7), True, 0.0, 0.0)


def lifts_table(state: ForecastState, effects: Effects) -> pd.DataFrame:
    series = range(len(state.panel))
    rows = [row for index in series for row in (*_drivers(state, effects, index), *_regressors(state, index))]
    table = pd.DataFrame(rows, columns=["owner", "name", "kind", *PHASES, "elasticity"])
    table = table.astype({"owner": int} | dict.fromkeys([*PHASES, "elasticity"], float))
    table.insert(table.shape[1] - 1, "net", table[list(PHASES)].sum(axis=1, skipna=False))
    return state.panel.labelled(table.drop(columns="owner"), table["owner"].to_numpy())


def _drivers(state: ForecastState, effects: Effects, index: int) -> Iterator[Row]:
    """The promotions, and then the elasticities of the drivers that were always positive."""
    panel, names = state.panel, state.panel.encoding.column_names
    drivers = panel[index].drivers
    for column in panel.promotions:
        before, during, after = (phase[index, column] for phase in (effects.before, effects.during, effects.after))
        if np.isfinite(during) or drivers[:, column].any():
            yield index, names[column], "promotion", before, during, after, np.nan
    for column in np.flatnonzero(panel.can_be_unknown & (drivers > 0).all(axis=0)).tolist():
        elasticity = effects.elasticity[index, column]
        if np.isfinite(elasticity) and (np.ptp(drivers[:, column]) or elasticity):
            yield index, names[column], "driver", np.nan, np.nan, np.nan, elasticity


def _regressors(state: ForecastState, index: int) -> Iterator[Row]:
    """Over the history and the horizon. Each phase is a share of the usual sales in the event's own periods."""
    panel, regressors, lifts = state.panel, state.panel.regressors, state.lifts_of(index) or _NO_LIFTS
    if not regressors.columns or (lifts is _NO_LIFTS and not (regressors.holidays or regressors.events.names)):
        return
    start, kinds = panel[index].start, regressors.kinds
    drivers = np.zeros((panel.lengths[index] + state.horizon, panel.driver_columns))
    table = regressors.table(panel.calendar, index, start, drivers, np.arange(len(kinds)))
    sizes = np.bincount(lifts.columns, lifts.sizes, len(kinds))
    logs = sizes[:, None] * table
    true, effective = lifts.weekdays[regressors.weekdays(panel.calendar, index, start, len(drivers))]
    of_days_off = logs[kinds == "day off"].sum(axis=0) + (effective - true) * (not lifts.keeps_weekdays)
    reaches = np.array([column.reach for column in regressors.columns])
    for (kind, name), own in regressors.by_name.items():
        if kind == "trading days" and sizes[own].any():
            yield index, name, kind, np.nan, np.nan, np.nan, sizes[own].sum()
        elif (kind in ("holiday", "event") or (kind == "date" and sizes[own].any())) and table[own[0]].any():
            effects = logs[own].sum(axis=0) + (kind == "holiday") * of_days_off
            shares, is_during = effects if lifts.scale else np.expm1(effects), table[own[0]] > 0
            before, after = (table[own[side * reaches[own] > 0]].any(axis=0) & ~is_during for side in (-1, 1))
            sums = np.stack([before, is_during, after & ~before]) @ shares / table[own[0]].sum()
            yield index, name, kind, sums[0], sums[1], sums[2], np.nan
