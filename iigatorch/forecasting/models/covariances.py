"""How errors hang together across the horizon, where only their variances are known."""

import torch
from jaxtyping import Float
from torch import Tensor

ByStep = Float[Tensor, "*runs horizon"]
Covariance = Float[Tensor, "*runs horizon horizon"]


def lasting(variance: ByStep) -> Covariance:
    """One error that acts on every period, such as that of a coefficient."""
    deviation = variance.sqrt()
    return deviation[..., None] * deviation[..., None, :]


def accumulating(variance: ByStep) -> Covariance:
    """The errors of a forecast, eₕ = Σₖ ψₖ·εₕ₋ₖ, whose weights follow from the variance's growth: ψₕ² = vₕ − vₕ₋₁.

    A constant variance gives independent errors, and one in proportion to h those of a random walk.
    """
    growth = variance.cummax(dim=-1).values.diff(dim=-1, prepend=torch.zeros_like(variance[..., :1]))
    return correlation(of_impulse_response(growth.sqrt())) * lasting(variance)


def of_impulse_response(response: ByStep) -> Covariance:
    """Of eₕ = Σₖ₌₀ʰ responseₖ·εₕ₋ₖ, for independent ε of unit variance."""
    steps = torch.arange(response.shape[-1], device=response.device)
    factor = response[..., (steps[:, None] - steps).abs()].tril()
    return factor @ factor.mT


def correlation(covariance: Covariance) -> Covariance:
    """A period without variance is correlated with nothing, not even itself."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    inverse = torch.where(variance > 0, variance.rsqrt(), 0.0)
    return covariance * inverse[..., None] * inverse[..., None, :]
