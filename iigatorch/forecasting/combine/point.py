"""The one number that stands for a forecast's distribution: its mean, its median, or what suits the history."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.combine.counts import count_quantiles
from iigatorch.forecasting.combine.ranges import limited
from iigatorch.forecasting.combine.shifts import Restorer
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.rules import RangeRules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.zeros import are_counts

Points = Float[np.ndarray, "series horizon"]


@dataclass(frozen=True)
class PointRule:
    windows: Windows
    settings: ForecastSettings
    rules: RangeRules
    are_skewed: Bool[np.ndarray, " series"]

    @cached_property
    def are_counts(self) -> Bool[np.ndarray, " series"]:
        share = self.rules.count_share
        return np.zeros(len(self.windows), dtype=bool) if share is None else are_counts(self.windows.target, share)

    @cached_property
    def are_whole(self) -> Bool[np.ndarray, " series"]:
        return ~(np.floor(self.windows.recorded) < self.windows.recorded).any(axis=1)

    @property
    def are_means(self) -> Bool[np.ndarray, " series"]:
        if self.settings.point == "auto":
            return self.are_counts | self.are_skewed
        return np.full(len(self.windows), self.settings.point == "mean")

    @property
    def are_rounded(self) -> Bool[np.ndarray, " series"]:
        """The median of whole numbers is one."""
        return self.are_whole if self.settings.point == "median" else np.zeros(len(self.windows), dtype=bool)

    def of(self, mixture: Mixture) -> Points:
        found = np.where(self.are_means[:, None], mixture.mean.cpu().numpy(), mixture.point.cpu().numpy())
        if self.settings.point == "median" and self.are_counts.any():
            found[self.are_counts] = self.count_quantiles(mixture, np.array([0.5]))[..., 0]
        return found

    def count_quantiles(
        self, mixture: Mixture, probabilities: Float[np.ndarray, " wanted"]
    ) -> Float[np.ndarray, "counts horizon wanted"]:
        """Of the histories that are counts."""
        rows = self.are_counts
        target = self.windows.target[rows]
        # Undoing a shift leaves fractions in a history of whole numbers.
        histories = np.where(self.are_whole[rows, None], target.round(), target)
        means = mixture.point.cpu().numpy()[rows]
        deviations = mixture.half_widths(1.0)[1].cpu().numpy()[rows]
        # Days and hours are many, so a weekday that has never had a sale may well be a certain zero.
        least_share = 0.0 if self.windows.calendar.periods_per_week else self.rules.least_rate
        return count_quantiles(histories, means, deviations, probabilities, self.rules, least_share)

    @cached_property
    def restorer(self) -> Restorer:
        return Restorer(self.windows, self.rules.shift_sharpness)


def finished(points: np.ndarray, are_rounded: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return limited(np.where(are_rounded, points.round(), points), limits)
