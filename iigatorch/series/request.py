"""What the user has said about a table of series."""

from dataclasses import dataclass
from typing import Any, Literal

Frequency = Literal["hour", "day", "week", "month", "quarter", "year"]
Gaps = Literal["zero", "unknown"]
Aggregate = Literal["sum", "mean"]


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
