"""Each series with the origins from which it is forecast. The last is the end of its history: the real forecast."""

from dataclasses import dataclass, fields, replace
from statistics import mode
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.data.anomalies import NO_ANOMALIES, Values
from iigatorch.forecasting.data.future import up_to
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.forecasting.data.responses import logs_of
from iigatorch.forecasting.data.windows import Rows, Windows
from iigatorch.series.time.calendar import Calendar

Chosen = Bool[np.ndarray, "series origins"]
ByFold = Shaped[np.ndarray, "series origins"]
FEWEST_VALUES = 6
"""In a backtest's past."""
REFIT_GROWTH = 1.2
"""What is costly to learn at one origin also serves later ones, until the history is this many times as long."""


@dataclass(frozen=True)
class Folds:
    """A fold is one series at one origin. The origins of a series stand in order, and end in the last column."""

    calendar: Calendar
    regressors: CalendarRegressors
    series: Shaped[np.ndarray, " series"]
    """Each `Series`, which is a view of the panel."""
    offsets: Int[np.ndarray, " series"]
    """The periods of the table that precede each series."""
    ends: Int[np.ndarray, "series origins"]
    """The periods of its series that each fold knows. 0 where a series has fewer origins."""
    ahead: Int[np.ndarray, " series"]
    """How far its backtests look."""
    planned: Float[np.ndarray, "series reach drivers"]
    """The drivers that follow from the date, after each history. The others may be NaN."""
    lifts: ByFold
    responses: ByFold
    profiles: ByFold
    anomalies: ByFold
    siblings: ByFold
    """These five are as in `Windows`. Each holds only what was known at its origin."""

    @classmethod
    def of(cls, panel: Panel, places: Rows, horizon: int = 1, backtests: int = 0, reach: int = 0) -> "Folds":
        series = np.fromiter(map(panel.modelled, places.tolist()), object, len(places))
        # No backtest may score a history that is borrowed.
        is_tested = ~panel.is_told & (panel.reported_from <= panel.lengths // 2)
        schedules = [origins(one.target, horizon, backtests * is_tested[one.place]) for one in series]
        ends = np.zeros((len(series), 1 + max(len(earlier) for _, earlier in schedules)), dtype=int)
        ends[:, -1] = panel.lengths[places]
        for row, (_, earlier) in zip(ends[:, -2::-1], schedules, strict=True):
            row[: len(earlier)] = earlier
        planned = np.full((len(series), reach, panel.driver_columns), np.nan)
        if reach and not panel.can_be_unknown.all():
            planned[:] = [
                future.drivers for future in up_to(panel, None, dict.fromkeys(places.tolist(), reach)).values()
            ]
        return cls(
            panel.calendar,
            panel.regressors,
            series,
            offsets=panel.calendar.positions(panel.next_ordinals[places], panel.first_ordinal) - ends[:, -1],
            ends=ends,
            ahead=np.array([ahead if earlier else 0 for ahead, earlier in schedules]),
            planned=planned,
            lifts=np.full(ends.shape, None),
            responses=np.full(ends.shape, None),
            profiles=np.full(ends.shape, None),
            anomalies=np.full(ends.shape, NO_ANOMALIES),
            siblings=np.full(ends.shape, None),
        )

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: Rows | list[int]) -> "Folds":
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)[2:]})

    @property
    def lengths(self) -> Int[np.ndarray, " series"]:
        return self.ends[:, -1]

    @property
    def driver_columns(self) -> int:
        return self.planned.shape[2]

    @property
    def exist(self) -> Chosen:
        return self.ends > 0

    @property
    def are_backtests(self) -> Chosen:
        return self.exist & (self.ends < self.ends[:, -1:])

    @property
    def periods_back(self) -> Int[np.ndarray, "series backtests"]:
        """The periods of the history that follow each backtest's origin, or 0."""
        return ((self.ends[:, -1:] - self.ends) * self.exist)[:, :-1]

    @cached_property
    def origins(self) -> Int[np.ndarray, "series origins"]:
        """The periods of the table that each fold knows, or 0."""
        return (self.offsets[:, None] + self.ends) * self.exist

    @cached_property
    def usual_origin(self) -> int | None:
        """The earliest origin that most series have. What is learnt from the table until then serves most backtests."""
        earliest = self.origins[np.arange(len(self)), self.exist.argmax(axis=1)][self.ahead > 0]
        return mode(earliest.tolist()) if len(earliest) else None

    @cached_property
    def by_origin(self) -> dict[int, Rows]:
        """The series that have a fold at each origin."""
        rows, origins = np.nonzero(self.exist)[0], self.origins[self.exist]
        order = np.argsort(origins, kind="stable")
        distinct, firsts = np.unique(origins[order], return_index=True)
        return dict(zip(distinct.tolist(), np.split(rows[order], firsts[1:]), strict=True))

    def at(self, origin: int) -> "Folds":
        """The table as it was then, with one fold for each series. One that had no fold there is not adjusted."""
        is_there = self.origins == origin
        has_fold = is_there.any(axis=1, keepdims=True)

        def kept(found: ByFold, otherwise: Any) -> ByFold:
            return np.where(has_fold, np.take_along_axis(found, is_there.argmax(axis=1)[:, None], 1), otherwise)

        return replace(
            self,
            ends=(origin - self.offsets).clip(0, self.lengths)[:, None],
            lifts=kept(self.lifts, None),
            responses=kept(self.responses, None),
            profiles=kept(self.profiles, None),
            anomalies=kept(self.anomalies, NO_ANOMALIES),
            siblings=kept(self.siblings, None),
        )

    @property
    def real(self) -> "Folds":
        """Without the backtests."""
        by_fold = "ends", "lifts", "responses", "profiles", "anomalies", "siblings"
        return replace(self, **{name: getattr(self, name)[:, -1:] for name in by_fold})

    def windows(self, chosen: Chosen | None = None) -> Windows:
        """Of the chosen folds, by default all, with their lifts, responses, profiles and anomalies taken out."""
        chosen = self.exist if chosen is None else chosen
        owners, lengths = np.nonzero(chosen)[0], self.ends[chosen]
        series, lifts = self.series[owners], self.lifts[chosen]
        recorded = np.full((len(owners), lengths.max(initial=0)), np.nan)
        drivers = np.zeros((*recorded.shape, self.driver_columns))
        next_drivers = np.zeros((len(owners), drivers.shape[2]))
        for row, (one, length) in enumerate(zip(series, lengths.tolist(), strict=True)):
            recorded[row, :length] = one.target[:length]
            drivers[row, :length] = one.drivers[:length]
            if length == len(one.target) and len(one.planned):
                next_drivers[row] = np.nan_to_num(one.planned[0])
        places = np.array([one.place for one in series], dtype=int)
        found = Windows(
            self.calendar,
            self.regressors,
            target=recorded.copy(),
            recorded=recorded,
            drivers=drivers,
            next_drivers=next_drivers,
            lengths=lengths,
            later=np.array([len(one.target) for one in series]) - lengths,
            starts=np.array([one.start for one in series]),
            places=places,
            series=places,
            lifts=lifts,
            responses=self.responses[chosen],
            profiles=self.profiles[chosen],
            anomalies=np.full(len(owners), NO_ANOMALIES),
            siblings=self.siblings[chosen],
        )
        for row in np.flatnonzero(lifts).tolist():
            history = found.history(row)
            history[:] = lifts[row].removed_from(history, regressors_of(found, row, lifts[row].columns))
        if found.responses.any():
            factor, offset = found.as_factor_and_offset(logs_of(found.responses, found.stretches))
            found.target[:] = (found.target - offset) / factor
        for row in np.flatnonzero(found.profiles).tolist():
            history = found.history(row)
            history[:] = found.profiles[row].removed_from(history)
        return found.without(self.anomalies[chosen])

    def following(self, chosen: Chosen) -> Float[np.ndarray, "windows ahead target_and_drivers"]:
        """What came true after these backtests. Past a backtest's own reach, its last drivers stay."""
        owners = np.nonzero(chosen)[0]
        found = np.full((len(owners), self.ahead[owners].max(), 1 + self.driver_columns), np.nan)
        for rows, one, end, ahead in zip(
            found, self.series[owners], self.ends[chosen], self.ahead[owners], strict=True
        ):
            rows[:ahead, 0] = one.target[end : end + ahead]
            rows[:ahead, 1:] = one.drivers[end : end + ahead]
            rows[ahead:, 1:] = rows[ahead - 1, 1:]
        return found


def regressors_of(windows: Windows, row: int, columns: Rows) -> Float[np.ndarray, "columns periods"]:
    """These columns of the regressors, over one window's history."""
    drivers = np.vstack([windows.drivers[row, : windows.lengths[row]], windows.next_drivers[row]])
    return windows.regressors.table(windows.calendar, windows.places[row], windows.starts[row], drivers, columns)[
        :, :-1
    ]


def origins(target: Values, horizon: int, most: int) -> tuple[int, list[int]]:
    """How far the backtests look ahead, and the length of each one's past, latest first.

    They look at most a quarter of the history ahead, overlap by half, and always train on half the history.
    """
    periods = len(target)
    ahead = min(horizon, max(1, periods // 4))
    ends = range(periods - ahead, periods // 2 - 1, -max(1, ahead // 2))[:most]
    return ahead, [end for end in ends if np.isfinite(target[:end]).sum() >= FEWEST_VALUES]
