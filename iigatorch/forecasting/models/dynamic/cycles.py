"""Patterns that no calendar announces: dates that stand out each year, and a cycle of unknown length."""

import functools
from statistics import median

import numpy as np

from iigatorch.forecasting.data.panel import Values
from iigatorch.forecasting.models.residual import NOTABLE, ODD, Groups, Residual
from iigatorch.series.runs import bridged

# A periodogram of noise hardly ever rises this far above its median nearby.
_PROMINENCE = 25.0
# A season that changes spreads each harmonic over this share of the way to the next. A year's higher harmonics lie so
# close together that they would rule out every cycle.
_SIDEBAND, _MOST_HARMONICS = 0.15, 16
_SHORTEST_CYCLE, _FEWEST_CYCLES = 4, 4


def returning_dates(residual: Residual, dates: Values, most: int) -> list[float]:
    """The dates that stood out in the same direction in most years, and in at least two."""
    from scipy.ndimage import median_filter

    score, by_date = residual.score, Groups(dates)
    # A broad peak is the yearly waves' to follow, so a date must stand out from its own week.
    weekly = median_filter(score, 7)
    for edge in range(3):
        weekly[edge], weekly[-1 - edge] = median(score[: edge + 4]), median(score[-edge - 4 :])
    low, high = by_date.neighbours(score - weekly, 0.25, 0.75)
    strength = np.maximum(low, -high) * (by_date.sizes > 1)
    strongest = np.argsort(-strength, kind="stable")[:most]
    return by_date.labels[strongest[strength[strongest] > NOTABLE]].tolist()


def cycle_period(residual: Residual, known: list[float]) -> float:
    """The period of the periodogram's clearest peak away from the `known` seasons' harmonics, or 0."""
    values = bridged(np.where(np.abs(residual.score) > ODD, np.nan, residual.deseasonalised))
    count, t = len(values), np.arange(len(values)) - (len(values) - 1) / 2
    detrended = values - values.mean() - t * (t @ values) / (t @ t)
    frequency, power = np.fft.rfftfreq(4 * count), np.abs(np.fft.rfft(detrended * _taper(count), 4 * count)) ** 2
    # The highest frequency has no mirror image to add to its power.
    power[-1] /= 2
    allowed = (frequency >= _FEWEST_CYCLES / count) & (frequency <= 1 / _SHORTEST_CYCLE)
    for season in known:
        harmonic = np.round(frequency * season)
        is_apart = np.abs(frequency - harmonic / season) > max(2 / count, _SIDEBAND / season)
        allowed &= is_apart | (harmonic == 0) | (harmonic > _MOST_HARMONICS)
    if not allowed.any():
        return 0.0
    # Trends put their power at low frequencies, and this weight evens that out.
    weighted = power * frequency
    peak = frequency[np.where(allowed, weighted, -1).argmax()]
    sides = [weighted[(frequency > low * peak) & (frequency < high * peak)] for low, high in ((1 / 3, 1), (1, 3))]
    return float(1 / peak) if weighted[allowed].max() > _PROMINENCE * max(map(np.median, sides)) else 0.0


@functools.lru_cache(maxsize=8)
def _taper(count: int) -> Values:
    from scipy.signal import get_window

    return get_window(("tukey", 0.2), count)
