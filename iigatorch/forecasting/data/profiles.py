"""What a young or slow item takes from its group, as it is used and as it is stored.

    y = usual·exp(season(time of year) + ramp(age))

The models see only the usual series, and their forecasts are multiplied again.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.data.anomalies import Values

Periods = Int[np.ndarray, " periods"]
"""Counted from the start of one history."""


@dataclass(frozen=True)
class Profile:
    season: Float[np.ndarray, " slots"] = field(default_factory=lambda: np.zeros(1))
    """Logarithms, for equal parts of a year that starts with the table."""
    ramp: Float[np.ndarray, " slots"] = field(default_factory=lambda: np.zeros(1))
    """The same for the item's first year."""
    year: float = 1.0
    """Its periods."""
    offset: float = 0.0
    """The periods of the table that precede the history."""
    launch: float = 0.0
    """The periods of the history that precede the first sale."""
    spread: float = 0.0
    """The relative deviation of those logarithms, for this item."""
    peer_level: float = np.nan
    """For a young item, the usual level up to which its group shows that it may grow."""
    doubt: float = 0.0
    """The relative deviation of the level of a borrowed history."""
    least_factor: float = 0.0
    """Where the profile is lower, a zero says nothing of the usual level."""
    has_season: bool = False
    """Whether its group has said what its season is, if only that there is none."""

    def logs(self, periods: Periods, has_seasons: bool = True) -> Values:
        middles, slots = periods + 0.5, len(self.season)
        found = np.interp(
            (middles - self.launch) / self.year, (np.arange(len(self.ramp)) + 0.5) / len(self.ramp), self.ramp
        )
        if has_seasons and self.has_season:
            places = (middles + self.offset) / self.year % 1 * slots
            found += np.interp(
                places, np.arange(-1, slots + 1) + 0.5, self.season.take(range(-1, slots + 1), mode="wrap")
            )
        return found

    def removed_from(self, target: Values) -> Values:
        factors = np.exp(self.logs(np.arange(len(target))))
        is_idle = (target == 0) & (factors < self.least_factor) & (np.abs(target) > 0).any()
        return np.where(is_idle, np.nan, target / factors)

    def ahead(self, length: int, horizon: int, has_seasons: bool) -> Float[np.ndarray, "2 horizon"]:
        """The factor, and the deviation of its logarithm. That grows with the way from the history's last period."""
        logs = self.logs(np.arange(length - 1, length + horizon), has_seasons)
        return np.stack([np.exp(logs[1:]), self.spread * np.abs(logs[1:] - logs[0]).clip(max=1)])


@dataclass(frozen=True)
class AllProfiles:
    """The `Profile` of each series that has one, as few arrays."""

    owners: Int[np.ndarray, " profiles"]
    seasons: Float[np.ndarray, "profiles slots"]
    ramps: Float[np.ndarray, "profiles slots"]
    constants: Float[np.ndarray, "profiles 8"]
    """The other fields."""

    @classmethod
    def of(cls, by_series: Collection[Profile | None]) -> "AllProfiles | None":
        present = {index: profile for index, profile in enumerate(by_series) if profile}
        if not present:
            return None
        seasons, ramps, *constants = zip(*(vars(profile).values() for profile in present.values()), strict=True)
        return cls(np.array(list(present)), _stacked(seasons), _stacked(ramps), np.transpose(constants))

    def __getitem__(self, index: int) -> Profile | None:
        row = self.owners.searchsorted(index)
        if row == len(self.owners) or self.owners[row] != index:
            return None
        *numbers, has_season = self.constants[row].tolist()
        return replace(Profile(self.seasons[row], self.ramps[row], *numbers), has_season=bool(has_season))


def _stacked(rows: Collection[np.ndarray]) -> Float[np.ndarray, "profiles slots"]:
    """A single zero stands for a row of them."""
    width = max(map(len, rows))
    return np.stack([np.broadcast_to(row, width) for row in rows])
