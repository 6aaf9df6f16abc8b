"""Pairs of series of which one took off as the other stopped: a replacement, or an item that moved to another group."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.core.blocks import spans
from iigatorch.core.errors import Doubt, listing, warn
from iigatorch.forecasting.data.bottom_level import aligned_values
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.time.values import labels

# On the other side of its step, a series sells under this share of its level.
_TRICKLE = 0.1
# The two steps lie within this share of a year, and the two levels within this factor.
_MOST_DELAY, _MOST_RATIO = 1 / 4, 2.5
# A pair must be this much nearer than any other pair with one of its series.
_MARGIN = 0.25
# Sharing labels that few series have counts for this much, for each factor of e.
_RARITY = 0.25
_MOST_STEPS, _MOST_NAMED = 2000, 3


class Steps(NamedTuple):
    series: Int[np.ndarray, " steps"]
    places: Int[np.ndarray, " steps"]
    """In periods of the table."""
    levels: Float[np.ndarray, " steps"]
    """In the year on the side where it sold."""


class Pair(NamedTuple):
    old: int
    new: int
    place: int
    level: float


def warn_of_replacements(state: ForecastState) -> None:
    panel = state.panel
    if not (pairs := probable_replacements(state)):
        return
    times = labels(panel.period_times(np.array([own.place for own in pairs])))
    found = listing(
        (f"{_described(panel, pair)} in {time}" for pair, time in zip(pairs, times, strict=True)), _MOST_NAMED
    )
    rows = (", ".join(_cells(panel, pair)) for pair in pairs[:_MOST_NAMED])
    advice = f"To hand over the history, name a file with data.items that has the row {'; and '.join(rows)}."
    warn(Doubt(f"Probably {found}. {advice}", sum(pair.level for pair in pairs) / panel.size))


def probable_replacements(state: ForecastState) -> list[Pair]:
    """The largest first. The two series differ in just one label."""
    panel = state.panel
    if len(panel) < 2 or panel.is_rate:
        return []
    year = max(4, round(panel.calendar.periods_per_year(state.model.season_length)))
    is_free = ~panel.is_told & ~np.isin(
        np.arange(len(panel)), [*state.anomalies.off_seasons[:, 0], *panel.items.loan_of]
    )
    falls, rises = _steps(panel, np.flatnonzero(is_free), year)
    if not (len(falls.series) and len(rises.series)):
        return []
    delays = np.abs(falls.places[:, None] - rises.places) / max(2, _MOST_DELAY * year)
    ratios = np.abs(np.log(falls.levels[:, None] / rises.levels)) / np.log(_MOST_RATIO)
    distances = np.full(delays.shape, np.inf)
    for name in panel.series_names:
        owners = panel.groups(tuple(other for other in panel.series_names if other != name)).owners
        commonness = _RARITY * np.log(np.bincount(owners)[owners[falls.series]])[:, None]
        is_candidate = (owners[falls.series, None] == owners[rises.series]) & (delays <= 1) & (ratios <= 1)
        distances = np.where(is_candidate, delays + ratios + commonness, distances)
    pairs = []
    for fall, rise in enumerate(distances.argmin(axis=1).tolist()):
        near = distances[fall, rise] + _MARGIN
        if np.isfinite(near) and (distances[fall] < near).sum() == (distances[:, rise] < near).sum() == 1:
            pairs.append(Pair(falls.series[fall], rises.series[rise], rises.places[rise], falls.levels[fall]))
    return pairs


def _steps(panel: Panel, series: Int[np.ndarray, " series"], year: int) -> tuple[Steps, Steps]:
    """The falls to a trickle that last, and the rises from one. A step lies where the running sum bends most."""
    ends = panel.calendar.positions(panel.next_ordinals, panel.first_ordinal)
    end, fewest, found = int(ends.max()), 2 * (panel.calendar.periods_per_week or 1), []
    for span in spans(len(series), 4 * end):
        values = aligned_values(panel, series[span], ends[series[span]], 0, end)
        terms = np.stack([np.nan_to_num(values), np.isfinite(values), values > 0])
        sums = np.pad(terms.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        places = np.abs(sums[0] * sums[1, :, -1:] - sums[1] * sums[0, :, -1:]).argmax(axis=1)
        before = _between(sums, places - year, places)
        after = _between(sums, places, places + year)
        earliest, _ = _between(sums, 0 * places, places // 2 + 1)
        latest, _ = _between(sums, (places + end) // 2, 0 * places + end)
        is_inside = (places >= 3 * fewest) & (places <= end - fewest)
        is_fall = is_inside & (latest < _TRICKLE * before[0]) & (before[1] > 0.5)
        is_rise = is_inside & (earliest < _TRICKLE * after[0]) & (before[0] < after[0] / 2) & (after[1] > 0.5)
        found.append([series[span], places, before[0] * is_fall, after[0] * is_rise])
    owners, places, *sides = map(np.concatenate, zip(*found, strict=True))
    chosen = (np.argsort(-levels, kind="stable")[: min(_MOST_STEPS, (levels > 0).sum())] for levels in sides)
    falls, rises = (Steps(owners[rows], places[rows], levels[rows]) for rows, levels in zip(chosen, sides, strict=True))
    return falls, rises


def _between(sums: Float[np.ndarray, "3 series periods"], first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The mean, and the share of periods with a sale."""
    rows, last = np.arange(sums.shape[1]), sums.shape[2] - 1
    total, known, sold = sums[:, rows, stop.clip(0, last)] - sums[:, rows, first.clip(0, last)]
    return np.stack([total, sold]) / known.clip(min=1)


def _described(panel: Panel, pair: Pair) -> str:
    """The column that tells most series apart names the item. If that label has stayed, the item has moved."""
    keys = pd.DataFrame(panel.keys)
    item = int(keys.nunique().argmax())
    old, new = panel.keys[pair.old], panel.keys[pair.new]
    if old[item] != new[item]:
        return f'"{panel.labels[pair.new]}" replaced "{panel.labels[pair.old]}"'
    (group,) = (place for place in range(len(old)) if old[place] != new[place])
    return f'"{old[item]}" moved from {panel.series_names[group]} "{old[group]}" to "{new[group]}"'


def _cells(panel: Panel, pair: Pair) -> list[str]:
    cells = [*zip(panel.series_names, panel.keys[pair.new], strict=True), ("replaces", panel.labels[pair.old])]
    return [f'{column}="{label}"' for column, label in cells]
