"""How much each driver moves the target."""

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.posterior import Posterior

# The response is taken over this share of a typical change and scaled up. A whole deviation could take a positive
# driver below zero.
_STEP = 0.1


def driver_effects(posterior: Posterior) -> Float[Tensor, "histories drivers 3"]:
    """A typical change of each driver, its effect, and the effect's deviation.

    The effect is the mean change of the target over its history when that driver is lastingly higher by one
    standard deviation, or by 1 for an indicator. With wₘ the mixture weights, and eₘ and vₘ each member's effect
    and its variance, it is e = Σ wₘ·eₘ with variance Σ wₘ·(vₘ + (eₘ − e)²).
    """
    histories, mixture_weight = posterior.histories, posterior.members.mixture_weight
    values, typical = histories.drivers, histories.typical_change
    # dy = y·d(log y), so a log member's response is weighted by the target.
    known = histories.known[:, None].to(values.dtype)
    weight = torch.where(posterior.is_log, histories.target[:, None], known).nan_to_num(0.0) / known.sum(2, True)
    found = values.new_empty(len(histories), values.shape[2], 3)
    for index, only in enumerate(torch.eye(values.shape[2], dtype=values.dtype, device=values.device)):
        change = (_STEP * typical * only).expand_as(values)
        by_member = (posterior.response(change) * weight).sum(dim=2) / _STEP
        effect = (by_member * mixture_weight).sum(dim=1)
        variance = posterior.response_variance(change, weight) / _STEP**2 + (by_member - effect[:, None]).square()
        found[:, index] = torch.stack([typical[:, 0, index], effect, (variance * mixture_weight).sum(dim=1).sqrt()], 1)
    return found
