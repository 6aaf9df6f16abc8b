"""Blending the pooled network into the per-series model's forecast, quantile by quantile.

With m and s the per-series model's median and deviation, the network's quantiles q and median n are first drawn in,

    q ← q − n + m + k·s·tanh((n − m)/(k·s))

The network knows little of one series' own promotions. Where it is far from a model that does, it is
usually wrong, so it may move the forecast by at most k deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.models.base import Context
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.forecasting.predict.outlook import Outlook
from iigatorch.forecasting.predict.point import PointRule, Points


@dataclass(frozen=True)
class SecondOpinion:
    """What the pooled network says of a batch of series."""

    probabilities: Sequence[float]
    quantiles: Float[np.ndarray, "series horizon probabilities"]
    medians: Points
    means: Points
    say: Points
    """The share of its weight that it has, from 0 to 1."""

    @classmethod
    def of(
        cls, network: PooledNetwork, context: Context, series: Sequence[Series], outlook: Outlook
    ) -> "SecondOpinion":
        """It has no say on drivers far from their past, and less and less beyond the steps that it was trained for."""
        mixture, probabilities = outlook.mixture, network.network.probabilities
        quantiles, mean = network.forecast(context, series, outlook.bounded.cpu().numpy())
        if mixture.lifted:
            factor, offset = mixture.lifted[1][:2].cpu().numpy()
            quantiles, mean = factor[..., None] * quantiles + offset[..., None], factor * mean + offset
        median, floor = quantiles[..., probabilities.index(0.5)], mixture.floor.cpu().numpy()
        shift = np.zeros_like(median)
        if (reach := context.rules.pool.network_reach) is not None:
            own, limit = mixture.point.cpu().numpy(), reach * mixture.half_widths(1.0).mean(dim=0).cpu().numpy()
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                shift = own + limit * np.tanh((median - own) / limit) - median
        median, mean = (np.maximum(points + shift, floor) for points in (median, mean))
        fading = np.minimum(1, network.layout.most_steps / np.arange(1, median.shape[1] + 1))
        say = fading * (np.isfinite(median) & ~outlook.is_novel.any(dim=2).cpu().numpy())
        quantiles = np.maximum(quantiles + shift[..., None], floor[..., None])
        return cls(probabilities, np.nan_to_num(quantiles), np.nan_to_num(median), np.nan_to_num(mean), say)

    def only(self, is_heard: Bool[np.ndarray, " series"]) -> "SecondOpinion":
        return replace(self, say=self.say * is_heard[:, None])

    def points(self, rule: PointRule) -> Points:
        return np.where(rule.are_means[:, None], self.means, self.medians)

    def correction(self, rule: PointRule, own: Points) -> Points:
        """What its full weight would add."""
        return self.say * (self.points(rule) - own)

    def at(
        self, probabilities: Float[np.ndarray, "*wanted"], freedom: float
    ) -> Float[np.ndarray, "series horizon *wanted"]:
        """Along straight lines in the scores of Student's t, also past the outermost quantiles."""
        from scipy.special import stdtrit

        known, wanted = stdtrit(freedom, self.probabilities), stdtrit(freedom, probabilities)
        left = (np.searchsorted(known, wanted) - 1).clip(0, len(known) - 2)
        share = (wanted - known[left]) / (known[left + 1] - known[left])
        return self.quantiles[..., left] * (1 - share) + self.quantiles[..., left + 1] * share
