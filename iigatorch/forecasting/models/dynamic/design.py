"""Histories as the columns and the target of the dynamic regression. A run is one history on one scale."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.forecasting.models.dynamic.kalman import Observations
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Inputs
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.scales import Scales


@dataclass(frozen=True)
class Findings:
    """What each history showed before the search, which takes it as given. Zero stands for nothing."""

    cycle_period: Float[Tensor, " histories"]
    dates: Float[Tensor, "histories dates"]
    """Those that stand out each year."""


def by_run(by_history: Tensor) -> Tensor:
    return by_history.repeat_interleave(2, dim=0)


@dataclass(frozen=True)
class Design:
    histories: Histories
    specification: DynamicSpecification
    findings: Findings

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.histories, 1)

    @cached_property
    def unit(self) -> Float[Tensor, "runs 1"]:
        """The mean absolute change of the standardised target over the specification's lag, or over one period."""
        target = torch.where(self.histories.known[:, None], self.scales.target, torch.nan).flatten(0, 1)
        lag = self.specification.change_lag
        over_lag, over_one = ((target[:, n:] - target[:, :-n]).abs().nanmean(dim=1) for n in (lag, 1))
        has_lag = by_run(self.histories.length >= 2 * lag)
        return (
            torch.where(has_lag, over_lag, over_one).nan_to_num(1.0).clamp(min=self.specification.least_change)[:, None]
        )

    @property
    def spread(self) -> Float[Tensor, "runs 1"]:
        """One unit of the filter's target, on the run's scale."""
        return self.unit * self.scales.target_moments.spread.flatten(0, 1)

    @cached_property
    def columns(self) -> list[Tensor]:
        """For each term, [runs, periods, columns]."""
        inputs = self.inputs(self.histories.drivers)
        lengths = by_run(self.histories.length)[:, None, None]
        return [term.columns(inputs) * (lengths >= term.least_history) for term in self.specification.terms]

    @property
    def widths(self) -> list[int]:
        return [columns.shape[2] for columns in self.columns]

    def observations(self, latest: int | None = None) -> Observations:
        """Of the whole past, or of its latest periods."""
        histories, specification = self.histories, self.specification
        target = torch.where(histories.known[:, None], self.scales.target, torch.nan).flatten(0, 1) / self.unit
        trend = target.new_tensor([1.0, 0.0]).expand(*target.shape, 2)
        end = by_run(histories.length)
        has_zeros = (histories.target == 0).sum(dim=1) > specification.normal_zero_share * histories.length
        tail = by_run(torch.where(has_zeros, specification.normal_tail, specification.tail).to(target.dtype))
        start = torch.zeros_like(end) if latest is None else (end - latest).clamp(min=0)
        return Observations(target, torch.cat([trend, *self.columns], dim=2), start, end, tail)

    def inputs(self, drivers: Float[Tensor, "histories periods drivers"]) -> Inputs:
        histories, specification = self.histories, self.specification
        periods, count = drivers.shape[1:]
        inputs = {name: by_run(values[:, :periods]) for name, values in histories.calendar.items()}
        standardised = self.scales.inputs(drivers).flatten(0, 1)
        now, before = standardised[..., :count], standardised[..., count : 2 * count]
        is_indicator = by_run(histories.is_indicator)
        flags = specification.flag_height * by_run(drivers)
        earlier_flags = torch.cat([flags[:, :1], flags[:, :-1]], dim=1)
        curves = [(specification.curve_steepness * (now - centre)).tanh() for centre in specification.curve_centres]
        varies = (now != 0).any(dim=1, keepdim=True)
        inputs |= {
            "one": now.new_ones(len(now), periods, 1),
            "drivers": torch.where(is_indicator, flags * varies, now),
            "lagged drivers": torch.where(is_indicator, earlier_flags * varies, before),
            "driver curves": torch.cat([curve * (varies & ~is_indicator) for curve in curves], dim=2),
        }
        period = by_run(self.findings.cycle_period)[:, None, None]
        inputs["has cycle"] = inputs["one"] * (period > 0)
        inputs["cycle"] = histories.periods[:, None] / torch.where(period > 0, period, 1.0)
        if "date" in inputs:
            inputs["returning dates"] = (inputs["date"] == by_run(self.findings.dates)[:, None]).to(now.dtype)
        return inputs
