"""Patterns that no calendar announces: dates that stand out each year, and a cycle of unknown length."""

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.adjust.residual import NOTABLE, OUTLYING, Residual
from iigatorch.forecasting.adjust.rowwise import Flags, Groups, Table, bridged_rows, quantiles
from iigatorch.forecasting.data.anomalies import Values

# A periodogram of noise hardly ever rises this far above its median nearby.
_PROMINENCE = 25.0
# A season that changes spreads each harmonic over this share of the way to the next. A year's higher harmonics lie so
# close together that they would rule out every cycle.
_SIDEBAND, _MOST_HARMONICS = 0.15, 16
_SHORTEST_CYCLE, _FEWEST_CYCLES = 4, 4


def returning_dates(
    score: Table, past: Flags, dates: Int[np.ndarray, "rows periods"], most: int
) -> Float[np.ndarray, "rows most"]:
    """The dates that stood out in the same direction in most years, and in at least two. 0 stands for none."""
    # A broad peak is the yearly waves' to follow, so a date must stand out from its own week.
    week = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.where(past, score, np.nan), ((0, 0), (3, 3)), constant_values=np.nan), 7, axis=1
    )
    rows, periods = np.nonzero(np.abs(score) > NOTABLE / 2)
    nearby = week[rows, periods]
    standing_out = np.zeros_like(score)
    standing_out[rows, periods] = score[rows, periods] - quantiles(nearby, np.isfinite(nearby), 0.5)[0]
    labels = np.flatnonzero(np.bincount(dates.ravel()))
    by_date = Groups(labels.searchsorted(dates), past)
    low, high = by_date.neighbours(standing_out, 0.25, 0.75)
    strength = np.where(by_date.sizes > 1, np.maximum(low, -high), 0.0)
    strongest = np.argsort(-strength, axis=1, kind="stable")[:, :most]
    found = np.zeros((len(score), most))
    found[:, : strongest.shape[1]] = labels[strongest] * (np.take_along_axis(strength, strongest, axis=1) > NOTABLE)
    return found


def cycle_periods(residual: Residual, past: Flags, known: list[float]) -> Float[np.ndarray, " rows"]:
    """The period of each periodogram's clearest peak away from the `known` seasons' harmonics, or 0."""
    values = bridged_rows(np.where(np.abs(residual.score) > OUTLYING, np.nan, residual.deseasonalised), past)
    lengths = past.sum(axis=1)
    found = np.zeros(len(values))
    for count in np.unique(lengths).tolist():
        found[lengths == count] = _clearest_periods(values[lengths == count, :count], known)
    return found


def _clearest_periods(values: Table, known: list[float]) -> Float[np.ndarray, " rows"]:
    from scipy import fft

    count = values.shape[1]
    t = np.arange(count) - (count - 1) / 2
    detrended = values - values.mean(axis=1, keepdims=True) - np.outer(values @ t, t) / (t @ t)
    size = fft.next_fast_len(4 * count, real=True)
    frequency = fft.rfftfreq(size)
    power = np.abs(fft.rfft(detrended * _taper(count), size)) ** 2
    # The highest frequency has no mirror image to add to its power.
    power[:, -1] /= 2
    allowed = (frequency >= _FEWEST_CYCLES / count) & (frequency <= 1 / _SHORTEST_CYCLE)
    for season in known:
        harmonic = np.round(frequency * season)
        is_apart = np.abs(frequency - harmonic / season) > max(2 / count, _SIDEBAND / season)
        allowed &= is_apart | (harmonic == 0) | (harmonic > _MOST_HARMONICS)
    if not allowed.any():
        return np.zeros(len(values))
    # Trends put their power at low frequencies, and this weight evens that out.
    weighted = power * frequency
    peak = frequency[allowed][weighted[:, allowed].argmax(axis=1), None]
    sides = [(frequency > low * peak) & (frequency < high * peak) for low, high in ((1 / 3, 1), (1, 3))]
    background = np.maximum(*(quantiles(weighted, side, 0.5)[0] for side in sides))
    return np.where(weighted[:, allowed].max(axis=1) > _PROMINENCE * background, 1 / peak[:, 0], 0.0)


def _taper(count: int) -> Values:
    """Tukey's window, which fades over a tenth at either end."""
    places = np.arange(count) / count
    return np.sin(np.pi / 2 * np.minimum(10 * np.minimum(places, 1 - places), 1)) ** 2
