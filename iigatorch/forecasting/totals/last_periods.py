"""How far the last periods of the history move the total."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.formats import Amounts, sensible_step
from iigatorch.core.monitor import UNWATCHED
from iigatorch.forecasting.data.anomalies import AllAnomalies
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.findings import notable_shifts, until_setting
from iigatorch.forecasting.predict.distribution import Distribution, by_batch
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.times import labels

_REMARKED = 0.05
# Of a large table, so many of the largest series and as many others are asked first. All are asked only if that
# estimate moves half as far.
_SCREENED = 128


class Sway(NamedTuple):
    first: int
    """The bottom level's column of the first of those periods."""
    total: float
    without: float

    def described(self, bottom: BottomLevel) -> str:
        panel, end = bottom.panel, int(np.median(bottom.ends))
        periods = " to ".join(dict.fromkeys(labels(panel.calendar.times(bottom.ordinals[[self.first, end - 1]]))))
        until = until_setting(panel, bottom.ordinals[self.first - 1])
        amount = Amounts(panel.unit)(self.without, sensible_step(self.without, abs(self.total - self.without) / 2))
        return (
            f"The end of the history {'lowers' if self.total < self.without else 'raises'} this total: without "
            f"{periods} it would be {amount}. If that end is incomplete or untypical, set {until}."
        )


class EndCheck:
    """Gathers each series' forecasts over the horizon, from the batches that the totals need anyway."""

    def __init__(self, state: ForecastState, bottom: BottomLevel) -> None:
        self._state, self._bottom = state, bottom
        self.forecasts = np.zeros((len(bottom.series), len(bottom.asked)))
        """As they count in each period of the horizon."""

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        bottom, series = self._bottom, list(batch.requests)
        self.forecasts[np.searchsorted(bottom.series, series)] = bottom.aligned(series, batch.point, bottom.asked)

    def sway(self, device: torch.device) -> Sway | None:
        """None if the last periods move the total by less than 5%. The model is not fitted again."""
        state, bottom, first = self._state, self._bottom, _first_doubtful(self._state, self._bottom)
        if first - bottom.starts.min() < state.rules.fewest_values:
            return None
        by_size = np.argsort(-np.abs(bottom.actual[:, first - 1 :]).sum(axis=1), kind="stable")
        for stride in dict.fromkeys([1 + len(by_size) // _SCREENED, 1]):
            weights = np.zeros(len(by_size))
            weights[by_size[:_SCREENED]], weights[by_size[_SCREENED::stride]] = 1, stride
            shortened = _without_the_end(state, bottom, np.flatnonzero(weights), first)
            requests = {index: bottom.requests[index] for index in bottom.series[weights > 0].tolist()}
            earlier = EndCheck(shortened, bottom)
            list(by_batch(earlier.take, shortened, state.context(device), requests, UNWATCHED, "last periods"))
            total, without = self._total(weights), earlier._total(weights)
            if abs(total - without) <= _REMARKED / min(stride, 2) * min(abs(total), abs(without)):
                return None
        return Sway(first, total, without)

    def _total(self, weights: Float[np.ndarray, " series"]) -> float:
        bottom = self._bottom
        total = weights @ (self.forecasts + bottom.actual[:, bottom.asked]).sum(axis=1)
        return total / (weights @ bottom.occurrences[:, bottom.asked].sum(axis=1)) if bottom.panel.is_rate else total


def _first_doubtful(state: ForecastState, bottom: BottomLevel) -> int:
    """Where the doubtful shifts start that the forecast follows most. Without any, the last period or day."""
    panel, sizes = state.panel, defaultdict[int, float](float)
    start_of = dict(zip(bottom.series.tolist(), bottom.starts.tolist(), strict=True))
    for index, shift in notable_shifts(state):
        if index in start_of and not shift.is_settled:
            sizes[start_of[index] + shift.start] += state.shift_size(index, shift) * shift.lasting
    end = int(np.median(bottom.ends))
    level = np.abs(bottom.actual[:, :end].sum(axis=0)[-panel.calendar.season_length :]).mean()
    if sizes and max(sizes.values()) > _REMARKED / 2 * level:
        return min(max(sizes, key=sizes.__getitem__), end - 1)
    return end - max(1, panel.calendar.periods_per_week // 7)


def _without_the_end(state: ForecastState, bottom: BottomLevel, rows: np.ndarray, first: int) -> ForecastState:
    """In these series, the periods from that column on are unknown. One that is too new for that keeps them."""
    anomalies = [state.anomalies[index] for index in range(len(state.panel))]
    for index, start in zip(bottom.series[rows].tolist(), bottom.starts[rows].tolist(), strict=True):
        own, target, kept = anomalies[index], state.panel[index].target, first - start
        if kept > 0 and np.isfinite(own.removed_from(target)[:kept]).any():
            expected = own.dense(len(target))
            expected[kept:] = 0.0
            shifts = tuple(shift for shift in own.shifts if shift.start < kept)
            anomalies[index] = own.revised(expected, shifts)
    pooling = state.pooling and state.pooling.until(bottom.ordinals[first], state.panel.calendar.step)
    return replace(state, anomalies=AllAnomalies.of(anomalies), pooling=pooling)
