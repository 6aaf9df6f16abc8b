"""What a period without a row means: closed, zero or unknown."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.core.errors import ChoiceNeeded, listing
from iigatorch.series.request import SUMMING, Gaps
from iigatorch.series.time.calendar import Calendar, Ordinals
from iigatorch.series.time.inference import closed_slots
from iigatorch.series.time.values import labels

# Up to this share of the periods, or this many, absent ones are taken to be gaps in the record.
_FEW_SHARE, _FEW = 0.1, 3
# With this many periods for each row, the rows are events and not periods.
_SPARSEST = 50


@dataclass(frozen=True)
class Grid:
    """One series on consecutive periods."""

    origin: float
    rows: Int[np.ndarray, " periods"]
    """Each period's row, or −1."""
    target: Float[np.ndarray, " periods"]
    history: int
    """The periods up to the last with a value."""
    unknown: Ordinals
    """The absent periods that count as unknown."""
    closed: Bool[np.ndarray, " week"] | None
    """The periods of the week in which this series is closed while others are open."""


def on_grid(
    ordinals: Ordinals, target: Float[np.ndarray, " rows"], calendar: Calendar, gaps: Gaps | None, latest: float
) -> Grid:
    """For sorted rows with at least one value. `latest` is the last period for which any series has one.

    The series starts at its first value. With `gaps` zero, it runs on to `latest`.
    """
    known = np.flatnonzero(np.isfinite(target))
    origin = ordinals[known[0]]
    places = calendar.positions(ordinals[known[0] :], origin)
    history = int(places[known[-1] - known[0]]) + 1
    if gaps == "zero" and history == places[-1] + 1:
        history = int(calendar.positions(np.array([latest]), origin)[0]) + 1
    if gaps is None and places[-1] > _SPARSEST * len(places):
        raise ChoiceNeeded(
            "The times are not evenly spaced. If the rows are orders, sum them with data.frequency=day, week or month.",
            *SUMMING,
        )
    rows = np.full(max(history, places[-1] + 1), -1)
    rows[places] = np.arange(known[0], len(target))
    values = np.where(rows < 0, np.nan, target[rows])
    absent = np.flatnonzero(rows[:history] < 0)
    # The hour that a clock change skips has no row, and needs none.
    absent = absent[calendar.occurrences(origin + calendar.step * absent) > 0]
    if gaps == "zero":
        values[absent] = 0.0
        return Grid(origin, rows, values, history, np.empty(0), None)
    unknown, closed = origin + calendar.step * absent, None
    if calendar.slots_per_day and len(absent) > _FEW:
        closed = closed_slots(calendar.slots(ordinals), calendar.slots_per_day)
        unknown = unknown[~closed[calendar.slots(unknown) % len(closed)]]
        closed = closed if len(unknown) < len(absent) else None
    if gaps is None and len(unknown) > max(_FEW, _FEW_SHARE * history) and not (target == 0).any():
        raise ChoiceNeeded(
            f"{len(unknown):,} of {history:,} periods have no row: {listing(labels(calendar.times(unknown[:3])))} and "
            "others. Set data.gaps=zero if nothing was sold in them, or data.gaps=unknown if the record is missing.",
            {"data.gaps": "zero"},
        )
    return Grid(origin, rows, values, history, unknown, closed)


def only_planned(ordinals: Ordinals, calendar: Calendar, latest: float) -> Grid:
    """For an item without a value. It sold nothing in the `latest` period, and its later rows are its plan."""
    places = calendar.positions(ordinals, latest)
    rows = np.full(1 + max(0, places[-1]), -1)
    rows[places[places > 0]] = np.flatnonzero(places > 0)
    return Grid(latest, rows, np.r_[0.0, np.full(len(rows) - 1, np.nan)], 1, np.empty(0), None)
