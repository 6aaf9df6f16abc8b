"""What each fitted member says of the future, and of a change in the drivers."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.finetune.correlated import CorrelatedProblem
from iigatorch.forecasting.models.forecasts import Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.process import Factored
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
        whitening = (self._whitening * informative[..., None]).mT
        return CorrelatedProblem(self._network, rows, self._runs.trainable, fused=True, whitening=whitening)

    @property
    def is_log(self) -> Bool[Tensor, "histories members 1"]:
        second_half = torch.arange(self._count, device=self.histories.target.device) >= self._count // 2
        return (self.histories.allows_logs[:, None] & second_half)[..., None]

    def extended(self, drivers: FutureDrivers) -> "Posterior":
        """With room for these future drivers: for the networks' responses, and not for another forecast."""
        return replace(self, histories=self.histories.extended(drivers))

    def forecast(self, drivers: FutureDrivers, query: Query) -> Forecasts:
        """Each member's predictive distribution on its own scale.

        With L split into past (p) and future (f) periods, n the network and J its Jacobian,

            A = L_fp·L_pp⁻¹                      how the past residual carries forward
            mean = n_f + A·(y_p − n_p)
            covariance = σ²·(K_ff − L_fp·L_fpᵀ) + G·Σ·Gᵀ,    G = J_f − A·J_p

        where Σ is the weights' covariance by Laplace's approximation.
        """
        future = self._from_histories(self.histories.future(drivers.shape[1]))
        loadings, variance, covariance = self._factored.conditional(future, query.is_joint)
        carry = (loadings @ self._whitening).mT

        runs, past, extended = self._runs, len(self.histories.periods), self.histories.extended(drivers)
        inputs = self._from_scales(Scales(extended, self.specification.season_length).inputs(extended.drivers))
        outputs, jacobian = self._network.jacobian(runs.weights, inputs, inputs.new_ones(1, inputs.shape[1]))
        residual = self.problem.rows.targets - outputs[:, :past]
        mean = outputs[..., 0].gather(1, future) + (residual.mT @ carry)[:, 0]
        if not query.has_seasons:
            innovations = (self._whitening @ residual)[..., 0] * self._from_histories(self.histories.past)
            # The network's last two inputs are the season's waves.
            without_waves = self._network.predict(runs.weights, torch.nn.functional.pad(inputs[..., :-2], (0, 2)))
            mean = (
                mean - self._factored.seasons(innovations, future) - (outputs - without_waves)[..., 0].gather(1, future)
            )
        gradients = jacobian[..., 0].take_along_dim(future[:, None], dim=2) - jacobian[:, :, :past, 0] @ carry
        from_weights = self._weight_factor @ gradients
        variance = variance * runs.noise_variance[:, None] + from_weights.square().sum(dim=1)
        if covariance is not None:
            covariance = self._by_history(
                covariance * runs.noise_variance[:, None, None] + from_weights.mT @ from_weights
            )
        weight = self.members.mixture_weight[..., None]
        standardised = Forecasts(self._by_history(mean), self._by_history(variance), weight, self.is_log, covariance)
        scaling = self._scales.scaling
        centre, spread = (self._by_history(self._from_scales(part)) for part in (scaling.centre, scaling.spread))
        return standardised.rescaled(spread, centre)

    def response(self, change: Change) -> Float[Tensor, "histories members periods"]:
        """How far each member's output moves, on its own scale, between drivers half a change down and up."""
        up, down = (self._network.predict(self._runs.weights, inputs)[..., 0] for inputs in self._either_side(change))
        return self._by_history((up - down) * self._from_scales(self._scales.scaling.spread))

    def response_variance(
        self, change: Change, weight: Float[Tensor, "histories members periods"]
    ) -> Float[Tensor, "histories members"]:
        """The variance of Σₜ weightₜ·responseₜ that comes from the weights' uncertainty."""
        scale = weight.flatten(0, 1) * self._from_scales(self._scales.scaling.spread)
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
    def _factored(self) -> Factored:
        histories = self.histories
        kernels = {name: values.flatten() for name, values in self.members.kernels.items()}
        leap_weeks = None if histories.leap_weeks is None else self._from_histories(histories.leap_weeks)
        missing = self._from_histories(histories.past & ~histories.known)
        return self.specification.prior.process.given(kernels, missing, leap_weeks)

    @cached_property
    def _whitening(self) -> Float[Tensor, "runs periods periods"]:
        return self._factored.whitening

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
