"""What a series takes from its siblings, as it is used and as it is stored."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float, Int

from iigatorch.core.logs import log_with_knee


def transformed(drivers: Float[np.ndarray, "*rows drivers"], knees: Float[np.ndarray, "... drivers"]) -> np.ndarray:
    """Drivers as the pooled regression takes them: in logs where they have a knee."""
    positive_knees = torch.from_numpy(np.where(knees > 0, knees, 1.0))
    logs = log_with_knee(torch.tensor(drivers, device="cpu"), positive_knees)
    return np.where(knees > 0, logs.numpy(), drivers)


@dataclass(frozen=True, eq=False)
class Pool:
    """What the panel knew at one time."""

    index: Float[np.ndarray, " periods"]
    """The series' common movement, net of their drivers. Its last value is 1."""
    start: float
    """The ordinal of the index's first period."""
    knees: Float[np.ndarray, " drivers"]
    """For a driver that counts in logs, where they go on as a line; otherwise 0."""
    prior: Float[np.ndarray, "rows columns"] | None
    """What the model learnt from the series."""


@dataclass(frozen=True)
class SiblingRegression:
    """log y = index_effect + coefficients·drivers + a residual of the series' own."""

    pool: Pool
    index_effect: Float[np.ndarray, " periods"]
    coefficients: Float[np.ndarray, " drivers_and_index"]
    variances: Float[np.ndarray, " drivers_and_index"]
    """Of the coefficients. The last is the series' loading on the index. The drivers' are 0 unless the model is from
    release 0.3.0 or before, which had no `Response`."""
    shortness: float
    """From 1 for no history to 0 for one of two seasons. This share of a forecast always comes from the siblings."""


@dataclass(frozen=True)
class Pooling:
    """Every series' `SiblingRegression`, as few arrays."""

    pools: tuple[Pool, ...]
    pool_of: Int[np.ndarray, " series"]
    """−1 for a series that takes nothing."""
    index_effects: Float[np.ndarray, " rows"]
    """Beside the panel's values."""
    coefficients: Float[np.ndarray, "series drivers_and_index"]
    variances: Float[np.ndarray, "series drivers_and_index"]
    shortness: Float[np.ndarray, " series"]

    @classmethod
    def of(cls, by_series: Collection[SiblingRegression | None], extents: np.ndarray) -> "Pooling | None":
        """`extents` are the panel's."""
        present = {index: regression for index, regression in enumerate(by_series) if regression}
        if not present:
            return None
        pools = tuple(dict.fromkeys(regression.pool for regression in present.values()))
        shape = len(by_series), len(pools[0].knees) + 1
        found = cls(
            pools,
            pool_of=np.full(len(by_series), -1),
            index_effects=np.zeros(extents[-1, 2]),
            coefficients=np.zeros(shape),
            variances=np.zeros(shape),
            shortness=np.zeros(len(by_series)),
        )
        for index, regression in present.items():
            found.pool_of[index] = pools.index(regression.pool)
            found.index_effects[slice(*extents[index, :2])] = regression.index_effect
            found.coefficients[index] = regression.coefficients
            found.variances[index] = regression.variances
            found.shortness[index] = regression.shortness
        return found

    def weights(self, earned: float) -> Float[np.ndarray, " series"]:
        """The siblings' share of each series' forecast, given the weight that they have in the table."""
        return (self.pool_of >= 0) * (self.shortness + (1 - self.shortness) * earned)

    def until(self, ordinal: float, step: float) -> "Pooling":
        """With each index unknown from that period on."""

        def cut(pool: Pool) -> Pool:
            is_kept = np.arange(len(pool.index)) < max(1, round((ordinal - pool.start) / step))
            return replace(pool, index=np.where(is_kept, pool.index, np.nan))

        return replace(self, pools=tuple(map(cut, self.pools)))

    def of_series(self, index: int, rows: slice) -> SiblingRegression | None:
        if self.pool_of[index] < 0:
            return None
        return SiblingRegression(
            self.pools[self.pool_of[index]],
            self.index_effects[rows],
            self.coefficients[index],
            self.variances[index],
            float(self.shortness[index]),
        )
