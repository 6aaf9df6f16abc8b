"""Histories as the columns and the target of the dynamic regression. A run is one history on one scale."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.forecasting.models.dynamic.kalman import Filtered, Observations, kalman_filter
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Inputs, System, Term
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.scales import Scales, lagged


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

    histories: Histories
    specification: DynamicSpecification

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.histories, 1)

    @cached_property
    def change(self) -> Float[Tensor, "runs 1"]:
        """The mean absolute change of the standardised target over the specification's lag, or over one period."""
        target, lag = self.scales.standardised(self.histories.target).flatten(0, 1), self.specification.change_lag
        over_lag, over_one = ((target[:, n:] - target[:, :-n]).abs().nanmean(dim=1) for n in (lag, 1))
        has_lag = by_run(self.histories.length >= 2 * lag)
        return (
            torch.where(has_lag, over_lag, over_one).nan_to_num(1.0).clamp(min=self.specification.least_change)[:, None]
        )

    @property
    def spread(self) -> Float[Tensor, "runs 1"]:
        """One unit of the filter's target, on the run's scale."""
        return self.change * self.scales.target_moments.spread.flatten(0, 1)

    @cached_property
    def tail(self) -> Float[Tensor, " runs"]:
        histories, specification = self.histories, self.specification
        has_zeros = (histories.target == 0).sum(dim=1) > specification.normal_zero_share * histories.length
        return by_run(torch.where(has_zeros, specification.normal_tail, specification.tail).to(histories.target.dtype))

    def driver_inputs(self, drivers: Float[Tensor, "histories periods drivers"]) -> Inputs:
        specification, varies = self.specification, self.scales.varies.flatten(0, 1)
        standardised, is_indicator = self.scales.drivers(drivers).flatten(0, 1), by_run(self.histories.is_indicator)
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
    units: Units
    findings: Findings
    skipped: Int[Tensor, " histories"]
    """The periods that came before these histories' first."""

    @classmethod
    def of(cls, histories: Histories, specification: DynamicSpecification, findings: Findings) -> "Design":
        return cls(histories, Units(histories, specification), findings, torch.zeros_like(histories.length))

    @property
    def specification(self) -> DynamicSpecification:
        return self.units.specification

    @property
    def widths(self) -> list[int]:
        return [columns.shape[2] for columns in self._columns_by_term]

    @cached_property
    def columns(self) -> Float[Tensor, "runs periods states"]:
        """Of the level, the slope and then each term."""
        histories, terms = self.histories, list(zip(self.specification.terms, self._columns_by_term, strict=True))
        # What the dates give is laid out once for each calendar, and then copied in one piece.
        dated = histories.target.new_zeros(histories.calendars, len(histories.periods), 2 + sum(self.widths))
        dated[..., 0] = 1
        for (term, columns), place in zip(terms, dated[..., 2:].split(self.widths, dim=2), strict=True):
            if self._is_dated(term):
                place.copy_(columns)
        found = dated.index_select(0, by_run(histories.calendar_of)).unflatten(0, (-1, 2))
        for (term, columns), place in zip(terms, found[..., 2:].split(self.widths, dim=3), strict=True):
            if not self._is_dated(term):
                place.copy_(columns.unflatten(0, (len(histories), -1)))
            if term.least_history:
                place[(self.units.histories.length < term.least_history).nonzero()[:, 0]] = 0
        return found.flatten(0, 1)

    def observations(self, latest: int | None = None) -> Observations:
        """Of the whole past, or of its latest periods."""
        target = self.units.scales.standardised(self.histories.target).flatten(0, 1) / self.units.change
        end = by_run(self.histories.length)
        start = torch.zeros_like(end) if latest is None else (end - latest).clamp(min=0)
        return Observations(target, self.columns, start, end, self.units.tail)

    def filtered(self, observations: Observations, system: System, before: Filtered | None = None) -> Filtered:
        """A history without logs has the same run twice. Where their systems are the same too, one filter is enough."""
        is_twin = ~self.units.histories.allows_logs
        for part in system:
            is_twin &= (part[::2] == part[1::2]).flatten(1).all(dim=1)
        is_skipped = torch.stack([torch.zeros_like(is_twin), is_twin], dim=1).flatten()
        end = torch.where(is_skipped, observations.start, observations.end)
        state = kalman_filter(observations._replace(end=end), system, before)
        source = torch.arange(len(end), device=end.device) - is_skipped.long()
        return Filtered(*(part[source] for part in state))

    def _is_dated(self, term: Term) -> bool:
        return {term.factor, term.phase} <= {None, *self.histories.calendar}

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
        inputs = dated | found | self.units.driver_inputs(histories.drivers) | {"one": one}
        return [term.columns(inputs) for term in self.specification.terms]
