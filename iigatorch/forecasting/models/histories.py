"""Histories of unequal length as one batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor


@dataclass(frozen=True)
class Histories:
    """Each history starts at period 0. Past its length, and where unknown, its target is NaN."""

    target: Float[Tensor, "histories periods"]
    drivers: Float[Tensor, "histories periods drivers"]
    length: Int[Tensor, " histories"]
    calendar: dict[str, Tensor]
    """What the dates say, by name. Each is [calendars, periods, columns], and runs on as far as any forecast."""
    calendar_of: Int[Tensor, " histories"]
    """Histories with the same dates have one calendar."""

    @classmethod
    def of(
        cls,
        targets: Sequence[np.ndarray],
        drivers: Sequence[np.ndarray],
        device: torch.device,
        calendars: Sequence[dict[str, np.ndarray]] | None = None,
    ) -> "Histories":
        def stacked(arrays: Sequence[np.ndarray], padding: float) -> Tensor:
            return torch.from_numpy(padded(arrays, padding)).to(device)

        calendars = calendars or [{}] * len(targets)
        distinct = {id(own): own for own in calendars}
        calendar = {name: stacked([own[name] for own in distinct.values()], 0.0) for name in calendars[0]}
        places = {key: place for place, key in enumerate(distinct)}
        calendar_of = torch.tensor([places[id(own)] for own in calendars], device=device)
        length = torch.tensor([len(target) for target in targets], device=device)
        return cls(stacked(targets, np.nan), stacked(drivers, 0.0), length, calendar, calendar_of)

    def take(self, chosen: Int[Tensor, " chosen"] | list[int]) -> "Histories":
        return Histories(
            self.target[chosen], self.drivers[chosen], self.length[chosen], self.calendar, self.calendar_of[chosen]
        )

    def since(self, first: Int[Tensor, " histories"], horizon: int) -> "Histories":
        """From these periods on, up to `horizon` past the longest history, for which there must be room."""
        count = int((self.length - first).max()) + horizon
        periods = (first[:, None] + torch.arange(count, device=first.device)).clamp(max=len(self.periods) - 1)
        rows = torch.arange(len(self), device=first.device)
        calendar = {name: values[self.calendar_of[:, None], periods] for name, values in self.calendar.items()}
        return Histories(
            self.target.gather(1, periods), self.drivers[rows[:, None], periods], self.length - first, calendar, rows
        )

    def alone(self, horizon: int) -> "Histories":
        """Without drivers, and with room for a forecast."""
        return replace(self, drivers=self.drivers[..., :0]).extended(self.drivers.new_empty(len(self), horizon, 0))

    def __len__(self) -> int:
        return len(self.target)

    @property
    def calendars(self) -> int:
        return max(map(len, self.calendar.values()), default=len(self))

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

    @property
    def typical_change(self) -> Float[Tensor, "histories 1 drivers"]:
        """One standard deviation, or 1 for an indicator."""
        values = torch.where(self.past[..., None], self.drivers, math.nan)
        deviation = (values - values.nanmean(dim=1, keepdim=True)).square().nanmean(dim=1, keepdim=True).sqrt()
        return torch.where(self.is_indicator, 1.0, deviation)

    @property
    def leap_weeks(self) -> Bool[Tensor, "histories periods"] | None:
        """The periods in which the season stands still: 53rd weeks."""
        return (
            self.calendar["leap week"][self.calendar_of, : len(self.periods), 0] > 0
            if "leap week" in self.calendar
            else None
        )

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
        length, calendar_of = (
            part.repeat_interleave(self.drivers.shape[2]) for part in (self.length, self.calendar_of)
        )
        return Histories(values, values.new_empty(*values.shape, 0), length, self.calendar, calendar_of)


def padded(arrays: Sequence[np.ndarray], padding: float) -> Float[np.ndarray, "arrays longest *columns"]:
    found = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), padding, dtype=float)
    for index, array in enumerate(arrays):
        found[index, : len(array)] = array
    return found


def padded_futures(futures: Sequence[Float[np.ndarray, "_ drivers"]]) -> Float[np.ndarray, "histories horizon drivers"]:
    """Each keeps its last drivers up to the longest one's end."""
    horizon = max(map(len, futures))
    return np.stack([np.pad(own, ((0, horizon - len(own)), (0, 0)), "edge") for own in futures])
