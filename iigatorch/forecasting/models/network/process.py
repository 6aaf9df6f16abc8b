"""The residual's Gaussian process: its covariance, and the factors that turn a residual into innovations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.forecasting.models.network.components.base import Autocovariances, Component, Parameters

Square = Float[Tensor, "kernels periods periods"]


@dataclass(frozen=True)
class GaussianProcess:
    """A sum of independent components. Its parameters are named "component.parameter"."""

    components: tuple[Component, ...]
    missing_variance: float = 1e8
    """A period without a value counts as one with this much noise, so that all histories keep one shape."""

    def covariance(
        self, kernels: Parameters, periods: int, leap_weeks: Bool[Tensor, "kernels periods"] | None = None
    ) -> Square:
        """K for periods 0 … periods − 1. Each parameter is [kernels]."""
        some = next(iter(kernels.values()))
        t = torch.arange(periods, dtype=some.dtype, device=some.device)
        lag, earlier = (t[:, None] - t).abs().long(), torch.minimum(t[:, None], t)

        def summed(components: list[Component]) -> Iterator[Tensor]:
            parts = [Autocovariances(), *(part.autocovariances(_own(part, kernels), t) for part in components)]
            return (sum(terms, some.new_zeros(len(some), periods)) for terms in zip(*parts, strict=True))

        shifted = [part for part in self.components if part.follows_the_calendar and leap_weeks is not None]
        stationary, walking, growing, integrated = summed([part for part in self.components if part not in shifted])
        matrix = integrated[:, lag].cumsum_(1).cumsum_(2).add_(stationary[:, lag]).addcmul_(walking[:, lag], earlier)
        if growing.any():
            matrix.addcmul_(growing[:, lag], t[:, None] * t)
        if shifted and leap_weeks is not None:
            clock = t.long() - leap_weeks.cumsum(dim=1)
            lag = (clock[:, :, None] - clock[:, None]).abs()
            stationary, walking, growing, _ = (
                terms.gather(1, lag.flatten(1)).view_as(lag) for terms in summed(shifted)
            )
            matrix.add_(stationary).addcmul_(walking, earlier).addcmul_(growing, t[:, None] * t)
        return matrix

    def factors(
        self,
        kernels: Parameters,
        missing: Bool[Tensor, "kernels periods"],
        leap_weeks: Bool[Tensor, "kernels periods"] | None = None,
    ) -> tuple[Square, Square]:
        """L with L·Lᵀ = K, and the whitening matrix W = L⁻¹. W·r holds the residual's standardised innovations.

        Both are causal: their leading blocks are those of a shorter history.
        """
        factor, index = self.factor(kernels, missing, leap_weeks)
        identity = torch.eye(missing.shape[1], dtype=factor.dtype, device=factor.device)
        return factor[index], torch.linalg.solve_triangular(factor, identity, upper=False)[index]

    def factor(
        self,
        kernels: Parameters,
        missing: Bool[Tensor, "kernels periods"],
        leap_weeks: Bool[Tensor, "kernels periods"] | None,
    ) -> tuple[Float[Tensor, "distinct periods periods"], Int[Tensor, " kernels"]]:
        """Members often share a kernel, so this gives each distinct L, and each kernel's place among them."""
        table, periods = torch.stack(list(kernels.values()), dim=1), missing.shape[1]
        flags = torch.cat([missing, torch.zeros_like(missing) if leap_weeks is None else leap_weeks], dim=1)
        patterns, pattern = flags.unique(dim=0, return_inverse=True) if flags.any() else (flags[:1], flags[:, 0].long())
        distinct, index = torch.cat([table, pattern[:, None]], dim=1).unique(dim=0, return_inverse=True)
        is_missing, is_leap = patterns[distinct[:, -1].long()].chunk(2, dim=1)
        parameters = dict(zip(kernels, distinct[:, :-1].T, strict=True))
        matrix = self.covariance(parameters, periods, is_leap if is_leap.any() else None)
        matrix.diagonal(dim1=1, dim2=2).add_(is_missing, alpha=self.missing_variance)
        return torch.linalg.cholesky(matrix), index

    def seasons(
        self,
        kernels: Parameters,
        factor: Square,
        innovations: Float[Tensor, "kernels periods 1"],
        leap_weeks: Bool[Tensor, "kernels periods"] | None,
    ) -> Float[Tensor, "kernels periods"]:
        """The posterior mean of the periodic components, K_periodic·K⁻¹·r = K_periodic·L⁻ᵀ·e.

        The innovations e are zero after the history.
        """
        periodic = replace(self, components=tuple(part for part in self.components if part.is_periodic))
        weights = torch.linalg.solve_triangular(factor.mT, innovations, upper=True)
        return (periodic.covariance(kernels, factor.shape[1], leap_weeks) @ weights)[..., 0]


def _own(component: Component, kernels: Parameters) -> Parameters:
    prefix = f"{component.name}."
    return {name.removeprefix(prefix): values[:, None] for name, values in kernels.items() if name.startswith(prefix)}
