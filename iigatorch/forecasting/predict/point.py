"""The one number that stands for a forecast's distribution: its mean, its median, or what suits the history."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series, Values
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.predict.ranges import count_quantiles, limited
from iigatorch.forecasting.predict.shifts import Restorer
from iigatorch.forecasting.rules import RangeRules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.zeros import are_counts

Points = Float[np.ndarray, "series horizon"]


@dataclass(frozen=True)
class PointRule:
    series: Sequence[Series]
    settings: ForecastSettings
    rules: RangeRules
    are_skewed: Bool[np.ndarray, " series"] | bool = False

    @cached_property
    def are_counts(self) -> Bool[np.ndarray, " series"]:
        share = self.rules.count_share
        return np.array([share is not None and are_counts(one.target, share) for one in self.series])

    @cached_property
    def are_whole(self) -> Bool[np.ndarray, " series"]:
        return np.array([not (one.recorded % 1 > 0).any() for one in self.series])

    @property
    def are_means(self) -> Bool[np.ndarray, " series"]:
        if self.settings.point == "auto":
            return self.are_counts | self.are_skewed
        return np.full(len(self.series), self.settings.point == "mean")

    @property
    def are_rounded(self) -> Bool[np.ndarray, " series"]:
        """The median of whole numbers is one."""
        return self.are_whole if self.settings.point == "median" else np.zeros(len(self.series), dtype=bool)

    def of(self, mixture: Mixture) -> Points:
        found = np.where(self.are_means[:, None], mixture.mean.cpu().numpy(), mixture.point.cpu().numpy())
        if self.settings.point == "median" and self.are_counts.any():
            deviations = mixture.half_widths(1.0)[1].cpu().numpy()
            for row in np.flatnonzero(self.are_counts).tolist():
                found[row] = count_quantiles(self.counts(row), found[row], deviations[row], np.array([0.5]), self.rules)
        return found

    def counts(self, row: int) -> Values:
        """Undoing a shift leaves fractions in a history of whole numbers."""
        return self.series[row].target.round() if self.are_whole[row] else self.series[row].target

    @cached_property
    def restorer(self) -> Restorer:
        return Restorer(self.series, self.rules.shift_sharpness)


def finished(points: np.ndarray, are_rounded: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return limited(np.where(are_rounded, points.round(), points), limits)
