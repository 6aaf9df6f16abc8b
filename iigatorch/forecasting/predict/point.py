"""The one number that stands for a forecast's distribution: its mean, its median, or what suits the history."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.predict.ranges import count_quantiles, limited
from iigatorch.forecasting.rules import RangeRules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.zeros import are_counts

Points = Float[np.ndarray, "series horizon"]


@dataclass(frozen=True)
class PointRule:
    series: Sequence[Series]
    settings: ForecastSettings
    rules: RangeRules

    @cached_property
    def are_counts(self) -> Bool[np.ndarray, " series"]:
        share = self.rules.count_share
        return np.array([share is not None and are_counts(one.target, share) for one in self.series])

    @cached_property
    def are_whole(self) -> Bool[np.ndarray, " series"]:
        return np.array([not (one.target % 1 > 0).any() for one in self.series])

    @property
    def are_means(self) -> Bool[np.ndarray, " series"]:
        return (
            self.are_counts
            if self.settings.point == "auto"
            else np.full(len(self.series), self.settings.point == "mean")
        )

    @property
    def are_rounded(self) -> Bool[np.ndarray, " series"]:
        """The median of whole numbers is one."""
        return self.are_whole if self.settings.point == "median" else np.zeros(len(self.series), dtype=bool)

    def of(self, mixture: Mixture) -> Points:
        """A history of counts has no logs, so the mixture's own point is its mean."""
        found = (mixture.mean if self.settings.point == "mean" else mixture.point).cpu().numpy().copy()
        if self.settings.point == "median" and self.are_counts.any():
            deviations = mixture.half_widths(1.0)[1].cpu().numpy()
            for row in np.flatnonzero(self.are_counts).tolist():
                found[row] = count_quantiles(
                    self.series[row].target, found[row], deviations[row], np.array([0.5]), self.rules
                )
        return found


def finished(points: np.ndarray, are_rounded: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return limited(np.where(are_rounded, points.round(), points), limits)
