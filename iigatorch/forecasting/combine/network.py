"""The pooled network's forecast, as it is combined with the per-series model's.

With m and s the per-series model's median and deviation, the network's quantiles q and median n are first drawn in,

    q ← q − n + m + k·s·tanh((n − m)/(k·s))

In a catalogue, the network knows little of one series' own promotions. Where it is far from a model that does, it is
usually wrong, so it may move the forecast by at most k deviations. With a few series it has no limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.combine.point import Points
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.models.pooled.model import PooledNetwork, Quantiles


@dataclass(frozen=True)
class NetworkForecast:
    probabilities: Sequence[float]
    quantiles: Float[np.ndarray, "series horizon probabilities"]
    medians: Points
    means: Points
    say: Points
    """The share of its weight that it has, from 0 to 1."""

    @classmethod
    def of(
        cls,
        network: PooledNetwork,
        found: Quantiles,
        mixture: Mixture,
        is_silent: Bool[np.ndarray, "series horizon"],
    ) -> "NetworkForecast":
        """It has no say where it `is_silent`, and less and less beyond the steps that it was trained for."""
        probabilities = network.network.probabilities
        quantiles, mean = found
        if mixture.lifted:
            factor, offset = mixture.lifted[1][:2].cpu().numpy()
            quantiles = factor[..., None] * quantiles + offset[..., None]
            mean = factor * mean + offset
        median = quantiles[..., probabilities.index(0.5)]
        move = np.zeros_like(median)
        if network.reach is not None:
            own = mixture.point.cpu().numpy()
            limit = network.reach * mixture.half_widths(1.0).mean(dim=0).cpu().numpy()
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                move = own + limit * np.tanh((median - own) / limit) - median
        floor = mixture.floor.cpu().numpy()
        median = np.maximum(median + move, floor)
        mean = np.maximum(mean + move, floor)
        quantiles = np.maximum(quantiles + move[..., None], floor[..., None])
        fading = np.minimum(1, network.layout.most_steps / np.arange(1, median.shape[1] + 1))
        say = fading * (np.isfinite(median) & ~is_silent)
        return cls(probabilities, np.nan_to_num(quantiles), np.nan_to_num(median), np.nan_to_num(mean), say)

    def at(
        self, probabilities: Float[np.ndarray, "*wanted"], freedom: float
    ) -> Float[np.ndarray, "series horizon *wanted"]:
        """Along straight lines in the scores of Student's t, also past the outermost quantiles."""
        from scipy.special import stdtrit

        known, wanted = stdtrit(freedom, self.probabilities), stdtrit(freedom, probabilities)
        left = (np.searchsorted(known, wanted) - 1).clip(0, len(known) - 2)
        share = (wanted - known[left]) / (known[left + 1] - known[left])
        return self.quantiles[..., left] * (1 - share) + self.quantiles[..., left + 1] * share
