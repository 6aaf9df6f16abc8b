"""Training the pooled network: first on what the backtests may know, and then on everything."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.pooled.inputs import Past
from iigatorch.forecasting.models.pooled.model import Layout, PooledNetwork, tracks_of
from iigatorch.forecasting.models.pooled.network import Batch, QuantileNetwork
from iigatorch.forecasting.models.pooled.tracks import Memory

# It learns from an even sample of the series with this many values, drivers included.
_MOST_VALUES = 1_000_000
_MEMBERS, _HIDDEN = 4, (48, 48)
_PROBABILITIES = (0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975)
# Training sees each period about so many times, within these steps. More would learn a small table by heart.
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS, _BATCH = 10, 30, 700, 256
_MOST_SAMPLES = 120_000
_RATE, _DECAY = 0.01, 0.5
# The share of inputs that each sample loses, so that no forecast hangs on a few.
_DROPOUT = 0.3
# The second training has this share of the first one's steps and rate.
_SECOND_SHARE = 0.5
# Waves of the year could stand for the time itself in a table with fewer years.
_FEWEST_YEARS = 1.5


def trained_networks(
    context: Context, early: Sequence[Series], panel: Sequence[Series], horizon: int, cut: int, seed: int
) -> tuple[PooledNetwork, PooledNetwork] | None:
    """One that knows only the table's first `cut` periods, and one that knows all. None if those hold no sample.

    The first learns from `early`, which keeps its upsets, since they were found with later periods in view.
    """
    longest, drivers = max(len(one.target) for one in panel), panel[0].drivers.shape[1]
    stride = 1 + len(panel) * longest * (1 + drivers) // _MOST_VALUES
    series = early[::stride]
    layout, no_future = _layout(context, panel, series, horizon), np.empty((len(series), 0, drivers))
    past, starts = layout.past(context, series, no_future), layout.starts(context, series)
    lengths = np.array([len(one.target) for one in series])
    steps = int(np.clip(_EPOCHS * lengths.sum() / _BATCH, _FEWEST_STEPS, _MOST_STEPS))

    random = RandomSource(seed, context.device)
    inputs, targets = _samples(past, layout, np.clip(cut - starts, 0, lengths), steps, np.random.default_rng([seed, 0]))
    if len(targets) < _BATCH:
        return None
    network, centre = QuantileNetwork(inputs.shape[1], _HIDDEN, _PROBABILITIES), inputs.mean(dim=0)
    first = network.trained(
        network.initial(random, _MEMBERS), _batches(inputs - centre, targets, random), steps, _RATE, _DECAY
    )

    earlier = PooledNetwork(layout, network, centre.cpu(), first.cpu())
    steps, series = int(_SECOND_SHARE * steps), [one.cleaned() for one in panel[::stride]]
    layout = _layout(context, panel, series, horizon)
    past = layout.past(context, series, no_future)
    inputs, targets = _samples(past, layout, lengths, steps, np.random.default_rng([seed, 1]))
    second = network.trained(first, _batches(inputs - centre, targets, random), steps, _SECOND_SHARE * _RATE, _DECAY)
    return earlier, replace(earlier, layout=layout, weights=second.cpu())


def _layout(context: Context, panel: Sequence[Series], sample: Sequence[Series], horizon: int) -> Layout:
    calendar, first = context.calendar, min(one.start for one in panel)
    week, is_hourly = calendar.periods_per_week or 1, calendar.slots_per_day > 1
    # Where opening hours differ between days, the shortest season is the week.
    memory = Memory(tuple(dict.fromkeys([calendar.season_length if is_hourly else week, week])), 52 * week)
    periods = max(round((one.start - first) / calendar.step) + len(one.target) for one in panel)
    surprises = tracks_of(memory, sample, np.empty((len(sample), 0, sample[0].drivers.shape[1]))).surprises
    rows, places = np.nonzero(np.isfinite(surprises))
    in_table = calendar.positions(np.array([one.start for one in sample]), first)[rows] + places
    with np.errstate(invalid="ignore"):
        surprise = np.bincount(in_table, surprises[rows, places], periods) / np.bincount(in_table, minlength=periods)
    year_waves = 2 if periods > _FEWEST_YEARS * memory.year else 0
    return Layout(memory, DateColumns(), year_waves, 3 * is_hourly, first, surprise, horizon)


def _samples(
    past: Past, layout: Layout, lengths: Int[np.ndarray, " series"], steps: int, random: np.random.Generator
) -> tuple[Float[Tensor, "samples inputs"], Float[Tensor, " samples"]]:
    """From so many periods of each history. One that is a year older is drawn half as often."""
    count, rate = min(_MOST_SAMPLES, steps * _BATCH), np.log(2) / layout.memory.year
    mass = -np.expm1(-rate * (lengths - layout.fewest_periods).clip(min=0))
    rows = np.searchsorted(mass.cumsum(), mass.sum() * random.random(count)).clip(max=len(mass) - 1)
    wanted = lengths[rows] - 1 - (-np.log1p(-mass[rows] * random.random(count)) / rate).astype(int)
    ahead = (random.random(count) * np.minimum(layout.most_steps, wanted - layout.fewest_periods + 1)).astype(int)
    chosen = torch.tensor(np.stack([rows, wanted - ahead, ahead])[:, mass[rows] > 0], device=past.target.device)
    inputs, targets = [], []
    for block in spans(chosen.shape[1], _BATCH):
        own_rows, origins, own_steps = chosen[:, block]
        found = past.samples(own_rows, origins, own_steps, layout.most_steps)
        target = ((past.target[own_rows, origins + own_steps, 0] - found.base) / found.unit).float()
        inputs.append(found.inputs[target.isfinite()])
        targets.append(target[target.isfinite()])
    return torch.cat(inputs), torch.cat(targets)


def _batches(
    inputs: Float[Tensor, "samples inputs"], targets: Float[Tensor, " samples"], random: RandomSource
) -> Iterator[Batch]:
    """Each member draws its own."""
    while True:
        chosen = (random.uniform(_MEMBERS, _BATCH) * len(targets)).long().clamp(max=len(targets) - 1)
        own = inputs.index_select(0, chosen.flatten()).view(_MEMBERS, _BATCH, -1)
        is_kept = random.uniform(*own.shape, coarse=True).ge_(_DROPOUT)
        yield own.mul_(is_kept).div_(1 - _DROPOUT), targets[chosen]
