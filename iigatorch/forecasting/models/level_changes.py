"""How far a history's level moves at each place, and whether it does so every year."""

import numpy as np

from iigatorch.forecasting.data.upsets import Values


def level_changes(level: Values, after: int, before: int) -> Values:
    """For each place, the mean of so many periods from it on less that of so many before. NaN where they lack."""
    sums, found = np.concatenate([[0], level.cumsum()]), np.full(len(level), np.nan)
    count = max(0, len(sums) - before - after)
    earlier, now, later = sums[:count], sums[before : before + count], sums[before + after :]
    found[before : before + count] = (later - now) / after - (now - earlier) / before
    return found


def comes_each_year(changes: Values, place: int, year: float, tolerance: int) -> bool:
    """Whether most other years moved at least half as far, within `tolerance` periods of that time."""
    others = np.arange(place % year, len(changes), year).round().astype(int) if year else np.empty(0, dtype=int)
    near = [changes[max(0, other - tolerance) : other + tolerance + 1] for other in others if abs(other - place) > 1]
    size = changes[place]
    alike = [(np.sign(size) * own > abs(size) / 2).any() for own in near if np.isfinite(own).any()]
    return 2 * sum(alike) > len(alike)
