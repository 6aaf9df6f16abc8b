"""What a series takes from its siblings, as it is used and as it is stored."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float, Int

from iigatorch.core.logs import log_with_knee


def transformed(drivers: Float[np.ndarray, "*rows drivers"], knees: Float[np.ndarray, " drivers"]) -> np.ndarray:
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
class Shared:
    """log y = index_effect + coefficients·drivers + a residual of the series' own."""

    pool: Pool
    index_effect: Float[np.ndarray, " periods"]
    coefficients: Float[np.ndarray, " drivers_and_index"]
    variances: Float[np.ndarray, " drivers_and_index"]
    """Of the coefficients. The last is the series' loading on the index."""
    weight: float
    """The share of the forecast that comes from this."""


@dataclass(frozen=True)
class Pooling:
    """Every series' `Shared`, as few arrays."""

    pools: tuple[Pool, ...]
    pool_of: Int[np.ndarray, " series"]
    """−1 for a series that shares nothing."""
    index_effects: Float[np.ndarray, " rows"]
    """Beside the panel's values."""
    coefficients: Float[np.ndarray, "series drivers_and_index"]
    variances: Float[np.ndarray, "series drivers_and_index"]
    weights: Float[np.ndarray, " series"]

    @classmethod
    def of(cls, shares: list[Shared | None], extents: Int[np.ndarray, "series 3"]) -> "Pooling | None":
        present = {index: share for index, share in enumerate(shares) if share}
        if not present:
            return None
        places = {pool: place for place, pool in enumerate(dict.fromkeys(share.pool for share in present.values()))}
        coefficients, variances = np.zeros((2, len(shares), len(next(iter(present.values())).coefficients)))
        found = cls(
            tuple(places),
            np.full(len(shares), -1),
            np.zeros(extents[-1, 2]),
            coefficients,
            variances,
            np.zeros(len(shares)),
        )
        for index, share in present.items():
            found.pool_of[index], found.weights[index] = places[share.pool], share.weight
            found.coefficients[index], found.variances[index] = share.coefficients, share.variances
            found.index_effects[slice(*extents[index, :2])] = share.index_effect
        return found

    def until(self, ordinal: float, step: float) -> "Pooling":
        """With each index unknown from that period on."""

        def cut(pool: Pool) -> Pool:
            is_kept = np.arange(len(pool.index)) < max(1, round((ordinal - pool.start) / step))
            return replace(pool, index=np.where(is_kept, pool.index, np.nan))

        return replace(self, pools=tuple(map(cut, self.pools)))

    def shared(self, index: int, rows: slice) -> Shared | None:
        if self.pool_of[index] < 0:
            return None
        pool, own = self.pools[self.pool_of[index]], (self.coefficients[index], self.variances[index])
        return Shared(pool, self.index_effects[rows], *own, float(self.weights[index]))
