"""A forecast by the residual alone, which needs no training.

With K = L·Lᵀ split into past (p) and future (f) periods, and e = L⁻¹·y the past innovations, the mean is L_fp·e and the
covariance is σ²·L_ff·L_ffᵀ, at the likeliest σ².
"""

import torch
from torch import Tensor

from iigatorch.forecasting.models.forecasts import Forecasts, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.selection import LogWeights, select
from iigatorch.forecasting.models.scales import LEAST_VARIANCE, Scales


def residual_forecast(
    histories: Histories, prior: Prior, members: int, horizon: int, query: Query, log_weights: LogWeights | None = None
) -> Forecasts:
    """`log_weights` replace the prior's own. The scales' season is 1, since only a network would read its waves."""
    selection = select(Scales(histories.alone(0), 1), prior, members, log_weights)
    histories = histories.alone(horizon)
    scales, future = Scales(histories, 1), histories.future(horizon)

    def by_member(by_history: Tensor) -> Tensor:
        return by_history.repeat_interleave(members, dim=0)

    kernels = {name: values.flatten() for name, values in selection.kernels.items()}
    leap_weeks = None if histories.leap_weeks is None else by_member(histories.leap_weeks)
    distinct, index = prior.process.factor(kernels, by_member(histories.past & ~histories.known), leap_weeks)
    factor = distinct[index].unflatten(0, (len(histories), members))
    target, centre, spread = (
        part.repeat_interleave(members // 2, dim=1) for part in (scales.target, *scales.target_moments)
    )
    informative, is_past = histories.informative[:, None], histories.past[:, None]
    innovations = torch.linalg.solve_triangular(factor, target[..., None], upper=False)[..., 0] * is_past
    noise_variance = (innovations * informative).square().sum(2, True) / informative.sum(2, True)

    future_rows = factor.take_along_dim(future[:, None, :, None], dim=2)
    mean = (future_rows @ innovations[..., None])[..., 0]
    if not query.has_seasons:
        seasons = prior.process.seasons(kernels, factor.flatten(0, 1), innovations.flatten(0, 1)[..., None], leap_weeks)
        mean = mean - seasons.view_as(target).take_along_dim(future[:, None], dim=2)
    loadings = future_rows * ~is_past[:, None] * noise_variance.clamp(min=LEAST_VARIANCE).sqrt()[..., None]
    covariance = loadings @ loadings.mT if query.is_joint else None
    is_log = histories.allows_logs[:, None] & (torch.arange(members, device=mean.device) >= members // 2)
    weight, variance = selection.mixture_weight[..., None], loadings.square().sum(dim=3)
    return Forecasts(mean, variance, weight, is_log[..., None], covariance).rescaled(spread, centre)
