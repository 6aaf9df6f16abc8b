"""Keeping growth within what a history and its group have shown. Three rising values would otherwise compound for ever.

A member in logs forecasts at most k times the history's highest value. Steady growth raises that limit by the smaller
of the two factors between the means of the history's thirds. For a young item among established ones, all members stay
within its peers' level, and that counts as between k₀ and k times its highest value.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.forecasts import Forecasts
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.rules import Rules

# Holding back a member with less weight than this is nothing to warn of.
_NEGLIGIBLE = 1e-3


class Limited(NamedTuple):
    forecasts: Forecasts
    was_beyond: Bool[Tensor, "histories horizon"]
    """Where the members together would have passed the limit."""


def within_growth(
    forecasts: Forecasts,
    histories: Histories,
    windows: Windows,
    rules: Rules,
    is_explained: Bool[Tensor, "histories horizon"] | None = None,
) -> Limited:
    """There is no limit where `is_explained`."""
    limit, most = torch.full_like(forecasts.mean[:, 0], torch.inf), rules.ranges.most_growth
    peer_level = limit.new_tensor(windows.of_profiles("peer_level", torch.nan))
    if most is not None:
        highest = histories.target.nan_to_num(0.0).amax(dim=1, keepdim=True)
        if_young = peer_level.clamp(rules.ranges.least_growth * highest, most * highest)
        otherwise = most * highest * _steady_growth(histories, rules.ranges.new_product_periods)
        limit.copy_(torch.where(peer_level.isnan(), otherwise, if_young))
    if is_explained is not None:
        limit.masked_fill_(is_explained, torch.inf)
    limits = torch.where(forecasts.is_log, limit[:, None].log(), limit.where(peer_level >= 0, torch.inf)[:, None])
    # In units of the limit.
    medians = torch.where(forecasts.is_log, (forecasts.mean - limits).exp(), forecasts.mean / limits)
    together = torch.where(forecasts.weight > _NEGLIGIBLE, forecasts.weight * medians, 0.0).sum(dim=1)
    return Limited(replace(forecasts, mean=forecasts.mean.minimum(limits)), together > 1)


def thirds_of(histories: Histories) -> list[Float[Tensor, "histories 1"]]:
    """The mean of each third of the known values."""
    third = 3 * (histories.known.cumsum(dim=1) - 1) // histories.known.sum(dim=1, keepdim=True)
    return [histories.target.where(third == place, torch.nan).nanmean(dim=1, keepdim=True) for place in range(3)]


def _steady_growth(histories: Histories, fewest: int) -> Float[Tensor, "histories 1"]:
    early, middle, late = thirds_of(histories)
    growth = torch.minimum(middle / early, late / middle)
    return torch.where((histories.known.sum(dim=1, keepdim=True) >= fewest) & (growth > 1), growth, 1.0)
