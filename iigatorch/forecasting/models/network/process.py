"""The residual's Gaussian process: its covariance, and the factors that turn a residual into innovations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import Autocovariances, Component, Parameters

Square = Float[Tensor, "kernels periods periods"]
LeapWeeks = Bool[Tensor, "kernels _"] | None


class Conditional(NamedTuple):
    """The future given the past. With K = L·Lᵀ split into past (p) and future (f) periods:"""

    loadings: Float[Tensor, "kernels horizon periods"]
    """L_fp, by which the past's innovations move the future's mean. It is 0 after a history's end."""
    variance: Float[Tensor, "kernels horizon"]
    covariance: Float[Tensor, "kernels horizon horizon"] | None
    """K_ff − L_fp·L_fpᵀ, if it was asked for. `variance` is its diagonal."""


@dataclass(frozen=True)
class GaussianProcess:
    """A sum of independent components. Its parameters are named "component.parameter"."""

    components: tuple[Component, ...]
    missing_variance: float = 1e8
    """A period without a value counts as one with this much noise, so that all histories keep one shape."""

    def covariance(
        self, kernels: Parameters, periods: int, leap_weeks: LeapWeeks = None, columns: int | None = None
    ) -> Float[Tensor, "kernels periods columns"]:
        """K for periods 0 … periods − 1, or only its first so many columns. Each parameter is [kernels]."""
        some = next(iter(kernels.values()))
        t = torch.arange(periods, dtype=some.dtype, device=some.device)
        s = t[:columns]
        lag, earlier = (t[:, None] - s).abs().long(), torch.minimum(t[:, None], s)
        shifted = [part for part in self.components if part.follows_the_calendar and leap_weeks is not None]
        others = [part for part in self.components if part not in shifted]
        stationary, walking, growing, integrated = _summed(others, kernels, t)
        matrix = integrated[:, lag].cumsum_(1).cumsum_(2).add_(stationary[:, lag]).addcmul_(walking[:, lag], earlier)
        if growing.any():
            matrix.addcmul_(growing[:, lag], t[:, None] * s)
        if shifted and leap_weeks is not None:
            clock = t.long() - leap_weeks[:, :periods].cumsum(dim=1)
            lag = (clock[:, :, None] - clock[:, None, :columns]).abs()
            stationary, walking, growing, _ = (
                terms.gather(1, lag.flatten(1)).view_as(lag) for terms in _summed(shifted, kernels, t)
            )
            matrix.add_(stationary).addcmul_(walking, earlier).addcmul_(growing, t[:, None] * s)
        return matrix

    def variance(self, kernels: Parameters, periods: int) -> Float[Tensor, "kernels periods"]:
        """The diagonal of K."""
        some = next(iter(kernels.values()))
        t = torch.arange(periods, dtype=some.dtype, device=some.device)
        stationary, walking, growing, integrated = _summed(list(self.components), kernels, t)
        summed_twice = (2 * integrated.cumsum(dim=1) - integrated[:, :1]).cumsum(dim=1)
        return summed_twice + stationary[:, :1] + walking[:, :1] * t + growing[:, :1] * t.square()

    def given(self, kernels: Parameters, missing: Bool[Tensor, "kernels periods"], leap_weeks: LeapWeeks) -> "Factored":
        """For histories that lack these periods. `leap_weeks` run on as far as any forecast."""
        table = torch.stack(list(kernels.values()), dim=1)
        flags = missing if leap_weeks is None else torch.cat([missing, leap_weeks], dim=1)
        patterns, pattern = flags.unique(dim=0, return_inverse=True) if flags.any() else (flags[:1], flags[:, 0].long())
        distinct, index = torch.cat([table, pattern[:, None]], dim=1).unique(dim=0, return_inverse=True)
        is_missing, is_leap = patterns[distinct[:, -1].long()].tensor_split([missing.shape[1]], dim=1)
        parameters = dict(zip(kernels, distinct[:, :-1].T, strict=True))
        pauses = is_leap if is_leap.any() else None
        matrix = self.covariance(parameters, missing.shape[1], pauses)
        matrix.diagonal(dim1=1, dim2=2).add_(is_missing, alpha=self.missing_variance)
        return Factored(self, parameters, pauses, torch.linalg.cholesky(matrix), index)


@dataclass(frozen=True)
class Factored:
    """L with L·Lᵀ = K over the past. Its leading blocks are those of a shorter history.

    Members often share a kernel, so it holds each distinct one once. Only the past is factored, so a forecast costs in
    proportion to its horizon.
    """

    process: GaussianProcess
    parameters: Parameters
    leap_weeks: Bool[Tensor, "distinct _"] | None
    factor: Float[Tensor, "distinct periods periods"]
    index: Int[Tensor, " kernels"]
    """Each kernel's place among the distinct ones."""

    @property
    def whitening(self) -> Square:
        """W = L⁻¹. W·r holds the residual's standardised innovations."""
        identity = torch.eye(self.factor.shape[1], dtype=self.factor.dtype, device=self.factor.device)
        return torch.linalg.solve_triangular(self.factor, identity, upper=False)[self.index]

    def innovations(self, residual: Float[Tensor, "kernels periods"]) -> Float[Tensor, "kernels periods"]:
        return torch.linalg.solve_triangular(self.factor[self.index], residual[..., None], upper=False)[..., 0]

    def conditional(self, future: Int[Tensor, "kernels horizon"], is_joint: bool) -> Conditional:
        """`future` are the periods that follow each history."""
        process, rows = self.process, self.index[:, None]
        past, periods = self.factor.shape[1], self.factor.shape[1] + future.shape[1]
        matrix = process.covariance(self.parameters, periods, self.leap_weeks, periods if is_joint else past)
        loadings = torch.linalg.solve_triangular(
            self.factor[self.index], matrix[rows, future, :past].mT, upper=False
        ).mT
        loadings = loadings * (torch.arange(past, device=future.device) < future[:, :1])[:, None]
        variance = process.variance(self.parameters, periods)[rows, future] - loadings.square().sum(dim=2)
        covariance = None
        if is_joint:
            covariance = matrix[rows[..., None], future[..., None], future[:, None]] - loadings @ loadings.mT
        return Conditional(loadings, variance.clamp(min=0), covariance)

    def seasons(
        self, innovations: Float[Tensor, "kernels periods"], future: Int[Tensor, "kernels horizon"]
    ) -> Float[Tensor, "kernels horizon"]:
        """The mean of the periodic components, K_periodic·K⁻¹·r = K_periodic·L⁻ᵀ·e. After a history, e must be 0."""
        process, past = self.process, self.factor.shape[1]
        periodic = replace(process, components=tuple(part for part in process.components if part.is_periodic))
        weights = torch.linalg.solve_triangular(self.factor[self.index].mT, innovations[..., None], upper=True)
        matrix = periodic.covariance(self.parameters, past + future.shape[1], self.leap_weeks, past)
        return (matrix[self.index[:, None], future] @ weights)[..., 0]


def _summed(components: list[Component], kernels: Parameters, lags: Float[Tensor, " lags"]) -> Iterator[Tensor]:
    """The four autocovariances of these components together, each [kernels, lags]."""
    zeros = lags.new_zeros(len(next(iter(kernels.values()))), len(lags))
    parts = [Autocovariances(), *(part.autocovariances(_own(part, kernels), lags) for part in components)]
    return (sum(terms, zeros) for terms in zip(*parts, strict=True))


def _own(component: Component, kernels: Parameters) -> Parameters:
    prefix = f"{component.name}."
    return {name.removeprefix(prefix): values[:, None] for name, values in kernels.items() if name.startswith(prefix)}
