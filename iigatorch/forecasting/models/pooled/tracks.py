"""Running means of histories. The value in a period depends on no later one, so any period can be an origin."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.data.smoothing import running_means

Track = Float[np.ndarray, "histories periods *columns"]


@dataclass(frozen=True)
class Memory:
    """How far the network looks back. Half-lives are in seasons, of which the first is the shortest."""

    seasons: tuple[int, ...]
    year: int
    """Periods in 52 weeks."""
    level: float = 4.0
    """Everything is measured from the running mean with this half-life."""
    other_levels: tuple[float, ...] = (1.0, 0.3, 16.0, 64.0)
    usual: float = 6.0
    """Of the same place in the season. The outputs are added to that mean."""
    other_usuals: tuple[float, ...] = (1.5, 24.0)
    unit: float = 26.0
    """Of that mean's absolute error, which is the unit."""
    recent: float = 2.0
    """Of the latest errors and drivers."""
    least_unit: float = 1e-4
    """As a share of the level."""
    latest_values: int = 3
    largest_surprise: float = 10.0
    largest_input: float = 100.0
    """In units."""


def running_mean(values: Track, half_life: float, season: int = 1) -> Track:
    """Of the known values in the same place of the season, up to and including each period. NaN before the first.

    The half-life is in seasons. A period is known in all columns or in none.
    """
    table = values.reshape(*values.shape[:2], -1)
    weights = np.isfinite(table).all(axis=2).astype(float)
    return running_means(table, weights, np.full(len(table), half_life), season).reshape(values.shape)


def delayed(values: Track, periods: int) -> Track:
    """Each period has the value of so many before, or NaN."""
    found = np.full_like(values, np.nan)
    found[:, periods:] = values[:, : max(0, values.shape[1] - periods)]
    return found


@dataclass(frozen=True)
class Tracks:
    """Of histories that each start in period 0. The target is NaN after them."""

    memory: Memory
    target: Float[np.ndarray, "histories periods"]
    drivers: Float[np.ndarray, "histories periods drivers"]

    def mean(self, values: Track, half_life: float) -> Track:
        return running_mean(values, half_life * self.memory.seasons[0])

    def usual(self, values: Track, season: int) -> Track:
        return running_mean(values, self.memory.usual, season)

    def errors_of(self, values: Track) -> Track:
        """What each value's place in the shortest season did not lead to expect."""
        return values - delayed(self.usual(values, self.memory.seasons[0]), self.memory.seasons[0])

    @cached_property
    def level(self) -> Track:
        return self.mean(self.target, self.memory.level)

    @cached_property
    def errors(self) -> Track:
        return self.errors_of(self.target)

    @cached_property
    def unit(self) -> Track:
        """NaN until there has been an error."""
        unit = np.maximum(self.mean(np.abs(self.errors), self.memory.unit), self.memory.least_unit * np.abs(self.level))
        return np.where(unit > 0, unit, np.nan)

    @property
    def surprises(self) -> Track:
        """The errors in units, compressed."""
        largest = self.memory.largest_surprise
        return np.arcsinh((self.errors / delayed(self.unit, 1)).clip(-largest, largest))

    @property
    def zero_share(self) -> Track:
        return self.mean(np.where(np.isnan(self.target), np.nan, self.target == 0), self.memory.level)

    @cached_property
    def driver_level(self) -> Track:
        return self.mean(self.drivers, self.memory.level)

    @property
    def driver_spread(self) -> Track:
        """NaN for a driver that has not varied."""
        spread = np.sqrt(self.mean((self.drivers - self.driver_level) ** 2, self.memory.unit))
        return np.where(spread > 1e-9 * np.abs(self.driver_level), spread, np.nan)

    @property
    def driver_slopes(self) -> Track:
        """The running regression of the target's errors on each driver's."""
        changes, life = self.errors_of(self.drivers), self.memory.unit
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.mean(changes * self.errors[..., None], life) / self.mean(changes**2, life)
