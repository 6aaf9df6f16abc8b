"""What the filtered state says of the future, and of a change in the drivers."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.dynamic.design import Design, by_run
from iigatorch.forecasting.models.dynamic.kalman import Filtered
from iigatorch.forecasting.models.dynamic.predictive import Predictive
from iigatorch.forecasting.models.dynamic.terms import Parameters, System
from iigatorch.forecasting.models.forecasts import Ahead, Forecasts, FutureDrivers, Query


@dataclass(frozen=True)
class Posterior:
    """Each history has two runs, on the plain scale and in logs, and each run one set of parameters."""

    design: Design
    system: System
    state: Filtered
    variance_factor: Float[Tensor, "runs 1"]

    @classmethod
    def of(cls, design: Design, parameters: Parameters, before: Filtered | None = None) -> "Posterior":
        """`before` is the state after the design's first period, which then only gives the drivers' lags."""
        by_member = {name: values.reshape(-1, 1) for name, values in parameters.items()}
        system = design.specification.system(by_member, design.widths)
        observations = design.observations()
        if before is not None:
            observations = observations._replace(start=observations.start + 1)
        return cls(design, system, design.filtered(observations, system, before), torch.ones_like(system.noise))

    @classmethod
    def untrained(cls, design: Design) -> "Posterior":
        """With the likeliest of a few fixed parameters, and all variances at their likeliest common scale."""
        specification, histories = design.specification, design.histories
        noise, walk = histories.target.new_tensor(specification.untrained).T
        ones = noise.new_ones(2 * len(histories), len(noise))
        choices = {name: centre * ones for name, centre in specification.centre().items()}
        choices |= {"noise": choices["noise"] * noise, "walk": choices["walk"] * walk}
        system = specification.system(choices, design.widths)
        state = design.filtered(design.observations(), system)
        likeliest = torch.arange(len(ones), device=ones.device), state.log_likelihood.argmax(dim=1), None
        system, state = System(*(part[likeliest] for part in system)), Filtered(*(part[likeliest] for part in state))
        return cls(design, system, state, state.squares / by_run(histories.known.sum(dim=1))[:, None])

    def forecast(self, horizon: int, weight_of_logs: Float[Tensor, " histories"], query: Query) -> Forecasts:
        """On each run's own scale. The design must hold the future drivers."""
        design, allows_logs = self.design, self.design.units.histories.allows_logs
        predictive = Predictive(self._future_columns(horizon, query.has_seasons), self.system, self.state)
        covariance = predictive.covariance(design.widths) * self.variance_factor[..., None] if query.is_joint else None
        in_filter_units = Forecasts(
            _by_history(predictive.mean()),
            _by_history(predictive.variance() * self.variance_factor),
            _weights(weight_of_logs),
            torch.stack([torch.zeros_like(allows_logs), allows_logs], dim=1)[..., None],
            None if covariance is None else _by_history(covariance),
        )
        return in_filter_units.rescaled(_by_history(design.units.spread), design.units.scales.target_moments.centre)

    def variance_from_drivers(self, deviation: FutureDrivers) -> Ahead:
        """Σₖ (deviationₖ·slopeₖ)² on each run's own scale: the drivers' errors count as independent."""
        slopes = self._responses / by_run(self.design.units.histories.typical_change[:, 0]).clamp(min=1e-300)
        return _by_history((by_run(deviation) * (slopes * self.design.units.spread)[:, None]).square().sum(dim=2))

    def effects(self, weight_of_logs: Float[Tensor, " histories"]) -> Float[Tensor, "histories drivers 3"]:
        """A typical change of each driver, its effect by the latest coefficients, and the effect's deviation.

        With wₘ the scales' weights, and eₘ and vₘ the effect on each and its variance, it is e = Σ wₘ·eₘ with variance
        Σ wₘ·(vₘ + (eₘ − e)²).
        """
        histories, gradients, weight = self.design.histories, self._gradients, _weights(weight_of_logs)
        # dy = y·d(log y)
        level = torch.where(histories.allows_logs, histories.target.nanmean(dim=1), 1.0)
        unit = torch.stack([torch.ones_like(level), level], dim=1)[..., None] * _by_history(self.design.units.spread)
        by_scale = _by_history(self._responses) * unit
        variance = _by_history(((gradients @ self.state.covariance[:, 0]) * gradients).sum(dim=2)) * unit.square()
        effect = (by_scale * weight).sum(dim=1)
        deviation = ((variance + (by_scale - effect[:, None]).square()) * weight).sum(dim=1).sqrt()
        return torch.stack([histories.typical_change[:, 0], effect, deviation], dim=2)

    def _future_columns(self, horizon: int, has_seasons: bool) -> Float[Tensor, "runs horizon states"]:
        design = self.design
        columns = design.columns.take_along_dim(by_run(design.histories.future(horizon))[..., None], 1)
        if has_seasons:
            return columns
        terms = zip(design.specification.terms, design.widths, strict=True)
        is_kept = [term.part != "seasons" for term, width in terms for _ in range(width)]
        return columns * columns.new_tensor([True, True, *is_kept])

    @cached_property
    def _responses(self) -> Float[Tensor, "runs drivers"]:
        """To a typical change of each driver, in the filter's units."""
        return (self._gradients @ self.state.mean.mT)[..., 0]

    @cached_property
    def _gradients(self) -> Float[Tensor, "runs drivers states"]:
        """How each column's mean over the past moves between a driver half a typical change down and up.

        Column j of a drivers' term depends on driver j modulo their number alone, so all drivers move at once.
        """
        design, histories = self.design, self.design.units.histories
        change = histories.typical_change.expand_as(histories.drivers)
        up, down = (design.units.driver_inputs(histories.moved_drivers(side * change)) for side in (0.5, -0.5))
        mean_over_past = by_run(histories.past / histories.length[:, None]).to(change.dtype)[:, None]
        runs, drivers = len(mean_over_past), torch.arange(change.shape[2], device=change.device)
        # The level and the slope come first, and depend on no driver.
        parts = [change.new_zeros(runs, len(drivers), 2)]
        for term, width in zip(design.specification.terms, design.widths, strict=True):
            if term.part == "drivers":
                is_own = torch.arange(width, device=change.device) % len(drivers) == drivers[:, None]
                parts.append(mean_over_past @ (term.columns(up) - term.columns(down)) * is_own)
            else:
                parts.append(change.new_zeros(runs, len(drivers), width))
        return torch.cat(parts, dim=2)


def _by_history(by_run: Tensor) -> Tensor:
    return by_run.unflatten(0, (-1, 2))


def _weights(weight_of_logs: Float[Tensor, " histories"]) -> Float[Tensor, "histories 2 1"]:
    return torch.stack([1 - weight_of_logs, weight_of_logs], dim=1)[..., None]
