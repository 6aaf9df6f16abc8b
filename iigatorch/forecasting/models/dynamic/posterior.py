"""What the filtered state says of the future, and of a change in the drivers."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.models.dynamic.design import Design, Findings, Units, by_run
from iigatorch.forecasting.models.dynamic.kalman import Filtered
from iigatorch.forecasting.models.dynamic.predictive import Predictive
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Parameters, System
from iigatorch.forecasting.models.forecasts import Ahead, Forecasts, FutureDrivers, Query
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.states import rows_of


@dataclass(frozen=True)
class DynamicState:
    parameters: Parameters
    """Each is [histories, 2]: on the plain scale and in logs."""
    findings: Findings
    weight_of_logs: Float[Tensor, " histories"]


@dataclass(frozen=True)
class Posterior:
    """The filter at the end of each history. A history has two runs, on the plain scale and in logs.

    Of the windows of one series only the earliest is filtered whole. The others go on from there, in its units.
    """

    earliest: Design
    source: Int[Tensor, " histories"]
    """Each history's row among the earliest."""
    widths: list[int]
    system: System
    state: Filtered
    weight_of_logs: Float[Tensor, " histories"]
    variance_factor: Float[Tensor, "runs 1"] | None = None

    @classmethod
    def of(cls, histories: Histories, specification: DynamicSpecification, state: DynamicState) -> "Posterior":
        rows = histories.earliest.unique()
        own = rows_of(state, rows)
        design = Design.of(histories.take(rows), specification, own.findings)
        by_member = {name: values.reshape(-1, 1) for name, values in own.parameters.items()}
        system = design.system(by_member)
        return cls._carried_on(
            histories, design, system, design.filtered(design.observations(), system), state.weight_of_logs
        )

    @classmethod
    def untrained(cls, histories: Histories, specification: DynamicSpecification) -> "Posterior":
        """With the likeliest of a few fixed parameters, and all variances at their likeliest common scale."""
        rows = histories.earliest.unique()
        nothing = histories.target.new_zeros(len(rows))
        design = Design.of(histories.take(rows), specification, Findings(nothing, nothing[:, None]))
        noise, walk = nothing.new_tensor(specification.untrained).T
        ones = noise.new_ones(2 * len(rows), len(noise))
        choices = {name: centre * ones for name, centre in specification.centre().items()}
        choices |= {"noise": choices["noise"] * noise, "walk": choices["walk"] * walk}
        system = design.system(choices)
        state = design.filtered(design.observations(), system)
        likeliest = torch.arange(len(ones), device=ones.device), state.log_likelihood.argmax(dim=1), None
        system = System(*(part[likeliest] for part in system))
        state = Filtered(*(part[likeliest] for part in state))
        found = cls._carried_on(histories, design, system, state, nothing.new_full((len(histories),), 0.5))
        return replace(found, variance_factor=found.state.squares / by_run(histories.known.sum(dim=1))[:, None])

    @classmethod
    def _carried_on(
        cls, histories: Histories, earliest: Design, system: System, state: Filtered, weight_of_logs: Tensor
    ) -> "Posterior":
        """From the filter at the end of the earliest windows."""
        source = histories.earliest.unique(return_inverse=True)[1]
        # A copy of the design does not hold on to its columns.
        found = cls(replace(earliest), source, earliest.widths, system, state, weight_of_logs)
        if len(source) == len(earliest.histories):
            return found
        runs = (2 * source[:, None] + torch.arange(2, device=source.device)).flatten()
        system = System(*(part[runs] for part in system))
        # The last period that was filtered only gives the drivers' lags.
        last = found._units.length - 1
        design = found._design(histories.since(last), last)
        observations = design.observations()
        before = Filtered(*(part[runs] for part in state))
        state = design.filtered(observations._replace(start=observations.start + 1), system, before)
        # Logs are of no use once a value has come that has none.
        has_lost_logs = found._units.scaling.allows_logs & ~histories.allows_logs
        return replace(found, system=system, state=state, weight_of_logs=weight_of_logs * ~has_lost_logs)

    def forecast(self, histories: Histories, drivers: FutureDrivers, query: Query) -> Forecasts:
        """On each run's own scale."""
        last, units = histories.length - 1, self._units
        design = self._design(histories.since(last, drivers.shape[1]).extended(drivers), last)
        columns = design.columns.whole()[:, 1:]
        if not query.has_seasons:
            terms = zip(design.specification.terms, self.widths, strict=True)
            is_kept = [term.part != "seasons" for term, width in terms for _ in range(width)]
            columns = columns * columns.new_tensor([True, True, *is_kept])
        predictive = Predictive(columns, self.system, self.state)
        factor = torch.ones_like(self.system.noise) if self.variance_factor is None else self.variance_factor
        in_filter_units = Forecasts(
            _by_history(predictive.mean()),
            _by_history(predictive.variance() * factor),
            _weights(self.weight_of_logs),
            torch.stack([torch.zeros_like(units.scaling.allows_logs), units.scaling.allows_logs], dim=1)[..., None],
            _by_history(predictive.covariance(self.widths) * factor[..., None]) if query.is_joint else None,
        )
        return in_filter_units.rescaled(units.spread, units.scaling.centre)

    def variance_from_drivers(self, deviation: FutureDrivers) -> Ahead:
        """Σₖ (deviationₖ·slopeₖ)² on each run's own scale: the drivers' errors count as independent."""
        typical = self.earliest.histories.typical_change[self.source].clamp(min=1e-300)
        slopes = self._responses / typical * self._units.spread
        return (deviation[:, None] * slopes[:, :, None]).square().sum(dim=3)

    def effects(self, histories: Histories) -> Float[Tensor, "histories drivers 3"]:
        """A typical change of each driver, its effect by the latest coefficients, and the effect's deviation.

        With wₘ the scales' weights, and eₘ and vₘ the effect on each and its variance, it is e = Σ wₘ·eₘ with variance
        Σ wₘ·(vₘ + (eₘ − e)²).
        """
        weight = _weights(self.weight_of_logs)
        # dy = y·d(log y)
        level = torch.where(histories.allows_logs, histories.target.nanmean(dim=1), 1.0)
        unit = torch.stack([torch.ones_like(level), level], dim=1)[..., None] * self._units.spread
        by_scale = self._responses * unit
        covariance = _by_history(self.state.covariance[:, 0])
        variance = ((self._gradients @ covariance) * self._gradients).sum(dim=3) * unit.square()
        effect = (by_scale * weight).sum(dim=1)
        deviation = ((variance + (by_scale - effect[:, None]).square()) * weight).sum(dim=1).sqrt()
        return torch.stack([histories.typical_change[:, 0], effect, deviation], dim=2)

    def _design(self, stretch: Histories, skipped: Int[Tensor, " histories"]) -> Design:
        findings = rows_of(self.earliest.findings, self.source)
        return Design(stretch, self.earliest.specification, self._units, findings, skipped)

    @cached_property
    def _units(self) -> Units:
        return rows_of(self.earliest.units, self.source)

    @cached_property
    def _responses(self) -> Float[Tensor, "histories 2 drivers"]:
        """To a typical change of each driver, in the filter's units."""
        return (self._gradients @ _by_history(self.state.mean).mT)[..., 0]

    @cached_property
    def _gradients(self) -> Float[Tensor, "histories 2 drivers states"]:
        """How each column's mean over the past moves between a driver half a typical change down and up.

        Column j of a drivers' term depends on driver j modulo their number alone, so all drivers move at once.
        """
        design, histories = self.earliest, self.earliest.histories
        change = histories.typical_change.expand_as(histories.drivers)
        up, down = (
            design.units.driver_inputs(histories.moved_drivers(side * change), design.specification)
            for side in (0.5, -0.5)
        )
        mean_over_past = by_run(histories.past / histories.length[:, None]).to(change.dtype)[:, None]
        runs, drivers = len(mean_over_past), torch.arange(change.shape[2], device=change.device)
        # The level and the slope come first, and depend on no driver.
        parts = [change.new_zeros(runs, len(drivers), 2)]
        for term, width in zip(design.specification.terms, self.widths, strict=True):
            if term.part == "drivers":
                is_own = torch.arange(width, device=change.device) % len(drivers) == drivers[:, None]
                parts.append(mean_over_past @ (term.columns(up) - term.columns(down)) * is_own)
            else:
                parts.append(change.new_zeros(runs, len(drivers), width))
        return _by_history(torch.cat(parts, dim=2))[self.source]


def _by_history(by_run: Tensor) -> Tensor:
    return by_run.unflatten(0, (-1, 2))


def _weights(weight_of_logs: Float[Tensor, " histories"]) -> Float[Tensor, "histories 2 1"]:
    return torch.stack([1 - weight_of_logs, weight_of_logs], dim=1)[..., None]
