"""The fitted members of a batch of ensembles."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import Parameters


@dataclass(frozen=True)
class Members:
    """The first half of each history's members work on the plain scale, and the second half on logs."""

    kernels: Parameters
    """Each is [histories, members]."""
    mixture_weight: Float[Tensor, "histories members"]
    trainable: Float[Tensor, "histories members weights"]
    """1 for the weights that the member's network has."""
    weights: Float[Tensor, "histories members weights"]
    decay: Float[Tensor, "histories members weights"]
    """The prior precision of each weight, in units of 1/σ²."""
    noise_variance: Float[Tensor, "histories members"]
    """σ²"""
