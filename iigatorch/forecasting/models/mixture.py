"""From members' forecasts to one forecast with bounds."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.models.covariances import correlation, lasting
from iigatorch.forecasting.models.forecasts import Ahead, Forecasts
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.rules import RangeRules

# exp and log stay finite in float64 within these.
_LARGEST_LOG, _SMALLEST = 300.0, 1e-300


@dataclass(frozen=True)
class Mixture:
    point: Float[Tensor, "histories horizon"]
    """The weighted mean of the members' medians."""
    mean: Float[Tensor, "histories horizon"]
    deviation: Ahead
    """Each member's, round the common forecast and on its own scale."""
    weight: Float[Tensor, "histories members #horizon"]
    is_log: Bool[Tensor, "histories members 1"]
    floor: Float[Tensor, "histories 1"]
    is_seasonal: bool
    widest_log_range: float
    correlation: Float[Tensor, "histories horizon horizon"] | None
    """Of the errors across the horizon, if it was asked for: the weighted mean of the members' own."""
    lifted: tuple["Mixture", Tensor] | None = None
    """If calendar effects have moved the point and the mean: the usual mixture, and what `with_lifts` got."""

    @classmethod
    def of(cls, forecasts: Forecasts, histories: Histories, is_seasonal: bool, rules: RangeRules) -> "Mixture":
        """The forecast is the weighted mean of the members' medians. A member's distance from it adds to its
        variance, so members that disagree widen the range."""
        mean, is_log = forecasts.mean, forecasts.is_log
        floor = torch.where(histories.never_negative, 0.0, -math.inf).to(mean.dtype)[:, None]
        medians = torch.where(is_log, mean.clamp(max=_LARGEST_LOG).exp(), mean).maximum(floor[:, None])
        point = (medians * forecasts.weight).sum(dim=1)
        skewing = forecasts.variance.cummin(dim=2).values if rules.means_count_only_noise else forecasts.variance
        log_means = (mean + skewing.clamp(max=rules.widest_log_range) / 2).clamp(max=_LARGEST_LOG)
        expected = (torch.where(is_log, log_means.exp(), medians) * forecasts.weight).sum(dim=1)
        disagreement = mean - torch.where(is_log, point[:, None].clamp(min=_SMALLEST).log(), point[:, None])
        deviation = (forecasts.variance + disagreement.square()).sqrt()
        joint = None
        if forecasts.covariance is not None:
            by_member = correlation(forecasts.covariance + disagreement[..., None] * disagreement[..., None, :])
            joint = (by_member * lasting(forecasts.weight)).sum(dim=1)
        return cls(
            point, expected, deviation, forecasts.weight, is_log, floor, is_seasonal, rules.widest_log_range, joint
        )

    def with_lifts(self, lifts: Float[Tensor, "4 histories horizon"]) -> "Mixture":
        """A factor, an offset, and the deviations of the factor's logarithm and of the offset."""
        point, mean = (lifts[0] * usual + lifts[1] for usual in (self.point, self.mean))
        return replace(self, point=point, mean=mean, lifted=(self, lifts))

    def half_widths(
        self, deviations: Float[Tensor, "histories horizon"] | float
    ) -> Float[Tensor, "2 histories horizon"]:
        """How far below and above the forecast the bounds lie: the weighted mean of the members' own."""
        if self.lifted:
            usual, (factor, _, of_factor, of_offset) = self.lifted
            return (factor * usual.half_widths(deviations)).hypot(deviations * (of_factor * self.point + of_offset))
        multiple = deviations[:, None] if isinstance(deviations, Tensor) else deviations
        width = (self.deviation * multiple).cummax(dim=2).values
        ratio, point = width.clamp(max=self.widest_log_range), self.point[:, None]
        sides = [torch.where(self.is_log, point * side * (side * ratio).expm1(), width) for side in (-1, 1)]
        half_widths = (torch.stack(sides) * self.weight).sum(dim=2)
        # A range in proportion to the forecast may narrow in a low season, but not otherwise.
        return half_widths if self.is_seasonal else half_widths.cummax(dim=2).values

    def bounds(self, deviations: Float[Tensor, "histories horizon"]) -> Float[Tensor, "2 histories horizon"]:
        below, above = self.half_widths(deviations)
        return torch.stack([(self.point - below).maximum(self.floor), self.point + above])
