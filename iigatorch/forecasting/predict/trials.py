"""The drivers' effects, as differences between combined forecasts: what a user would find with two scenarios.

Against the usual drivers, each one is raised for good, which gives its lasting effect. It is also raised for a single
period, which gives its immediate effect and how the rest follows.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from iigatorch.core.caching import cached_property
from iigatorch.core.monitor import UNWATCHED
from iigatorch.evaluation.effects import effects_table
from iigatorch.forecasting.combine.point import Points
from iigatorch.forecasting.combine.responses import variance_of_a_change
from iigatorch.forecasting.data.future import futures
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.predict.explanation import usual_drivers
from iigatorch.forecasting.state import ForecastState

ByDriver = Float[np.ndarray, "series drivers"]


class Effects(NamedTuple):
    change: ByDriver
    lasting: ByDriver
    deviation: ByDriver
    immediate: ByDriver
    periods: ByDriver
    elasticity: ByDriver
    before: ByDriver
    during: ByDriver
    after: ByDriver
    """These three are of one period of a promotion, as shares. They are NaN for any other driver."""


class Trials:
    """It can use the batches that the totals need anyway."""

    def __init__(self, state: ForecastState, device: torch.device) -> None:
        self._state, self._device, panel = state, device, state.panel
        self._found = np.full((len(Effects._fields), len(panel), len(panel.encoding.owners)), np.nan)
        self._is_due = np.full(len(panel), bool(self._found.size))
        self._usual = usual_drivers(panel, state.rules.drivers.event_share) if self._found.size else np.empty(0)

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        series = list(batch.requests)
        if self._is_due[series].any():
            self._found[:, series] = _Trial(batch, self._usual[series], self._promotion_sizes[series]).effects()
            self._is_due[series] = False

    @cached_property
    def effects(self) -> Effects:
        state = self._state
        if self._is_due.any():
            due = {index: own for index, own in futures(state.panel, None, 1, 1).items() if self._is_due[index]}
            list(by_batch(self.take, state, state.context(self._device), due, UNWATCHED, "effects"))
        return Effects(*self._found)

    def table(self) -> pd.DataFrame:
        """For each series, the largest effect comes first."""
        panel, found = self._state.panel, self.effects
        names = np.tile(panel.encoding.column_names, len(panel))
        table = effects_table(names, found.change.ravel(), found.lasting.ravel(), found.deviation.ravel())
        if self._state.rules.drivers.tries_effects:
            table = table.assign(immediate=found.immediate.ravel(), periods=found.periods.ravel().astype(int))
        owners = np.repeat(range(len(panel)), found.change.shape[1])
        order = np.lexsort([-table["effect"].abs(), owners])
        return panel.labelled(table, owners).iloc[order].reset_index(drop=True)

    @cached_property
    def _promotion_sizes(self) -> ByDriver:
        """The mean while each ran. A series that had none takes the table's, if it has a response to borrow."""
        panel, columns = self._state.panel, list(self._state.panel.promotions)
        found = np.full(self._found.shape[1:], np.nan)
        if columns:
            sums = np.array([one.drivers[:, columns].sum(axis=0) for one in panel])
            counts = np.array([np.count_nonzero(one.drivers[:, columns], axis=0) for one in panel])
            with np.errstate(invalid="ignore"):
                of_the_table = sums.sum(axis=0) / counts.sum(axis=0) if self._state.responses else np.nan
                found[:, columns] = np.where(counts > 0, sums / counts, of_the_table)
        return found


class _Trial:
    """Of one batch."""

    def __init__(
        self, batch: Distribution, usual: Float[np.ndarray, "series 1 drivers"], promotion_sizes: ByDriver
    ) -> None:
        state = batch.state
        self._batch, self._sizes, self._rules = batch, promotion_sizes, state.rules.drivers
        self._windows, self._rows = batch.forecast.fitted.windows, np.arange(len(usual))
        half_life = max(basis.longest_half_life for basis in state.responses.bases) if state.responses else 0
        # Every model has the drivers of the period before.
        self._tail = 1 + math.ceil(self._rules.settling_half_lives * half_life)
        season, longest = state.model.season_length, self._rules.longest_trial
        span = season if 2 < season <= longest else min(state.horizon, longest)
        self._settled = slice(self._tail + 1, self._tail + 1 + span)
        self._usual = usual.repeat(self._settled.stop + self._tail, axis=1)
        self._usual[..., list(state.panel.promotions)] = 0
        self._base = batch.under(self._usual, is_trial=True)

    def effects(self) -> Float[np.ndarray, "fields series drivers"]:
        stored = self._batch.state.fits.effects[list(self._batch.requests)]
        found = Effects(*np.full((len(Effects._fields), *self._sizes.shape), np.nan))
        for column in range(self._sizes.shape[1]):
            measure = self._tried if self._rules.tries_effects else self._as_stored
            for field, values in zip(found, measure(column, stored[:, column]), strict=False):
                field[:, column] = values
            if np.isfinite(sizes := self._sizes[:, column]).any():
                shares = self._shares(self._moves(column, np.nan_to_num(sizes), self._settled.start))
                before, during, *after = shares.T[self._tail :][: self._tail + 2] + 0 * sizes
                found.before[:, column], found.during[:, column], found.after[:, column] = before, during, sum(after)
        return np.array(found)

    def _tried(self, column: int, stored: Float[np.ndarray, "series 3"]) -> tuple[np.ndarray, ...]:
        windows, settled, change = self._windows, self._settled, self._typical_change(column, stored[:, 0])
        steps = self._moves(column, change)[:, settled]
        lasting, level = steps.mean(axis=1), self._base[:, settled].mean(axis=1)
        # An effect may follow the season or the time of day, so the single period is the most typical one.
        typical = np.abs(steps - lasting[:, None]).argmin(axis=1)
        moves = self._moves(column, change, settled.start + typical)
        following = self._rows[:, None], settled.start + typical[:, None] + np.arange(1 + self._tail)
        with np.errstate(divide="ignore", invalid="ignore"):
            to_the_mean = np.nan_to_num(lasting / steps[self._rows, typical], nan=1.0).clip(0.5, 2)
            elasticity = np.log1p(lasting / level) / np.log1p(change / self._usual[:, 0, column])
        # The model's deviation is at the history's mean level, and the response's in logs. Both are from the same rows.
        growth = np.abs(level) / np.nanmean(np.abs(windows.recorded), axis=1).clip(min=np.finfo(float).tiny)
        raised = self._raised(column, change)
        of_the_response = np.abs(level + lasting) * np.sqrt(variance_of_a_change(windows, self._usual, raised, settled))
        deviation = np.maximum(stored[:, 2] * growth.clip(min=1), of_the_response)
        periods = self._periods_to_arrive(np.nan_to_num(self._shares(moves)[following]))
        return change, lasting, deviation, moves[following][:, 0] * to_the_mean, periods, elasticity

    def _as_stored(self, column: int, stored: Float[np.ndarray, "series 3"]) -> tuple[np.ndarray | float, ...]:
        change, effect, deviation = stored.T
        level = np.nanmean(self._windows.recorded, axis=1)
        mean = self._windows.drivers[..., column].sum(axis=1) / self._windows.lengths
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                change,
                effect,
                deviation,
                np.nan,
                np.nan,
                np.where(level > 0, effect / level * mean / change, np.nan),
            )

    def _typical_change(self, column: int, of_the_model: Float[np.ndarray, " series"]) -> Float[np.ndarray, " series"]:
        """Where the model does not see the driver, it is the table's."""
        found = of_the_model.copy()
        rows = np.flatnonzero(self._windows.are_borrowed[:, 0, column] | (of_the_model == 0))
        if not self._batch.state.panel.are_indicators[column]:
            found[rows] = [own.typical_change(column) if own else 0.0 for own in self._windows.responses[rows]]
        return found

    def _periods_to_arrive(self, shares: Points) -> Float[np.ndarray, " series"]:
        so_far = shares.cumsum(axis=1)
        to_come = np.abs(so_far[:, -1:] - so_far)
        is_late = to_come > self._rules.unsettled_share * np.abs(so_far).max(axis=1, keepdims=True)
        return (is_late * np.arange(1, 1 + shares.shape[1])).max(axis=1)

    def _raised(self, column: int, change: np.ndarray, step: np.ndarray | int | None = None) -> np.ndarray:
        """In that step of each series, or else in all."""
        drivers = self._usual.copy()
        if step is None:
            drivers[..., column] += change[:, None]
        else:
            drivers[self._rows, step, column] += change
        return drivers

    def _moves(self, column: int, change: np.ndarray, step: np.ndarray | int | None = None) -> Points:
        return self._batch.under(self._raised(column, change, step), is_trial=True) - self._base

    def _shares(self, moves: Points) -> Points:
        return moves / np.where(self._base > 0, self._base, np.nan)
