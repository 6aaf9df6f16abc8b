"""The training rows that a model keeps, so that a proposed point can be set beside what was really tried."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.features.affine import Matrix

_MOST_ROWS = 500
# Of a column's variance. It bounds how far a point can be along a direction in which the rows do not vary at all.
_RIDGE = 1e-3


@dataclass(frozen=True)
class Observed:
    inputs: Matrix
    """As encoded."""
    targets: Matrix
    is_discounted: Bool[np.ndarray, " rows"]
    error: Float[np.ndarray, " targets"]
    """The RMSE on held-out rows, or without any on the training rows."""

    @classmethod
    def of(
        cls, inputs: Matrix, targets: Matrix, error: np.ndarray, is_discounted: np.ndarray | None = None
    ) -> "Observed":
        """Of a large table an even sample, with each target's highest and lowest row."""
        even = np.linspace(0, len(inputs) - 1, min(len(inputs), _MOST_ROWS)).round().astype(int)
        kept = np.unique([*even, *targets.argmin(axis=0), *targets.argmax(axis=0)])
        return cls(
            inputs[kept],
            targets[kept],
            np.zeros(len(kept), bool) if is_discounted is None else is_discounted[kept],
            error,
        )

    def remoteness(self, points: Matrix) -> Float[np.ndarray, " points"]:
        """The distance to the nearest row, over the distance that nine in ten rows have at most to their neighbour."""
        return self.distances(points, self.inputs).min(axis=1) / self._usual_gap

    def distances(self, points: Matrix, others: Matrix) -> Float[np.ndarray, "points others"]:
        """Mahalanobis's, so that a break with columns that move together counts as far."""
        from scipy.spatial.distance import cdist

        return cdist(points @ self._whitening, others @ self._whitening)

    @cached_property
    def _whitening(self) -> Matrix:
        spread = np.where(np.ptp(self.inputs, axis=0) > 0, self.inputs.std(axis=0), 1.0)
        standard = (self.inputs - self.inputs.mean(axis=0)) / spread
        sizes, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        return axes / np.sqrt(sizes + _RIDGE) / spread[:, None]

    @cached_property
    def _usual_gap(self) -> float:
        gaps = self.distances(distinct := np.unique(self.inputs, axis=0), distinct)
        return float(np.quantile(np.sort(gaps, axis=1)[:, 1], 0.9)) if len(distinct) > 1 else 1.0
