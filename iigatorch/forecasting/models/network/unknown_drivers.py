"""What the errors of forecast drivers add to the target's."""

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.forecasts import Ahead, FutureDrivers
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.posterior import Posterior


def variance_from_drivers(posterior: Posterior, deviation: FutureDrivers, shrinkage: float) -> Ahead:
    """Σₖ response(deviation·Cₖ)², over the columns Cₖ of the Cholesky factor of the drivers' correlation.

    That is exact for a linear network.
    """
    histories = posterior.histories
    future = histories.future(deviation.shape[1])
    correlation = _correlation_of_changes(histories, shrinkage)
    variance = deviation.new_zeros(*posterior.members.mixture_weight.shape, deviation.shape[1])
    for direction in torch.linalg.cholesky(correlation).unbind(dim=2):
        change = torch.zeros_like(histories.drivers)
        change.scatter_(1, future[..., None].expand_as(deviation), deviation * direction[:, None])
        variance += posterior.response(change).take_along_dim(future[:, None], dim=2).square()
    return variance


def _correlation_of_changes(histories: Histories, shrinkage: float) -> Float[Tensor, "histories drivers drivers"]:
    """The drivers' errors are taken to move together as their past changes did."""
    is_past = histories.past[:, 1:, None]
    changes = histories.drivers.diff(dim=1) * is_past
    centred = (changes - changes.sum(dim=1, keepdim=True) / is_past.sum(dim=1, keepdim=True)) * is_past
    unit = torch.nn.functional.normalize(centred, dim=1, eps=torch.finfo(centred.dtype).tiny)
    return torch.lerp(unit.mT @ unit, torch.eye(unit.shape[2], dtype=unit.dtype, device=unit.device), shrinkage)
