"""What each fitted member says of the future, and of a change in the drivers."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.finetune.correlated import CorrelatedProblem
from iigatorch.forecasting.models.forecasts import Forecasts, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.specification import Specification
from iigatorch.forecasting.models.scales import Scales
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.training.ensemble import Ensemble, posterior_factor, weight_variance

Change = Float[Tensor, "histories periods drivers"]


@dataclass(frozen=True)
class Posterior:
    """Histories with their members laid out along the run axis: run = history·members + member."""

    histories: Histories
    members: Members
    specification: Specification

    @cached_property
    def problem(self) -> CorrelatedProblem:
        """Least squares on the innovations W·(y − network), the first left out."""
        informative = self._from_histories(self.histories.informative).to(torch.float64)
        rows = Rows(
            self._inputs(self.histories.drivers), self._from_scales(self._scales.target)[..., None], informative
        )
        whitening = (self._factors[1] * informative[..., None]).mT
        return CorrelatedProblem(self._network, rows, self._runs.trainable, fused=True, whitening=whitening)

    @property
    def is_log(self) -> Bool[Tensor, "histories members 1"]:
        second_half = torch.arange(self._count, device=self.histories.target.device) >= self._count // 2
        return (self.histories.allows_logs[:, None] & second_half)[..., None]

    def forecast(self, horizon: int, query: Query) -> Forecasts:
        """Each member's predictive distribution on its own scale. The histories must hold the future drivers.

        With L split into past (p) and future (f) periods, n the network and J its Jacobian,

            A = L_fp·L_pp⁻¹                      how the past residual carries forward
            mean = n_f + A·(y_p − n_p)
            covariance = σ²·L_ff·L_ffᵀ + G·Σ·Gᵀ,    G = J_f − A·J_p

        where Σ is the weights' covariance by Laplace's approximation.
        """
        factor, whitening = self._factors
        future = self._from_histories(self.histories.future(horizon))
        is_past = self._from_histories(self.histories.past)[:, None]
        future_rows = factor.take_along_dim(future[..., None], dim=1)
        carry = ((future_rows * is_past) @ whitening).mT

        rows, runs = self.problem.rows, self._runs
        outputs, jacobian = self._network.jacobian(runs.weights, rows.inputs, rows.weight.new_ones(1, len(rows)))
        mean = outputs[..., 0].gather(1, future) + ((rows.targets - outputs).mT @ carry)[:, 0]
        if not query.has_seasons:
            mean = mean - self._seasons(outputs).gather(1, future)
        gradients = jacobian[..., 0].take_along_dim(future[:, None], dim=2) - jacobian[..., 0] @ carry
        from_noise = future_rows * ~is_past * runs.noise_variance.sqrt()[:, None, None]
        loadings = self._by_history(torch.cat([from_noise, (self._weight_factor @ gradients).mT], dim=2))
        standardised = Forecasts(
            self._by_history(mean),
            loadings.square().sum(dim=3),
            self.members.mixture_weight[..., None],
            self.is_log,
            loadings @ loadings.mT if query.is_joint else None,
        )
        centre, spread = (self._by_history(self._from_scales(part)) for part in self._scales.target_moments)
        return standardised.rescaled(spread, centre)

    def response(self, change: Change) -> Float[Tensor, "histories members periods"]:
        """How far each member's output moves, on its own scale, between drivers half a change down and up."""
        up, down = (self._network.predict(self._runs.weights, inputs)[..., 0] for inputs in self._either_side(change))
        return self._by_history((up - down) * self._from_scales(self._scales.target_moments.spread))

    def response_variance(
        self, change: Change, weight: Float[Tensor, "histories members periods"]
    ) -> Float[Tensor, "histories members"]:
        """The variance of Σₜ weightₜ·responseₜ that comes from the weights' uncertainty."""
        scale = weight.flatten(0, 1) * self._from_scales(self._scales.target_moments.spread)
        up, down = (self._network.jacobian(self._runs.weights, x, scale)[1] for x in self._either_side(change))
        return self._by_history(weight_variance(self._weight_factor, (up - down).sum(dim=2))[:, 0])

    @property
    def _count(self) -> int:
        return self.members.mixture_weight.shape[1]

    @cached_property
    def _scales(self) -> Scales:
        return Scales(self.histories, self.specification.season_length)

    @cached_property
    def _network(self) -> MLP:
        return self.specification.network(self.histories.drivers.shape[2])

    @cached_property
    def _runs(self) -> "_Runs":
        members = self.members
        parts = (members.weights, members.decay, members.noise_variance, members.trainable)
        return _Runs(*(part.flatten(0, 1) for part in parts))

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        missing = self._from_histories(self.histories.past & ~self.histories.known)
        return self.specification.prior.process.factors(self._kernels, missing, self._leap_weeks)

    @cached_property
    def _kernels(self) -> dict[str, Tensor]:
        return {name: values.flatten() for name, values in self.members.kernels.items()}

    @property
    def _leap_weeks(self) -> Bool[Tensor, "runs periods"] | None:
        return None if self.histories.leap_weeks is None else self._from_histories(self.histories.leap_weeks)

    def _seasons(self, outputs: Float[Tensor, "runs periods 1"]) -> Float[Tensor, "runs periods"]:
        """The residual's seasons and cycle, and what the network makes of its two seasonal inputs."""
        rows, (factor, whitening) = self.problem.rows, self._factors
        innovations = whitening @ (rows.targets - outputs) * self._from_histories(self.histories.past)[..., None]
        in_residual = self.specification.prior.process.seasons(self._kernels, factor, innovations, self._leap_weeks)
        without_waves = torch.nn.functional.pad(rows.inputs[..., :-2], (0, 2))
        return in_residual + (outputs - self._network.predict(self._runs.weights, without_waves))[..., 0]

    @cached_property
    def _weight_factor(self) -> Float[Tensor, "runs weights weights"]:
        return posterior_factor(self.problem, self._runs)

    def _either_side(self, change: Change) -> list[Tensor]:
        return [self._inputs(self.histories.moved_drivers(side * change)) for side in (0.5, -0.5)]

    def _inputs(self, drivers: Change) -> Float[Tensor, "runs periods inputs"]:
        return self._from_scales(self._scales.inputs(drivers))

    def _from_scales(self, by_scale: Float[Tensor, "histories 2 ..."]) -> Float[Tensor, "runs ..."]:
        return by_scale.flatten(0, 1).repeat_interleave(self._count // 2, dim=0)

    def _from_histories(self, by_history: Tensor) -> Tensor:
        return by_history.repeat_interleave(self._count, dim=0)

    def _by_history(self, by_run: Tensor) -> Tensor:
        return by_run.unflatten(0, (len(self.histories), self._count))


@dataclass(frozen=True)
class _Runs(Ensemble):
    trainable: Float[Tensor, "runs weights"]
