"""Effects as a planner speaks of them: shares of the usual sales before, during and after, and elasticities."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.lifts import Lifts
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.predict.explanation import usual_drivers
from iigatorch.forecasting.state import ForecastState

PHASES = ("before", "during", "after")
Row = tuple[int, str, str, float, float, float, float]
"""The series, the name, the kind, the phases and the elasticity."""
# A trial promotion comes in this step, so that no earlier one still acts in the period before it.
_TRIAL_STEP = 2
_NO_LIFTS = Lifts(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.zeros(7), True, 0.0, 0.0)


class LiftTable:
    """A promotion's lifts are the difference of two forecasts. It can use the batches that the totals need anyway."""

    def __init__(self, state: ForecastState) -> None:
        self._state, self._rows = state, list[Row]()
        self._usual = usual_drivers(state.panel, state.rules.drivers.event_share) if state.panel.promotions else None

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        if self._usual is None:
            return
        panel, series, steps = self._state.panel, list(batch.requests), np.arange(_TRIAL_STEP + 2)
        without = self._usual[series].repeat(len(steps), axis=1)
        without[..., list(panel.promotions)] = 0

        def points(drivers: np.ndarray) -> np.ndarray:
            return batch.asked({index: Future(steps, own) for index, own in zip(series, drivers, strict=True)}).point

        usual = points(without)
        for column in panel.promotions:
            trial, sizes = without.copy(), [own[own != 0] for own in batch.forecast.fitted.windows.drivers[..., column]]
            trial[:, _TRIAL_STEP, column] = [own.mean() if len(own) else 0.0 for own in sizes]
            shares = (points(trial) / np.where(usual > 0, usual, np.nan) - 1)[:, _TRIAL_STEP - 1 :]
            name = panel.encoding.column_names[column]
            found = zip(series, shares.tolist(), sizes, strict=True)
            self._rows += [
                (index, name, "promotion", own[0], own[1], own[2], np.nan) for index, own, seen in found if len(seen)
            ]

    def table(self) -> pd.DataFrame:
        state = self._state
        rows = [
            row
            for index in range(len(state.panel))
            for row in (*_elasticities(state, index), *_regressors(state, index))
        ]
        table = pd.DataFrame([*self._rows, *rows], columns=["owner", "name", "kind", *PHASES, "elasticity"])
        table = table.astype({"owner": int} | dict.fromkeys([*PHASES, "elasticity"], float))
        table = table.sort_values("owner", kind="stable", ignore_index=True)
        table.insert(table.shape[1] - 1, "net", table[list(PHASES)].sum(axis=1, skipna=False))
        return state.panel.labelled(table.drop(columns="owner"), table["owner"].to_numpy())


def _elasticities(state: ForecastState, index: int) -> Iterator[Row]:
    """At the means of the history, for the drivers that were always positive."""
    panel, series = state.panel, state.panel[index]
    for column in np.flatnonzero(panel.can_be_unknown & (series.drivers > 0).all(axis=0)):
        (change, effect, _), level = state.fits.effects[index, column], np.nanmean(series.target)
        if change > 0 and level > 0 and np.ptp(series.drivers[:, column]):
            elasticity = effect / level * series.drivers[:, column].mean() / change
            yield index, panel.encoding.column_names[column], "driver", np.nan, np.nan, np.nan, elasticity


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
