"""Histories as the columns and the target of the dynamic regression. A run is one history on one scale."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.models.dynamic.kalman import DesignMatrix, Filtered, Observations, kalman_filter
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Inputs, Parameters, System
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.scales import Scaling, lagged


@dataclass(frozen=True)
class Findings:
    """What each history showed before the search, which takes it as given. Zero stands for nothing."""

    cycle_period: Float[Tensor, " histories"]
    dates: Float[Tensor, "histories dates"]
    """Those that stand out each year."""


def by_run(by_history: Tensor) -> Tensor:
    return by_history.repeat_interleave(2, dim=0)


@dataclass(frozen=True)
class Units:
    """All that is measured on a history before it is filtered. Later periods can be filtered in the same units."""

    scaling: Scaling
    change: Float[Tensor, "histories 2 1"]
    """The mean absolute change of the standardised target over the specification's lag, or over one period."""
    tail: Float[Tensor, " histories"]
    length: Int[Tensor, " histories"]
    is_indicator: Bool[Tensor, "histories 1 drivers"]

    @classmethod
    def of(cls, histories: Histories, specification: DynamicSpecification) -> "Units":
        scaling, lag = Scaling.of(histories), specification.change_lag
        target = scaling.target(histories.target)
        over_lag, over_one = ((target[..., n:] - target[..., :-n]).abs().nanmean(dim=2) for n in (lag, 1))
        change = torch.where(histories.length[:, None] >= 2 * lag, over_lag, over_one)
        change = change.nan_to_num(1.0).clamp(min=specification.least_change)
        has_zeros = (histories.target == 0).sum(dim=1) > specification.normal_zero_share * histories.length
        tail = torch.where(has_zeros, specification.normal_tail, specification.tail).to(target.dtype)
        return cls(scaling, change[..., None], tail, histories.length, histories.is_indicator)

    @property
    def spread(self) -> Float[Tensor, "histories 2 1"]:
        """One unit of the filter's target, on each scale."""
        return self.change * self.scaling.spread

    def driver_inputs(
        self, drivers: Float[Tensor, "histories periods drivers"], specification: DynamicSpecification
    ) -> Inputs:
        varies = self.scaling.varies.flatten(0, 1)
        standardised = self.scaling.drivers(drivers).flatten(0, 1)
        is_indicator = by_run(self.is_indicator)
        now = torch.where(is_indicator, specification.flag_height * by_run(drivers) * varies, standardised)
        steps = [
            (specification.curve_steepness * (standardised - centre)).tanh() for centre in specification.curve_centres
        ]
        return {
            "one": now.new_ones(*now.shape[:2], 1),
            "drivers": now,
            "lagged drivers": lagged(now),
            "driver curves": torch.cat([step * (varies & ~is_indicator) for step in steps], dim=2),
        }


@dataclass(frozen=True)
class Design:
    histories: Histories
    specification: DynamicSpecification
    units: Units
    findings: Findings
    skipped: Int[Tensor, " histories"]
    """The periods that came before these histories' first."""

    @classmethod
    def of(cls, histories: Histories, specification: DynamicSpecification, findings: Findings) -> "Design":
        units = Units.of(histories, specification)
        return cls(histories, specification, units, findings, torch.zeros_like(histories.length))

    @property
    def widths(self) -> list[int]:
        return [columns.shape[2] for columns in self._columns_by_term]

    @cached_property
    def columns(self) -> DesignMatrix:
        """Of the level, the slope and then each term."""
        histories, terms = self.histories, self.specification.terms
        states = torch.arange(2 + sum(self.widths), device=histories.target.device)
        dated = histories.target.new_zeros(histories.calendars, len(histories.periods), len(states))
        dated[..., 0] = 1
        own, own_states = [], []
        for term, columns, places in zip(terms, self._columns_by_term, states[2:].split(self.widths), strict=True):
            if {term.factor, term.phase} <= {None, *histories.calendar}:
                dated[..., places] = columns
            else:
                own.append(columns.unflatten(0, (len(histories), -1)).expand(-1, 2, -1, -1))
                own_states.append(places)
        by_own_run = torch.cat(own, dim=3).flatten(0, 1)
        return DesignMatrix(dated, by_run(histories.calendar_of), by_own_run, torch.cat(own_states))

    def system(self, parameters: Parameters) -> System:
        """A term that needs a longer history than a run's has no variance there."""
        terms, lengths = self.specification.terms, by_run(self.units.length)
        needed = [term.least_history for term, width in zip(terms, self.widths, strict=True) for _ in range(width)]
        is_on = lengths[:, None, None] >= lengths.new_tensor([0, 0, *needed])
        system = self.specification.system(parameters, self.widths)
        return system._replace(disturbance=system.disturbance * is_on, initial=system.initial * is_on)

    def observations(self, latest: int | None = None) -> Observations:
        """Of the whole past, or of its latest periods."""
        target = (self.units.scaling.target(self.histories.target) / self.units.change).flatten(0, 1)
        end = by_run(self.histories.length)
        start = torch.zeros_like(end) if latest is None else (end - latest).clamp(min=0)
        return Observations(target, self.columns, start, end, by_run(self.units.tail))

    def filtered(self, observations: Observations, system: System, before: Filtered | None = None) -> Filtered:
        """A history without logs has the same run twice. Where their systems are the same too, one filter is enough."""
        is_twin = ~self.units.scaling.allows_logs
        for part in system:
            is_twin &= (part[::2] == part[1::2]).flatten(1).all(dim=1)
        is_skipped = torch.stack([torch.zeros_like(is_twin), is_twin], dim=1).flatten()
        end = torch.where(is_skipped, observations.start, observations.end)
        state = kalman_filter(observations._replace(end=end), system, before)
        twins = is_twin.nonzero()[:, 0]
        for part in state:
            part[2 * twins + 1] = part[2 * twins]
        return state

    @cached_property
    def _columns_by_term(self) -> list[Tensor]:
        """A term has rows only for what it depends on: each calendar, each history, or for the drivers each run."""
        histories, count = self.histories, len(self.histories.periods)
        dated = {name: values[:, :count] for name, values in histories.calendar.items()}
        one = histories.target.new_ones(1, count, 1)
        period = self.findings.cycle_period[:, None, None]
        found = {
            "has cycle": one * (period > 0),
            "cycle": (self.skipped[:, None] + histories.periods)[..., None] / torch.where(period > 0, period, 1.0),
        }
        if "date" in dated:
            found["returning dates"] = (dated["date"][histories.calendar_of] == self.findings.dates[:, None]).to(
                one.dtype
            )
        inputs = dated | found | self.units.driver_inputs(histories.drivers, self.specification) | {"one": one}
        return [term.columns(inputs) for term in self.specification.terms]
