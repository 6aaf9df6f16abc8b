"""A forecaster's settings. Each is at once an argument of `Forecaster`, a config key and a line of the manual."""

import math
from dataclasses import dataclass
from typing import Literal

from iigatorch.core.limits import MAX_HORIZON
from iigatorch.core.settings import SettingError, Settings, checked, named, setting
from iigatorch.search import ALGORITHMS, Algorithm
from iigatorch.series.request import Aggregate

Point = Literal["auto", "median", "mean"]


@dataclass(frozen=True, kw_only=True)
class ForecastSettings(Settings):
    season_length: int | float | tuple[int | float, ...] | None = setting(
        None,
        "Periods in a season, or a list of several. null infers them from dates; 1 is none.",
        at_least=1,
        at_most=10_000,
    )
    holidays: str | None = setting(
        None, "A country code, optionally with a subdivision: US, CN, DE-BY. Or a column with each series' code."
    )
    fiscal_start: int | None = setting(
        None,
        "The month in which the year starts: for fiscal times, and for totals by quarter and year.",
        at_least=1,
        at_most=12,
    )
    point: Point = setting(
        "auto",
        "What the `forecast` column is. `auto` is near the median, or the mean where medians would add up too low.",
    )
    cap: float | None = setting(None, "No forecast or bound is higher.")
    floor: float | None = setting(None, "No forecast or bound is lower.")
    aggregate: Aggregate | None = setting(
        None,
        "How totals and `data.frequency` combine the target: `sum` or `mean`. null averages rates and percentages.",
    )
    outliers: bool = setting(True, "Allow for outliers, steps, unusual ends and the causes of zeros.")
    pool: bool = setting(True, "Learn across series, use the pooled network, and reconcile with the total.")
    members: int = setting(16, "Networks for each series; a multiple of 4.", at_least=4)
    hidden: int = setting(3, "Hidden units of every second network; 0 makes them all linear.", at_least=0)
    backtests: int = setting(
        6,
        "Most backtests for each series. 0 is quicker, but changes the forecast: there is then no pooled network and "
        "no reconciling with the total, and the ranges are not calibrated.",
        at_least=0,
    )
    max_history: int | None = setting(
        None,
        "Only this many of the latest periods are used. null is 300 for the network model, and otherwise 20,000.",
        at_least=10,
        at_most=200_000,
    )
    kernel_search: str = setting("cmaes", "The search for the dynamic regression's parameters.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members % 4:
            raise SettingError(f"members must be a multiple of 4, not {self.members}.")
        if self.cap is not None and self.floor is not None and self.cap <= self.floor:
            raise SettingError(f"cap must be above floor, and {self.cap:g} is not above {self.floor:g}.")
        named("kernel_search", self.kernel_search, ALGORITHMS, Algorithm)  # type: ignore[type-abstract]

    @property
    def limits(self) -> tuple[float, float]:
        return -math.inf if self.floor is None else self.floor, math.inf if self.cap is None else self.cap

    @property
    def seasons(self) -> tuple[float, ...]:
        """Those that were set, shortest first."""
        given = self.season_length
        return tuple(sorted(set(given))) if isinstance(given, tuple) else (given,) if given else ()


def checked_horizon(horizon: int | None) -> int | None:
    return checked("horizon", horizon, int | None, at_least=1, at_most=MAX_HORIZON)
