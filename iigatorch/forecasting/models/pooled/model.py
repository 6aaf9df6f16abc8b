"""A trained pooled network, and what it forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.forecasts import FutureDrivers
from iigatorch.forecasting.models.pooled.inputs import Past, Table
from iigatorch.forecasting.models.pooled.network import QuantileNetwork
from iigatorch.forecasting.models.pooled.tracks import Memory, Tracks, running_mean
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.holidays import Holidays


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

    def table(self, context: Context, windows: Windows, horizon: int) -> Table:
        calendar, memory = windows.calendar, self.memory
        holidays = windows.holidays if calendar.slots_per_day else [None] * len(windows)
        if not context.query.has_holidays:
            holidays = [own and own.week_alone for own in holidays]
        distinct, starts = list(dict.fromkeys(holidays)), calendar.positions(windows.starts, self.first)
        dated = [self._dated(calendar, (starts + windows.lengths).max() + horizon, own) for own in distinct]
        means = [
            running_mean(self.surprise[None], life * memory.seasons[0]) for life in (memory.recent / 4, memory.level)
        ]
        return Table(
            torch.tensor(np.stack(dated), dtype=torch.float32, device=context.device),
            2 * torch.tensor(np.dstack([self.surprise[None], *means]), device=context.device),
            torch.tensor(starts, device=context.device),
            torch.tensor(list(map(distinct.index, holidays)), device=context.device),
        )

    def _dated(
        self, calendar: Calendar, periods: int, holidays: Holidays | None
    ) -> Float[np.ndarray, "periods columns"]:
        columns = self.dates.columns(calendar, self.first + calendar.step * np.arange(periods), holidays)
        waves = {"year": self.year_waves, "month": self.year_waves // 2, "day": self.day_waves}
        angles = np.hstack([2 * np.pi * columns[name] * np.arange(1, count + 1) for name, count in waves.items()])
        regressors = ("run-up", "year end", "holidays", "near holidays")
        flags = [columns[name].max(axis=1) if name in columns else np.zeros(periods) for name in regressors]
        return np.column_stack([np.sin(angles), np.cos(angles), *flags, 2 * columns["weekday"]])


@dataclass(frozen=True, eq=False)
class PooledNetwork:
    layout: Layout
    network: QuantileNetwork
    centre: Float[Tensor, " inputs"]
    weights: Float[Tensor, "members weights"]
    """Both on the CPU."""
    reach: float | None
    """It moves a forecast by at most this many of the per-series model's deviations."""

    def conditioned(self, windows: Windows, device: torch.device) -> Past:
        """Tracks look only back, so a window needs none of its own if the latest of its series begins with it."""
        latest = np.zeros(len(windows), dtype=int)
        np.maximum.at(latest, windows.earliest, np.arange(len(windows)))
        latest = latest[windows.earliest]
        own, later = windows.target, windows.target[latest]
        is_alike = ((own == later) | (np.isnan(own) & np.isnan(later)) | ~windows.past).all(axis=1)
        rows, track_of = np.unique(np.where(is_alike, latest, np.arange(len(windows))), return_inverse=True)
        return Past(Tracks(self.layout.memory, windows.target[rows], windows.seen_drivers[rows]), track_of, device)

    def predict(self, past: Past, context: Context, windows: Windows, drivers: FutureDrivers) -> Quantiles:
        """The mean of the members'."""
        device, (count, horizon) = context.device, drivers.shape[:2]
        lengths = torch.tensor(windows.lengths, device=device)
        rows = torch.arange(count, device=device).repeat_interleave(horizon)
        steps = torch.arange(horizon, device=device).repeat(count)
        last = drivers.new_tensor(windows.seen_drivers[np.arange(count), windows.lengths - 1])
        before = torch.cat([last[:, None], drivers[:, :-1]], dim=1)
        table = self.layout.table(context, windows, horizon)
        planned = drivers.flatten(0, 1), before.flatten(0, 1)
        inputs, base, unit = past.samples(table, rows, lengths[rows], steps, self.layout.most_steps, planned)
        centred = (inputs - self.centre.to(device)).expand(len(self.weights), -1, -1)
        # In float64, so that a saved network answers alike on every processor.
        outputs = self.network.outputs(self.weights.to(device).double(), centred.double()).mean(dim=0)
        unit = torch.where(lengths[rows] >= self.layout.fewest_periods, unit, torch.nan)
        found = (base[:, None] + unit[:, None] * outputs).view(count, horizon, -1).cpu().numpy()
        return Quantiles(np.sort(found[..., :-1]), found[..., -1])
