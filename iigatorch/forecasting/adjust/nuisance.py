"""The columns of a season, for regressions that must allow for it."""

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.data.smoothing import PeriodTables

# A longer season gets waves in place of an indicator for each period. In weeks, a twelfth wave would be the month.
_MOST_INDICATORS, _WAVES = 26, 8
# The prior's deviations, in logs: of a period of the season, of a wave, and of the growth in a period.
_SLOT, _WAVE, GROWTH = 0.5, 0.2, 0.05


def season_columns(steps: Int[np.ndarray, "histories periods"], length: float) -> tuple[PeriodTables, float]:
    """With their prior deviation."""
    if length <= _MOST_INDICATORS:
        return (steps % length)[..., None] == np.arange(length if length > 1 else 0), _SLOT
    return waves_of(steps / length, _WAVES), _WAVE


def waves_of(turns: Float[np.ndarray, "histories periods"], harmonics: int) -> PeriodTables:
    angles = 2 * np.pi * turns[..., None] * np.arange(1, harmonics + 1)
    return np.dstack([np.cos(angles), np.sin(angles)])
