"""How far a history's level moves at each place, and whether it does so every year."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.anomalies import Values


def level_changes(
    level: Float[np.ndarray, "*rows periods"], after: int, before: int
) -> Float[np.ndarray, "*rows periods"]:
    """For each place, the mean of so many periods from it on less that of so many before. NaN where they lack.

    A row may start with NaN, and has none after that.
    """
    is_known = np.isfinite(level)
    sums = np.zeros((*level.shape[:-1], level.shape[-1] + 1))
    np.cumsum(np.where(is_known, level, 0.0), axis=-1, out=sums[..., 1:])
    count = max(0, sums.shape[-1] - before - after)
    earlier, now, later = (sums[..., first : first + count] for first in (0, before, before + after))
    changes = (later - now) / after - (now - earlier) / before
    found = np.full(level.shape, np.nan)
    np.copyto(found[..., before : before + count], changes, where=is_known[..., :count])
    return found


def comes_each_year(changes: Values, place: int, year: float, tolerance: int) -> bool:
    """Whether most other years moved at least half as far, within `tolerance` periods of that time."""
    others = np.arange(place % year, len(changes), year).round().astype(int) if year else np.empty(0, dtype=int)
    near = [changes[max(0, other - tolerance) : other + tolerance + 1] for other in others if abs(other - place) > 1]
    size = changes[place]
    alike = [(np.sign(size) * own > abs(size) / 2).any() for own in near if np.isfinite(own).any()]
    return 2 * sum(alike) > len(alike)
