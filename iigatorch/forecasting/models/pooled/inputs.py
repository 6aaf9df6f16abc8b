"""What the pooled network sees of a series, an origin and a step ahead."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.logs import asinh
from iigatorch.forecasting.models.pooled.tracks import Track, Tracks, running_mean

Places = Int[Tensor, " samples"]
SampleInputs = Float[Tensor, "samples _"]
Planned = tuple[SampleInputs, SampleInputs] | None
"""The drivers in the wanted period and in the one before it. None takes those of the history."""


class Table(NamedTuple):
    """What all series have in common, for each period since the table's first, and where each window stands in it."""

    dated: Float[Tensor, "regions periods columns"]
    surprise: Float[Tensor, "1 known_periods 3"]
    """The series' mean, and its running means."""
    starts: Int[Tensor, " windows"]
    regions: Int[Tensor, " windows"]


class Samples(NamedTuple):
    inputs: Float[Tensor, "samples inputs"]
    base: Float[Tensor, " samples"]
    unit: Float[Tensor, " samples"]
    """A forecast is base + unit·output. The unit is NaN where a history says too little."""


class Past:
    """The tracks of some histories on a device, to take samples from. `track_of` is each window's history."""

    def __init__(self, tracks: Tracks, track_of: Int[np.ndarray, " windows"], device: torch.device) -> None:
        def stacked(*parts: Track) -> Tensor:
            return torch.from_numpy(np.dstack(parts)).to(device)

        memory, target = tracks.memory, tracks.target
        self.memory, self.track_of = memory, torch.tensor(track_of, device=device)
        self.target, self.drivers = stacked(target), stacked(tracks.drivers)
        self.frame = stacked(tracks.level, tracks.unit)
        self.levels = stacked(*(tracks.mean(target, life) for life in memory.other_levels))
        self.unrest = stacked(tracks.mean(np.abs(tracks.errors), memory.recent) / tracks.unit, tracks.zero_share)
        lives = (memory.usual, *memory.other_usuals)
        self.usuals = [stacked(*(running_mean(target, life, season) for life in lives)) for season in memory.seasons]
        if tracks.drivers.shape[2]:
            recent = tracks.mean(tracks.drivers, memory.recent)
            self.driver_states = stacked(tracks.driver_level, tracks.driver_spread, tracks.driver_slopes, recent)
            self.usual_drivers = [stacked(tracks.usual(tracks.drivers, season)) for season in memory.seasons]

    def samples(
        self, table: Table, rows: Places, origins: Places, steps: Places, most_steps: int, planned: Planned = None
    ) -> Samples:
        """An origin is the number of periods that are known, and step 0 the next. An input that is not known is 0."""
        view, largest = _View(self, self.track_of[rows], origins, steps), self.memory.largest_input
        ahead = 1 + steps[:, None].clamp(max=most_steps - 1)
        parts = [*view.level_inputs(), *view.season_inputs(), *view.year_inputs(), *view.driver_inputs(planned)]
        parts += [
            *view.table_inputs(table.surprise, table.starts[rows]),
            ahead.log() / 2,
            1 / ahead,
            4 / origins[:, None].sqrt(),
        ]
        inputs = torch.cat([part.double() for part in parts], dim=1).nan_to_num_(0.0).clamp_(-largest, largest)
        inputs = asinh(inputs.float())
        usual = view.known(self.usuals[0], view.same_place(self.memory.seasons[0]))[:, :1]
        base = torch.where(usual.isnan(), view.level, usual)
        return Samples(
            torch.cat([inputs, table.dated[table.regions[rows], table.starts[rows] + view.wanted]], dim=1),
            base[:, 0],
            view.unit[:, 0],
        )


class _View:
    """The past as each sample sees it. `known` is the only way to the target, and it stops at the origin."""

    def __init__(self, past: Past, rows: Places, origins: Places, steps: Places) -> None:
        self.past, self.rows, self.steps, self.last, self.wanted = past, rows, steps, origins - 1, origins + steps
        self.level, self.unit = self.known(past.frame, self.last).chunk(2, dim=1)

    def known(self, track: Tensor, periods: Places) -> SampleInputs:
        return _at(track, self.rows, torch.where(periods <= self.last, periods, -1))

    def same_place(self, season: int) -> Places:
        """The latest known period in the wanted one's place of the season."""
        return self.wanted - season * (self.steps // season + 1)

    def measured(self, track: Tensor, periods: Places, level: SampleInputs | None = None) -> SampleInputs:
        return (self.known(track, periods) - (self.level if level is None else level)) / self.unit

    def level_inputs(self) -> Iterator[SampleInputs]:
        past = self.past
        yield from (
            self.measured(past.levels, self.last),
            self.known(past.unrest, self.last),
            self.level / self.unit / 4,
        )
        yield from (self.measured(past.target, self.last - back) for back in range(past.memory.latest_values))

    def season_inputs(self) -> Iterator[SampleInputs]:
        past = self.past
        for season, usuals in zip(past.memory.seasons, past.usuals, strict=True):
            latest = self.same_place(season)
            yield self.measured(usuals, latest)
            yield from (self.measured(past.target, latest + shift) for shift in (0, -season, -1, 1))
            # How unusual the last value was for its own place.
            yield self.measured(past.target, self.last, self.known(usuals, self.last - season)[:, :1])

    def year_inputs(self) -> Iterator[SampleInputs]:
        """What followed this origin a year ago, against the level then."""
        past, memory = self.past, self.past.memory
        level, before = self.known(past.frame, self.last - memory.year)[:, :1], self.wanted - memory.year
        around = torch.minimum(before + memory.seasons[0], self.last)
        yield from (self.measured(past.target, before, level), self.measured(past.levels, around, level)[:, :1])
        yield from ((level - self.level) / self.unit, level.isnan().double())

    def driver_inputs(self, planned: Planned) -> Iterator[SampleInputs]:
        """Each move of a driver, in its own spread, and times the series' slope on it."""
        past = self.past
        if not past.drivers.shape[2]:
            return
        level, spread, slope, recent = self.known(past.driver_states, self.last).chunk(4, dim=1)
        now, before = planned or (_at(past.drivers, self.rows, periods) for periods in (self.wanted, self.wanted - 1))
        yield from ((values - level) / spread for values in (now, before, self.known(past.drivers, self.last), recent))
        yield from (slope * (now - level) / self.unit, slope * spread / self.unit)
        for season, usual in zip(past.memory.seasons, past.usual_drivers, strict=True):
            change = now - self.known(past.drivers, self.same_place(season))
            yield from (change / spread, slope * change / self.unit)
            yield (now - self.known(usual, self.same_place(season))) / spread

    def table_inputs(self, surprise: Tensor, starts: Places) -> Iterator[SampleInputs]:
        """The table's latest surprises, and those 52 weeks and 365 days before the wanted period."""
        past, row = self.past, torch.zeros_like(self.rows)
        yield _at(surprise, row, starts + self.last)
        for before in (self.wanted - past.memory.year, self.wanted - past.memory.year * 365 // 364):
            yield _at(surprise, row, torch.where(before <= self.last, starts + before, -1))[:, :1]


def _at(track: Float[Tensor, "histories periods columns"], rows: Places, periods: Places) -> SampleInputs:
    """NaN before the first period."""
    found = track.flatten(0, 1).index_select(0, rows * track.shape[1] + periods.clamp(0, track.shape[1] - 1))
    return found.masked_fill_(periods[:, None] < 0, math.nan)
