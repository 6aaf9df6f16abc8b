"""A forecast by the residual alone, which needs no training.

With K = L·Lᵀ split into past (p) and future (f) periods, and e = L⁻¹·y the past innovations, the mean is L_fp·e and the
covariance is σ²·(K_ff − L_fp·L_fpᵀ), at the likeliest σ².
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
    histories = histories.alone(0)
    scales = Scales(histories, 1)
    selection = select(scales, prior, members, log_weights)

    def by_member(by_history: Tensor) -> Tensor:
        return by_history.repeat_interleave(members, dim=0)

    def by_history(by_member: Tensor) -> Tensor:
        return by_member.unflatten(0, (len(histories), members))

    def from_scales(by_scale: Tensor) -> Tensor:
        return by_scale.repeat_interleave(members // 2, dim=1)

    kernels = {name: values.flatten() for name, values in selection.kernels.items()}
    leap_weeks = None if histories.leap_weeks is None else by_member(histories.leap_weeks)
    factored = prior.process.given(kernels, by_member(histories.past & ~histories.known), leap_weeks)
    innovations = factored.innovations(from_scales(scales.target).flatten(0, 1)) * by_member(histories.past)
    informative = by_member(histories.informative)
    noise_variance = (innovations * informative).square().sum(1, True) / informative.sum(1, True)
    noise_variance = noise_variance.clamp(min=LEAST_VARIANCE)

    future = by_member(histories.future(horizon))
    loadings, variance, covariance = factored.conditional(future, query.is_joint)
    mean = (loadings @ innovations[..., None])[..., 0]
    if not query.has_seasons:
        mean = mean - factored.seasons(innovations, future)
    is_log = histories.allows_logs[:, None] & (torch.arange(members, device=mean.device) >= members // 2)
    standardised = Forecasts(
        by_history(mean),
        by_history(variance * noise_variance),
        selection.mixture_weight[..., None],
        is_log[..., None],
        None if covariance is None else by_history(covariance * noise_variance[..., None]),
    )
    return standardised.rescaled(from_scales(scales.scaling.spread), from_scales(scales.scaling.centre))
