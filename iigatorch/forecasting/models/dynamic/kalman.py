"""The Kalman filter of the dynamic regression, made robust to heavy tails.

For each period, with z its columns, x the state's mean and P its covariance:

    g = P·z        s = zᵀg + noise        e = y − zᵀx
    w = min(1, (ν + 1)/(ν + e²/s))
    x ← T·(x + w·g·e/s)        P ← T·(P − w·g·gᵀ/s)·Tᵀ + disturbance

w is the weight that Student's t with ν degrees of freedom gives an error, and the likelihood is that distribution's.
As ν grows, this becomes the ordinary filter. A period without a value has w = 0.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.kernels import falling_back, kernel_for
from iigatorch.forecasting.models.dynamic.terms import System


class DesignMatrix(NamedTuple):
    """z. Most of it follows from the dates, and is held once for each calendar."""

    dated: Float[Tensor, "calendars periods states"]
    calendar: Int[Tensor, " runs"]
    own: Float[Tensor, "runs periods own"]
    own_states: Int[Tensor, " own"]
    """The states whose columns are each run's own."""

    def whole(self) -> Float[Tensor, "runs periods states"]:
        return self.dated.index_select(0, self.calendar).index_copy_(2, self.own_states, self.own)


class Observations(NamedTuple):
    target: Float[Tensor, "runs periods"]
    columns: DesignMatrix
    start: Int[Tensor, " runs"]
    end: Int[Tensor, " runs"]
    """Only the periods from `start` up to `end` are filtered."""
    tail: Float[Tensor, " runs"]


class Filtered(NamedTuple):
    log_likelihood: Float[Tensor, "runs members"]
    squares: Float[Tensor, "runs members"]
    """Σ w·e²/s"""
    mean: Float[Tensor, "runs members states"]
    covariance: Float[Tensor, "runs members states states"]
    """The state in the first period after the history."""


def kalman_filter(observations: Observations, system: System, before: Filtered | None = None) -> Filtered:
    """`before` is where an earlier call stopped, to go on from there. It may be overwritten."""
    device = observations.target.device
    update = None
    if kernel := kernel_for("kalman", device):
        with falling_back(device):
            update = kernel.prepared(device)
    if update is None:
        return reference_filter(observations, system, before)
    state = unfiltered(system) if before is None else Filtered(*(part.contiguous() for part in before))
    update(observations, system, state)
    return state


def unfiltered(system: System) -> Filtered:
    zeros = system.noise.new_zeros(system.noise.shape)
    return Filtered(zeros, zeros.clone(), system.initial.new_zeros(system.initial.shape), system.initial.diag_embed())


def reference_filter(observations: Observations, system: System, before: Filtered | None = None) -> Filtered:
    """The definition, which also serves where no kernel does."""
    log_likelihood, squares, mean, covariance = before or unfiltered(system)
    transition, tail = system.persistence.diag_embed(), observations.tail[:, None]
    transition[..., 0, 1] = 1
    design = observations.columns.whole()
    for t in range(observations.target.shape[1]):
        is_inside = ((observations.start <= t) & (t < observations.end))[:, None]
        columns, value = design[:, None, t], observations.target[:, None, t]
        is_known = is_inside & value.isfinite()
        gain = (covariance @ columns[..., None])[..., 0]
        variance = (gain * columns).sum(dim=2) + system.noise
        error = torch.where(is_known, value - (mean * columns).sum(dim=2), 0.0)
        square = error.square() / variance
        weight = ((tail + 1) / (tail + square)).clamp(max=1) * is_known
        log_likelihood = log_likelihood - (variance.log() + (tail + 1) * (square / tail).log1p()) / 2 * is_known
        squares = squares + weight * square
        step = gain * (weight / variance)[..., None]
        moved = (transition @ (mean + step * error[..., None])[..., None])[..., 0]
        spread = transition @ (covariance - step[..., None] * gain[:, :, None]) @ transition.mT
        mean = torch.where(is_inside[..., None], moved, mean)
        covariance = torch.where(is_inside[..., None, None], spread + system.disturbance.diag_embed(), covariance)
    return Filtered(log_likelihood, squares, mean, covariance)
