"""Histories of unequal length as one batch."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property


class Calendars(NamedTuple):
    """What the dates say. Histories with the same dates have one calendar."""

    columns: dict[str, Float[np.ndarray, "calendars periods _"]]
    of_history: Int[np.ndarray, " histories"]


@dataclass(frozen=True)
class Histories:
    """Each history starts at period 0. Past its length, and where unknown, its target is NaN."""

    target: Float[Tensor, "histories periods"]
    drivers: Float[Tensor, "histories periods drivers"]
    length: Int[Tensor, " histories"]
    calendar: dict[str, Tensor]
    """What the dates say, by name. Each is [calendars, periods, columns], and runs on as far as any forecast."""
    calendar_of: Int[Tensor, " histories"]
    earliest: Int[Tensor, " histories"]
    """The row of the same series at its first origin, from which a model may go on."""

    @classmethod
    def of(
        cls,
        target: Float[np.ndarray, "histories periods"],
        drivers: Float[np.ndarray, "histories periods drivers"],
        lengths: Int[np.ndarray, " histories"],
        device: torch.device,
        calendars: Calendars | None = None,
        earliest: Int[np.ndarray, " histories"] | None = None,
    ) -> "Histories":
        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(device)

        columns, calendar_of = calendars or ({}, np.zeros(len(target), dtype=int))
        return cls(
            tensor(target),
            tensor(drivers),
            tensor(lengths),
            {name: tensor(values) for name, values in columns.items()},
            tensor(calendar_of),
            tensor(np.arange(len(target)) if earliest is None else earliest),
        )

    def take(self, chosen: Int[Tensor, " chosen"]) -> "Histories":
        """None of them goes on from another."""
        rows = torch.arange(len(chosen), device=chosen.device)
        return Histories(
            self.target[chosen],
            self.drivers[chosen],
            self.length[chosen],
            self.calendar,
            self.calendar_of[chosen],
            rows,
        )

    def since(self, first: Int[Tensor, " histories"], horizon: int = 0) -> "Histories":
        """From these periods on. The calendar must reach `horizon` periods past the longest history."""
        length = self.length - first
        steps = torch.arange(int(length.max()) + horizon, device=first.device)
        rows = torch.arange(len(self), device=first.device)
        periods = (first[:, None] + steps[: len(steps) - horizon]).clamp(max=len(self.periods) - 1)
        stretches, calendar_of = (self.calendar_of * len(self.periods) + first).unique(return_inverse=True)
        calendars = stretches[:, None] // len(self.periods)
        dates = (stretches[:, None] % len(self.periods) + steps).clamp(max=len(self.periods) + horizon - 1)
        calendar = {name: values[calendars, dates] for name, values in self.calendar.items()}
        target = self.target.gather(1, periods).masked_fill(steps[: periods.shape[1]] >= length[:, None], math.nan)
        return Histories(target, self.drivers[rows[:, None], periods], length, calendar, calendar_of, rows)

    def alone(self, horizon: int) -> "Histories":
        """Without drivers, and with room for a forecast."""
        return replace(self, drivers=self.drivers[..., :0]).extended(self.drivers.new_empty(len(self), horizon, 0))

    def __len__(self) -> int:
        return len(self.target)

    @property
    def calendars(self) -> int:
        return max(map(len, self.calendar.values()), default=int(self.calendar_of.max()) + 1)

    @property
    def periods(self) -> Int[Tensor, " periods"]:
        return torch.arange(self.target.shape[1], device=self.target.device)

    @cached_property
    def past(self) -> Bool[Tensor, "histories periods"]:
        return self.periods < self.length[:, None]

    @cached_property
    def known(self) -> Bool[Tensor, "histories periods"]:
        return self.target.isfinite()

    @cached_property
    def informative(self) -> Bool[Tensor, "histories periods"]:
        """The first known value only fixes the level."""
        return self.known & (self.known.cumsum(dim=1) > 1)

    @property
    def gaps(self) -> Bool[Tensor, "histories periods"]:
        """The unknown periods between two known ones."""
        return ~self.known & (self.known.cumsum(dim=1) > 0) & (self.known.flip(1).cumsum(dim=1).flip(1) > 0)

    @property
    def allows_logs(self) -> Bool[Tensor, " histories"]:
        return ~(self.target <= 0).any(dim=1)

    @property
    def never_negative(self) -> Bool[Tensor, " histories"]:
        return ~(self.target < 0).any(dim=1)

    @property
    def is_indicator(self) -> Bool[Tensor, "histories 1 drivers"]:
        """The drivers that were always 0 or 1."""
        return ((self.drivers == 0) | (self.drivers == 1) | ~self.past[..., None]).all(dim=1, keepdim=True)

    @cached_property
    def driver_range(self) -> tuple[Float[Tensor, "histories 1 drivers"], Float[Tensor, "histories 1 drivers"]]:
        is_later = ~self.past[..., None]
        low = self.drivers.masked_fill(is_later, math.inf).amin(dim=1, keepdim=True)
        high = self.drivers.masked_fill(is_later, -math.inf).amax(dim=1, keepdim=True)
        return low, high

    @property
    def typical_change(self) -> Float[Tensor, "histories 1 drivers"]:
        """One standard deviation, or 1 for an indicator."""
        values = torch.where(self.past[..., None], self.drivers, math.nan)
        deviation = (values - values.nanmean(dim=1, keepdim=True)).square().nanmean(dim=1, keepdim=True).sqrt()
        return torch.where(self.is_indicator, 1.0, deviation)

    @property
    def leap_weeks(self) -> Bool[Tensor, "histories periods_and_horizon"] | None:
        """The periods in which the season stands still: 53rd weeks."""
        return self.calendar["leap week"][self.calendar_of, :, 0] > 0 if "leap week" in self.calendar else None

    def log_jacobian(self, used: Bool[Tensor, "histories periods"]) -> Float[Tensor, " histories"]:
        """Σ log |dg/dy| = −Σ log y over these periods, which turns a density of the logs into one of the target."""
        return -torch.where(used & self.allows_logs[:, None], self.target.log(), 0.0).sum(dim=1)

    def future(self, horizon: int) -> Int[Tensor, "histories horizon"]:
        return self.length[:, None] + torch.arange(horizon, device=self.length.device)

    def extended(self, drivers: Float[Tensor, "histories horizon drivers"]) -> "Histories":
        """With these drivers in the periods that follow each history."""
        horizon = drivers.shape[1]
        longer = torch.cat([self.drivers, torch.zeros_like(drivers)], dim=1)
        longer.scatter_(1, self.future(horizon)[..., None].expand_as(drivers), drivers)
        target = torch.nn.functional.pad(self.target, (0, horizon), value=math.nan)
        return replace(self, target=target, drivers=longer)

    def moved_drivers(
        self, change: Float[Tensor, "histories periods drivers"]
    ) -> Float[Tensor, "histories periods drivers"]:
        """A driver that was always positive falls by the ratio by which it would rise. It then stays positive,
        however large the change, and its logarithm stays sensible."""
        stays_positive = ((self.drivers > 0) | ~self.past[..., None]).all(dim=1, keepdim=True) & (self.drivers > 0)
        return torch.where(
            stays_positive & (change < 0), self.drivers / (1 - change / self.drivers), self.drivers + change
        )

    def of_drivers(self) -> "Histories":
        """Each driver of each history as a history of its own."""
        values = torch.where(self.past[..., None], self.drivers, math.nan).mT.flatten(0, 1)
        count = self.drivers.shape[2]
        earliest = count * self.earliest[:, None] + torch.arange(count, device=values.device)
        return Histories(
            values,
            values.new_empty(*values.shape, 0),
            self.length.repeat_interleave(count),
            self.calendar,
            self.calendar_of.repeat_interleave(count),
            earliest.flatten(),
        )
