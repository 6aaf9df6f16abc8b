"""Keeping growth in logs within what a history has shown. Three rising values would otherwise compound for ever.

A member in logs forecasts at most k times the history's highest value. Steady growth raises that limit by the smaller
of the two factors between the means of the history's thirds.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.models.forecasts import Forecasts
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.rules import RangeRules


class Limited(NamedTuple):
    forecasts: Forecasts
    was_beyond: Bool[Tensor, "histories horizon"]
    """Where the members together would have passed the limit."""


def within_growth(
    forecasts: Forecasts,
    histories: Histories,
    rules: RangeRules,
    is_explained: Bool[Tensor, "histories horizon"] | None = None,
) -> Limited:
    """There is no limit where `is_explained`."""
    limit = torch.full_like(forecasts.mean[:, 0], torch.inf)
    if rules.most_growth is not None:
        highest = histories.target.nan_to_num(0.0).amax(dim=1, keepdim=True)
        limit.copy_(rules.most_growth * highest * _steady_growth(histories, rules.new_product_periods))
    if is_explained is not None:
        limit.masked_fill_(is_explained, torch.inf)
    excess = torch.where(forecasts.is_log, forecasts.mean - limit[:, None].log(), -torch.inf)
    # In units of the limit.
    in_logs = torch.where(forecasts.weight > 0, forecasts.weight * excess.exp(), 0.0).sum(dim=1)
    return Limited(replace(forecasts, mean=forecasts.mean - excess.clamp(min=0)), in_logs > 1)


def _steady_growth(histories: Histories, fewest: int) -> Float[Tensor, "histories 1"]:
    count = histories.known.sum(dim=1, keepdim=True)
    third = 3 * (histories.known.cumsum(dim=1) - 1) // count
    means = [histories.target.where(third == place, torch.nan).nanmean(dim=1, keepdim=True) for place in range(3)]
    growth = torch.minimum(means[1] / means[0], means[2] / means[1])
    return torch.where((count >= fewest) & (growth > 1), growth, 1.0)
