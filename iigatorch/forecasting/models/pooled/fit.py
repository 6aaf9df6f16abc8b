"""Training the pooled network: first on what the backtests may know, and then on everything."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.data.anomalies import NO_ANOMALIES
from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.windows import ByWindow, Windows
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.pooled.inputs import Past, Table
from iigatorch.forecasting.models.pooled.model import Layout, PooledNetwork
from iigatorch.forecasting.models.pooled.network import Batch, QuantileNetwork
from iigatorch.forecasting.models.pooled.scope import is_catalogue
from iigatorch.forecasting.models.pooled.tracks import Memory, Tracks
from iigatorch.series.time.calendar import Calendar

# It learns from an even sample of the series with this many values, drivers included.
_MOST_VALUES = 1_000_000
_MEMBERS, _HIDDEN = 4, (48, 48)
_PROBABILITIES = (0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975)
# Training sees each period about so many times, within these steps. More would learn a small table by heart.
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS, _BATCH = 10, 30, 700, 256
# Weeks have no pattern of days or hours to learn.
_MOST_WEEKLY_STEPS = 400
_MOST_SAMPLES = 120_000
_RATE, _DECAY = 0.01, 0.5
# The share of inputs that each sample loses in the longest training on a few series, which would be learnt by heart.
_DROPOUT = 0.3
# The second training has this share of the first one's steps and rate.
_SECOND_SHARE = 0.5
# Waves of the year could stand for the time itself in a table with fewer years.
_FEWEST_YEARS = 1.5
# In a catalogue, it knows little of any one series' own promotions, and its reach is limited.
_REACH = 1.0


def fit_networks(context: Context, folds: Folds, horizon: int, seed: int) -> tuple[PooledNetwork, PooledNetwork] | None:
    """One that knows the table only up to its usual origin, and one that knows all. None if that leaves no sample."""
    cut = folds.usual_origin
    assert cut is not None
    periods = folds.origins.max()
    first = min(one.start for one in folds.series)
    columns = 1 + folds.driver_columns
    sample = folds.take(np.arange(0, len(folds), 1 + len(folds) * folds.lengths.max() * columns // _MOST_VALUES))
    most_steps = _MOST_WEEKLY_STEPS if folds.calendar.is_weekly else _MOST_STEPS
    steps = int(np.clip(_EPOCHS * sample.lengths.sum() / _BATCH, _FEWEST_STEPS, most_steps))
    dropout = 0.0 if is_catalogue(folds) else _DROPOUT * steps / _MOST_STEPS

    def samples(windows: Windows, lengths: ByWindow, count: int, round_: int) -> tuple[Layout, Tensor, Tensor]:
        tracks = Tracks(_memory(windows.calendar), windows.target, windows.seen_drivers)
        layout = _layout(tracks, windows, first, periods, horizon)
        past = Past(tracks, np.arange(len(windows)), context.device)
        random = np.random.default_rng([seed, round_])
        return layout, *_samples(past, layout, layout.table(context, windows, 0), lengths, count, random)

    # The table's surprises are needed up to every backtest's origin. So these histories are whole, and keep their
    # anomalies, which were found with later periods in view.
    then, no_anomalies = sample.at(cut), np.full((len(sample), 1), NO_ANOMALIES)
    early = replace(sample.at(periods), lifts=then.lifts, responses=then.responses, anomalies=no_anomalies)
    layout, inputs, targets = samples(early.windows(), np.clip(cut - sample.offsets, 0, sample.lengths), steps, 0)
    if len(targets) < _BATCH:
        return None
    random = RandomSource(seed, context.device)
    network = QuantileNetwork(inputs.shape[1], _HIDDEN, _PROBABILITIES)
    centre = inputs.mean(dim=0)
    weights = network.first_weights(random, _MEMBERS)
    weights = network.trained(weights, _batches(inputs - centre, targets, dropout, random), steps, _RATE, _DECAY)
    earlier = PooledNetwork(layout, network, centre.cpu(), weights.cpu(), _REACH if is_catalogue(folds) else None)

    steps = int(_SECOND_SHARE * steps)
    layout, inputs, targets = samples(sample.real.windows(), sample.lengths, steps, 1)
    weights = network.trained(
        weights, _batches(inputs - centre, targets, dropout, random), steps, _SECOND_SHARE * _RATE, _DECAY
    )
    return earlier, replace(earlier, layout=layout, weights=weights.cpu())


def _memory(calendar: Calendar) -> Memory:
    week = calendar.periods_per_week or 1
    # Where opening hours differ between days, the shortest season is the week.
    shortest = calendar.season_length if calendar.slots_per_day > 1 else week
    return Memory(tuple(dict.fromkeys([shortest, week])), 52 * week)


def _layout(tracks: Tracks, windows: Windows, first: float, periods: int, horizon: int) -> Layout:
    surprises = tracks.surprises
    rows, places = np.nonzero(np.isfinite(surprises))
    in_table = windows.calendar.positions(windows.starts, first)[rows] + places
    with np.errstate(invalid="ignore"):
        surprise = np.bincount(in_table, surprises[rows, places], periods) / np.bincount(in_table, minlength=periods)
    year_waves = 2 if periods > _FEWEST_YEARS * tracks.memory.year else 0
    day_waves = 3 if windows.calendar.slots_per_day > 1 else 0
    return Layout(tracks.memory, DateColumns(), year_waves, day_waves, first, surprise, horizon)


def _samples(
    past: Past, layout: Layout, table: Table, lengths: ByWindow, steps: int, random: np.random.Generator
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
        found = past.samples(table, own_rows, origins, own_steps, layout.most_steps)
        target = ((past.target[own_rows, origins + own_steps, 0] - found.base) / found.unit).float()
        inputs.append(found.inputs[target.isfinite()])
        targets.append(target[target.isfinite()])
    return torch.cat(inputs), torch.cat(targets)


def _batches(
    inputs: Float[Tensor, "samples inputs"], targets: Float[Tensor, " samples"], dropout: float, random: RandomSource
) -> Iterator[Batch]:
    """Each member draws its own. The dropout slides along one table, since drawing it anew would take longer."""
    size = _MEMBERS * _BATCH
    factors = random.uniform(2 * size, inputs.shape[1], coarse=True).ge_(dropout).div_(1 - dropout) if dropout else None
    for first in itertools.cycle(range(size)):
        chosen = (random.uniform(size) * len(targets)).long().clamp(max=len(targets) - 1)
        batch = inputs.index_select(0, chosen)
        if factors is not None:
            batch *= factors[first : first + size]
        yield batch.view(_MEMBERS, _BATCH, -1), targets.index_select(0, chosen).view(_MEMBERS, _BATCH)
