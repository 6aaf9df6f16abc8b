"""Histories on the two scales that members work on: as they are, and in logs."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.core.logs import log_with_knee
from iigatorch.forecasting.models.histories import Histories

CALENDAR_INPUTS = 3
"""Trend, and the sine and cosine of the season. They come after the drivers and their lags."""
LEAST_VARIANCE = 1e-20
"""Of a standardised target's innovations, so that an exact fit has a density."""
# A spread below this share of the mean is rounding error.
_ROUNDING = 1e-12
# A constant history gets a spread too small to show: this share of its value, and this much more for zeros.
_CONSTANT_SPREAD, _ZERO_SPREAD = 1e-9, 1e-100


@dataclass(frozen=True)
class Scaling:
    """How each history is standardised on its own past. An axis of length 2 is (plain, logs).

    Where the target was not always positive, the second is plain as well.
    """

    allows_logs: Bool[Tensor, " histories"]
    centre: Float[Tensor, "histories 2 1"]
    spread: Float[Tensor, "histories 2 1"]
    lowest_driver: Float[Tensor, "histories 1 drivers"]
    driver_centre: Float[Tensor, "histories 2 1 drivers"]
    driver_spread: Float[Tensor, "histories 2 1 drivers"]

    @classmethod
    def of(cls, histories: Histories) -> "Scaling":
        allows_logs = histories.allows_logs
        centre, spread = _moments(_target_on_both(histories.target, allows_logs)[..., None], histories.known)
        spread = torch.where(spread > 0, spread, _CONSTANT_SPREAD * centre.abs() + _ZERO_SPREAD)
        lowest, _ = histories.driver_range
        of_drivers = _moments(_drivers_on_both(histories.drivers, lowest, allows_logs), histories.past)
        return cls(allows_logs, centre[..., 0], spread[..., 0], lowest, *of_drivers)

    def target(self, target: Float[Tensor, "histories periods"]) -> Float[Tensor, "histories 2 periods"]:
        """Any values of the target. NaN where unknown, and where a value has no logarithm."""
        return (_target_on_both(target, self.allows_logs) - self.centre) / self.spread

    def drivers(
        self, drivers: Float[Tensor, "histories periods drivers"]
    ) -> Float[Tensor, "histories 2 periods drivers"]:
        """A driver that never varied is zero."""
        on_both = _drivers_on_both(drivers, self.lowest_driver, self.allows_logs)
        return torch.where(self.varies, (on_both - self.driver_centre) / self.driver_spread, 0.0)

    @property
    def varies(self) -> Bool[Tensor, "histories 2 1 drivers"]:
        return self.driver_spread > 0


@dataclass(frozen=True)
class Scales:
    """Histories as a network's target and inputs, on both scales."""

    histories: Histories
    season_length: int

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.histories)

    @cached_property
    def target(self) -> Float[Tensor, "histories 2 periods"]:
        """Zero where unknown."""
        return self.scaling.target(self.histories.target).nan_to_num(0.0)

    @property
    def bridged_target(self) -> Float[Tensor, "histories 2 periods"]:
        """With a line across each missing value, for the candidates' shared whitening, which cannot skip one."""
        known, t = self.histories.known, self.histories.periods
        before = torch.where(known, t, 0).cummax(dim=1).values
        after = torch.where(known, t, len(t) - 1).flip(1).cummin(dim=1).values.flip(1)
        left, right = (self.target.gather(2, index[:, None].expand(-1, 2, -1)) for index in (before, after))
        return torch.lerp(left, right, ((t - before).to(left.dtype) / (after - before).clamp(min=1))[:, None])

    def inputs(
        self, drivers: Float[Tensor, "histories periods drivers"]
    ) -> Float[Tensor, "histories 2 periods inputs"]:
        """The drivers, the drivers a period earlier, and the calendar."""
        scaled = self.scaling.drivers(drivers)
        return torch.cat([scaled, lagged(scaled), self._calendar[:, None].expand(-1, 2, -1, -1)], dim=3)

    @cached_property
    def _calendar(self) -> Float[Tensor, "histories periods 3"]:
        histories = self.histories
        t = histories.periods.to(histories.target.dtype).expand(len(histories), -1)
        # A uniform variable has a deviation of 1/√12.
        trend = math.sqrt(12) * (t / histories.length[:, None] - 0.5)
        angle, is_seasonal = 2 * math.pi / self.season_length * t, self.season_length > 2
        return torch.stack([trend, angle.sin() * is_seasonal, angle.cos() * is_seasonal], dim=2)


def lagged(values: Float[Tensor, "*runs periods columns"]) -> Float[Tensor, "*runs periods columns"]:
    """The first period stands in for the one before it."""
    return torch.cat([values[..., :1, :], values[..., :-1, :]], dim=-2)


def _target_on_both(
    target: Float[Tensor, "histories periods"], allows_logs: Bool[Tensor, " histories"]
) -> Float[Tensor, "histories 2 periods"]:
    logs = torch.where(target > 0, target, math.nan).log()
    return torch.stack([target, torch.where(allows_logs[:, None], logs, target)], dim=1)


def _drivers_on_both(
    drivers: Float[Tensor, "histories periods drivers"],
    lowest: Float[Tensor, "histories 1 drivers"],
    allows_logs: Bool[Tensor, " histories"],
) -> Float[Tensor, "histories 2 periods drivers"]:
    # The knee lies well below the history, so that a scenario may set a driver to zero.
    logs = log_with_knee(drivers, lowest / 2)
    in_logs = (lowest > 0) & allows_logs[:, None, None]
    return torch.stack([drivers, torch.where(in_logs, logs, drivers)], dim=1)


def _moments(
    values: Float[Tensor, "histories 2 periods columns"], used: Bool[Tensor, "histories periods"]
) -> tuple[Float[Tensor, "histories 2 1 columns"], Float[Tensor, "histories 2 1 columns"]]:
    """The mean and the deviation."""
    values = torch.where(used[:, None, :, None], values, math.nan)
    centre = values.nanmean(dim=2, keepdim=True)
    spread = (values - centre).square().nanmean(dim=2, keepdim=True).sqrt()
    return centre, torch.where(spread > _ROUNDING * centre.abs(), spread, 0.0)
