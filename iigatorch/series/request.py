"""What the user has said about a table of series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from iigatorch.tables.columns import as_names

Frequency = Literal["hour", "day", "week", "month", "quarter", "year"]
Gaps = Literal["zero", "unknown"]
Aggregate = Literal["sum", "mean"]
FEWEST_ROWS = 3
SUMMING: list[dict[str, object]] = [{"data.frequency": frequency} for frequency in ("month", "week", "day")]
"""The settings to try for a list of orders."""


@dataclass(frozen=True)
class Request:
    """Each role is one name or several, as typed. None leaves the choice to us."""

    target: Any = None
    time: Any = None
    series: Any = None
    drivers: Any = None
    frequency: Frequency | None = None
    gaps: Gaps | None = None
    day_first: bool | None = None
    source: str = "The table"
    aggregate: Aggregate | None = None
    available: Any = None
    since: Any = None
    until: Any = None
    count: Any = None
    where: Mapping[str, Any] | None = None
    country: Any = None
    """The column that names each series' holidays."""
    events: pd.DataFrame | None = None
    fiscal_start: int | None = None
    items: pd.DataFrame | None = None
    groups: Any = None
    measures: tuple[str, ...] = ()
    """A series column that has unlike measures, and then those of its labels that totals add up."""

    @property
    def counted(self) -> list[Any]:
        """The column whose distinct values are counted, if there is one."""
        return [] if self.count is None or isinstance(self.count, bool) else [self.count]

    @property
    def labels(self) -> list[Any]:
        """The columns that name a row or choose it."""
        return [*as_names(self.series), *as_names(self.time), *(self.where or ()), *as_names(self.country)]
