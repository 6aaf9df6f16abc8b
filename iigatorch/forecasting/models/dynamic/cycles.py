"""Patterns that no calendar announces: dates that stand out each year, and a cycle of unknown length."""

import numpy as np
import pandas as pd

from iigatorch.forecasting.data.panel import Values
from iigatorch.forecasting.models.dynamic.residual import NOTABLE, ODD, Residual

# A periodogram of noise hardly ever rises this far above its median nearby.
_PROMINENCE = 25.0
# A season that changes spreads each harmonic over this share of the way to the next. A year's higher harmonics lie so
# close together that they would rule out every cycle.
_SIDEBAND, _MOST_HARMONICS = 0.15, 16
_SHORTEST_CYCLE, _FEWEST_CYCLES = 4, 4


def returning_dates(residual: Residual, dates: Values, first_occasion: int, most: int) -> list[float]:
    """The dates that stood out in the same direction in most years.

    An ordinary date needs two years. One is enough for a holiday, which gives a reason.
    """
    score = pd.Series(residual.score)
    # A broad peak is the yearly waves' to follow, so a date must stand out from its own week.
    contrast = score - score.rolling(7, center=True, min_periods=1).median()
    table = pd.DataFrame({"date": dates, "score": contrast})
    groups = table.groupby("date")["score"]
    low, high = groups.quantile(0.25, interpolation="lower"), groups.quantile(0.75, interpolation="higher")
    strength = np.maximum(low, -high)[(groups.size() > 1) | (low.index >= first_occasion)]
    return strength[strength > NOTABLE].nlargest(most).index.tolist()


def cycle_period(residual: Residual, known: list[float]) -> float:
    """The period of the periodogram's clearest peak away from the `known` seasons' harmonics, or 0."""
    from scipy.signal import detrend, periodogram

    values = np.where(np.abs(residual.score) > ODD, np.nan, residual.deseasonalised)
    count, values = len(values), pd.Series(values).interpolate(limit_direction="both").to_numpy()
    frequency, power = periodogram(detrend(values), window=("tukey", 0.2), nfft=4 * count)
    allowed = (frequency >= _FEWEST_CYCLES / count) & (frequency <= 1 / _SHORTEST_CYCLE)
    for season in known:
        harmonic = np.round(frequency * season)
        is_apart = np.abs(frequency - harmonic / season) > max(2 / count, _SIDEBAND / season)
        allowed &= is_apart | (harmonic == 0) | (harmonic > _MOST_HARMONICS)
    if not allowed.any():
        return 0.0
    # Trends put their power at low frequencies, and this weight evens that out.
    weighted = power * frequency
    peak = frequency[np.where(allowed, weighted, 0).argmax()]
    sides = [weighted[(frequency > low * peak) & (frequency < high * peak)] for low, high in ((1 / 3, 1), (1, 3))]
    return float(1 / peak) if weighted[allowed].max() > _PROMINENCE * max(map(np.median, sides)) else 0.0
