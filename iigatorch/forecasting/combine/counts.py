"""The quantiles of a history with many zeros, whose variance is taken to grow in proportion to its mean."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.rules import RangeRules

ByStep = Float[np.ndarray, "series horizon"]
_LATEST_SALES = 6


def count_quantiles(
    histories: Float[np.ndarray, "series periods"],
    mean: ByStep,
    deviation: ByStep,
    probabilities: Float[np.ndarray, " wanted"],
    rules: RangeRules,
    least_share: float,
) -> Float[np.ndarray, "series horizon wanted"]:
    """Whole numbers follow a negative binomial. Amounts are zero, or else a gamma like the history's sales.

    A few sales say little of their rate, or of their season. So the mean is at least that share of the usual rate.
    """
    from scipy import stats

    found = np.zeros((*mean.shape, len(probabilities)))
    mean = np.maximum(mean, least_share * _usual_rates(histories)[:, None]).clip(min=1e-12)
    are_amounts = (np.floor(histories) < histories).any(axis=1)
    if (rows := (histories > 0).any(axis=1) & ~are_amounts).any():
        size = np.maximum(mean[rows].mean(axis=1), rules.least_size * np.nanmean(histories[rows], axis=1))
        dispersion = np.maximum(deviation[rows] ** 2 / size[:, None], 1 + 1e-6)[..., None]
        found[rows] = stats.nbinom.ppf(probabilities, mean[rows, :, None] / (dispersion - 1), 1 / dispersion).clip(
            min=0
        )
    for row in np.flatnonzero(are_amounts):
        sales = histories[row, histories[row] > 0]
        chance = np.minimum(mean[row, :, None] / sales.mean(), 1.0)
        shape = (len(sales) + 1) / (len(sales) * sales.var() / sales.mean() ** 2 + rules.sale_deviation**2)
        among_sales = np.maximum(1 - (1 - probabilities) / chance, 0)
        found[row] = stats.gamma.ppf(among_sales, shape, scale=mean[row, :, None] / chance / shape)
    return found


def _usual_rates(histories: Float[np.ndarray, "series periods"]) -> Float[np.ndarray, " series"]:
    """The share of periods with a sale, times the mean of the latest sales."""
    is_sale = histories > 0
    is_latest = is_sale & (is_sale[:, ::-1].cumsum(axis=1)[:, ::-1] <= _LATEST_SALES)
    sizes = histories.sum(axis=1, where=is_latest) / is_latest.sum(axis=1).clip(min=1)
    return sizes * is_sale.sum(axis=1) / np.isfinite(histories).sum(axis=1).clip(min=1)
