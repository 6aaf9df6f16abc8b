"""A trained pooled network, and what it forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.pooled.inputs import Past, Table
from iigatorch.forecasting.models.pooled.network import QuantileNetwork
from iigatorch.forecasting.models.pooled.tracks import Memory, Tracks
from iigatorch.series.calendar import Calendar
from iigatorch.series.holidays import Holidays


class Quantiles(NamedTuple):
    values: Float[np.ndarray, "series horizon probabilities"]
    mean: Float[np.ndarray, "series horizon"]
    """Both are NaN for a history that says too little."""


@dataclass(frozen=True, eq=False)
class Layout:
    """How series become inputs."""

    memory: Memory
    dates: DateColumns
    year_waves: int
    day_waves: int
    first: float
    """The ordinal of the table's first period."""
    surprise: Float[np.ndarray, " periods"]
    """The series' mean, since then."""
    most_steps: int
    """That the network was trained for."""

    @property
    def fewest_periods(self) -> int:
        """Of a history that can be forecast."""
        return 2 * self.memory.seasons[0] + self.memory.latest_values

    def past(
        self, context: Context, series: Sequence[Series], drivers: Float[np.ndarray, "series horizon drivers"]
    ) -> Past:
        tracks, starts = tracks_of(self.memory, series, drivers), self.starts(context, series)
        holidays = [context.holidays_of(one) if context.calendar.slots_per_day else None for one in series]
        holidays = [own.week_alone if own and not context.query.has_holidays else own for own in holidays]
        distinct, periods = list(dict.fromkeys(holidays)), starts.max() + tracks.target.shape[1]
        table = Table(np.stack([self._dated(context.calendar, periods, own) for own in distinct]), self.surprise)
        return Past(tracks, starts, np.array(list(map(distinct.index, holidays))), table, context.device)

    def starts(self, context: Context, series: Sequence[Series]) -> np.ndarray:
        return context.calendar.positions(np.array([one.start for one in series]), self.first)

    def _dated(
        self, calendar: Calendar, periods: int, holidays: Holidays | None
    ) -> Float[np.ndarray, "periods columns"]:
        columns = self.dates.columns(calendar, self.first + calendar.step * np.arange(periods), holidays)
        waves = {"year": self.year_waves, "month": self.year_waves // 2, "day": self.day_waves}
        angles = np.hstack([2 * np.pi * columns[name] * np.arange(1, count + 1) for name, count in waves.items()])
        occasions = ("run-up", "year end", "holidays", "near holidays")
        flags = [columns[name].max(axis=1) if name in columns else np.zeros(periods) for name in occasions]
        return np.column_stack([np.sin(angles), np.cos(angles), *flags, 2 * columns["weekday"]])


@dataclass(frozen=True, eq=False)
class PooledNetwork:
    layout: Layout
    network: QuantileNetwork
    centre: Float[Tensor, " inputs"]
    weights: Float[Tensor, "members weights"]
    """Both on the CPU."""

    def forecast(
        self, context: Context, series: Sequence[Series], drivers: Float[np.ndarray, "series horizon drivers"]
    ) -> Quantiles:
        """The mean of the members'."""
        device, (count, horizon) = context.device, drivers.shape[:2]
        lengths = torch.tensor([len(one.target) for one in series], device=device)
        rows = torch.arange(count, device=device).repeat_interleave(horizon)
        steps = torch.arange(horizon, device=device).repeat(count)
        inputs, base, unit = self.layout.past(context, series, drivers).samples(
            rows, lengths[rows], steps, self.layout.most_steps
        )
        centred = (inputs - self.centre.to(device)).expand(len(self.weights), -1, -1)
        # In float64, so that a saved network answers alike on every processor.
        outputs = self.network.outputs(self.weights.to(device).double(), centred.double()).mean(dim=0)
        unit = torch.where(lengths[rows] >= self.layout.fewest_periods, unit, torch.nan)
        found = (base[:, None] + unit[:, None] * outputs).view(count, horizon, -1).cpu().numpy()
        return Quantiles(np.sort(found[..., :-1]), found[..., -1])


def tracks_of(memory: Memory, series: Sequence[Series], drivers: Float[np.ndarray, "series horizon drivers"]) -> Tracks:
    """With these drivers after each history."""
    shape = len(series), max(len(one.target) for one in series) + drivers.shape[1]
    targets, all_drivers = np.full(shape, np.nan), np.full((*shape, drivers.shape[2]), np.nan)
    for row, one in enumerate(series):
        targets[row, : len(one.target)] = one.target
        all_drivers[row, : len(one.target) + drivers.shape[1]] = np.vstack([one.drivers, drivers[row]])
    return Tracks(memory, targets, all_drivers)
