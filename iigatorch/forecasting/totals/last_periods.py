"""How far the last periods of the history move the total."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.formats import Amounts, sensible_step
from iigatorch.core.monitor import UNWATCHED
from iigatorch.forecasting.adjust.residual import NORMAL_MAD, NOTABLE, robust_residual
from iigatorch.forecasting.data.anomalies import AllAnomalies
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.findings import notable_shifts, until_value
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.tables import total_history
from iigatorch.series.time.values import labels

_REMARKED = 0.05
# Of a large table, so many of the largest series and as many others are asked first. All are asked only if that
# estimate moves half as far.
_SCREENED = 128
_FEWEST_PERIODS = 4


class Total(NamedTuple):
    amount: float
    periods: str


class Sway(NamedTuple):
    first: int
    """The bottom level's column of the first of those periods."""
    total: float
    without: float
    """Roughly, since the model is not fitted again for it."""

    def described(self, bottom: BottomLevel, total_until: Callable[[str], Total | None]) -> str:
        """The only figure is what the advice gives, where `total_until` can try it."""
        panel, periods = bottom.panel, _named(bottom, self.first, int(np.median(bottom.ends)) - 1)
        until = until_value(panel, bottom.ordinals[self.first - 1])
        verb = "lowers" if self.total < self.without else "raises"
        advice = f"incomplete or untypical, set data.until={until}."
        if (advised := total_until(until)) is None:
            return f"The end of the history {verb} this total. If {periods} is {advice}"
        verb = verb if (self.total < self.without) == (self.total < advised.amount) else "moves"
        amount = Amounts(panel.unit)(advised.amount, sensible_step(advised.amount, 0))
        return (
            f"The end of the history {verb} this total: without {periods} it would be {amount} for {advised.periods}. "
            f"If that end is {advice}"
        )


def total_of(state: ForecastState, bottom: BottomLevel, device: torch.device) -> Total:
    """Over the horizon, without a range."""
    check = EndCheck(state, bottom)
    list(by_batch(check.take, state, state.context(device), bottom.requests, UNWATCHED, "last periods"))
    return Total(check.total(np.ones(len(bottom.series))), _named(bottom, *bottom.asked[[0, -1]]))


def _named(bottom: BottomLevel, first: int, last: int) -> str:
    return " to ".join(dict.fromkeys(labels(bottom.panel.calendar.times(bottom.ordinals[[first, last]]))))


class EndCheck:
    """Gathers each series' forecasts over the horizon, from the batches that the totals need anyway."""

    def __init__(self, state: ForecastState, bottom: BottomLevel) -> None:
        self._state, self._bottom = state, bottom
        self._columns = np.arange(min(bottom.ends.min(), bottom.asked[0]), len(bottom.ordinals))
        self._points = np.zeros((len(bottom.series), len(self._columns)))

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        bottom, series = self._bottom, list(batch.requests)
        self._points[np.searchsorted(bottom.series, series)] = bottom.aligned(series, batch.point, self._columns)

    @property
    def forecasts(self) -> Float[np.ndarray, "series asked"]:
        """As they count in each period of the horizon."""
        return self._points[:, self._bottom.asked - self._columns[0]]

    def values(self) -> Float[np.ndarray, "series columns"]:
        """What happened, and then the forecasts."""
        found = self._bottom.actual.copy()
        found[:, self._columns] += self._points
        return found

    def sway(self, device: torch.device) -> Sway | None:
        """None if the last periods move the total by less than 5%, or are no more than its usual noise."""
        state, bottom, first = self._state, self._bottom, _first_doubtful(self._state, self._bottom)
        if first is None or first - bottom.starts.min() < state.rules.fewest_values:
            return None
        by_size = np.argsort(-np.abs(bottom.actual[:, first - 1 :]).sum(axis=1), kind="stable")
        for stride in dict.fromkeys([1 + len(by_size) // _SCREENED, 1]):
            weights = np.zeros(len(by_size))
            weights[by_size[:_SCREENED]], weights[by_size[_SCREENED::stride]] = 1, stride
            shortened = _without_the_end(state, bottom, np.flatnonzero(weights), first)
            requests = {index: bottom.requests[index] for index in bottom.series[weights > 0].tolist()}
            earlier = EndCheck(shortened, bottom)
            list(by_batch(earlier.take, shortened, state.context(device), requests, UNWATCHED, "last periods"))
            # Without those periods, a series that starts in them would not be in the table.
            total, without = self.total(weights), earlier.total(weights * (bottom.starts < first))
            if abs(total - without) <= _REMARKED / min(stride, 2) * min(abs(total), abs(without)):
                return None
        return Sway(first, total, without)

    def total(self, weights: Float[np.ndarray, " series"]) -> float:
        bottom = self._bottom
        total = weights @ (self.forecasts + bottom.actual[:, bottom.asked]).sum(axis=1)
        return total / (weights @ bottom.occurrences[:, bottom.asked].sum(axis=1)) if bottom.panel.is_rate else total


def _first_doubtful(state: ForecastState, bottom: BottomLevel) -> int | None:
    """Where the doubtful shifts start that the forecast follows most. Else the last period or day, if it stands out."""
    panel, sizes = state.panel, defaultdict[int, float](float)
    start_of = dict(zip(bottom.series.tolist(), bottom.starts.tolist(), strict=True))
    for index, shift in notable_shifts(state):
        if index in start_of and not shift.is_settled:
            sizes[start_of[index] + shift.start] += state.shift_size(index, shift) * shift.lasting
    end = int(np.median(bottom.ends))
    level = np.abs(bottom.actual[:, :end].sum(axis=0)[-panel.calendar.season_length :]).mean()
    if sizes and max(sizes.values()) > _REMARKED / 2 * level:
        return min(max(sizes, key=sizes.__getitem__), end - 1)
    day = max(1, panel.calendar.periods_per_week // 7)
    history = total_history(bottom)[bottom.starts.min() : end]
    return (
        end - day if _ends_notably(history, panel.calendar.periods_per_week or state.model.season_length, day) else None
    )


def _ends_notably(history: Float[np.ndarray, " periods"], season: int, day: int) -> bool:
    if np.isfinite(history).sum() < max(_FEWEST_PERIODS, day):
        return False
    slots = np.arange(len(history))[None] % season
    residual = robust_residual(history[None], np.array([len(history)]), np.empty((1, len(history), 0)), slots)
    by_day = np.abs(residual.departure[0, len(history) % day :].reshape(-1, day).mean(axis=1))
    # The residual's own unit has a floor, which a mean of several periods may lie far below.
    return bool(by_day[-1] > NOTABLE * (1.0 if day == 1 else np.median(by_day) / NORMAL_MAD))


def _without_the_end(state: ForecastState, bottom: BottomLevel, rows: np.ndarray, first: int) -> ForecastState:
    """In these series, the periods from that column on are unknown. One that is too new for that keeps them."""
    anomalies = [state.anomalies[index] for index in range(len(state.panel))]
    for index, start in zip(bottom.series[rows].tolist(), bottom.starts[rows].tolist(), strict=True):
        own, target, kept = anomalies[index], state.panel.modelled(index).target, first - start
        if kept > 0 and np.isfinite(own.removed_from(target)[:kept]).any():
            expected = own.dense(len(target))
            expected[kept:] = 0.0
            shifts = tuple(shift for shift in own.shifts if shift.start < kept)
            anomalies[index] = own.revised(expected, shifts)
    pooling = state.pooling and state.pooling.until(bottom.ordinals[first], state.panel.calendar.step)
    return replace(state, anomalies=AllAnomalies.of(anomalies), pooling=pooling)
