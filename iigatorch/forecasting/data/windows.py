"""A batch of histories, each as it was known at one origin."""

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.data.anomalies import NO_ANOMALIES, Anomalies
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.forecasting.data.responses import Stretches
from iigatorch.series.time.calendar import DAY, Calendar
from iigatorch.series.time.holidays import Holidays

Rows = Int[np.ndarray, " rows"]
ByWindow = Int[np.ndarray, " windows"]
ByPeriod = Float[np.ndarray, "windows periods"]
Objects = Shaped[np.ndarray, " windows"]
NO_PLACE = -1


@dataclass(frozen=True)
class Windows:
    """Each history starts in column 0. Past its length its target is NaN and its drivers are 0.

    The windows of one series stand together, earliest first.
    """

    calendar: Calendar
    regressors: CalendarRegressors
    target: ByPeriod
    """As a model is to see it: without the lifts, the response, the profile and the anomalies."""
    recorded: ByPeriod
    """As the table has it."""
    drivers: Float[np.ndarray, "windows periods drivers"]
    next_drivers: Float[np.ndarray, "windows drivers"]
    """The first row of the table's own plan, which says whether a promotion follows. 0 without one."""
    lengths: ByWindow
    later: ByWindow
    """The periods of the series that follow the origin. 0 for a real forecast."""
    starts: Float[np.ndarray, " windows"]
    """The ordinal of each first period."""
    places: ByWindow
    """In the panel, or NO_PLACE."""
    series: ByWindow
    """Windows with the same number are one series at several origins."""
    lifts: Objects
    """`Lifts`, or None."""
    responses: Objects
    """`Response`, or None."""
    profiles: Objects
    """`Profile`, or None."""
    anomalies: Objects
    siblings: Objects
    """`SiblingRegression`, or None."""

    def alone(self, target: ByPeriod, lengths: ByWindow, starts: Float[np.ndarray, " windows"]) -> "Windows":
        """Other histories on the same calendar, such as an index of the series."""
        count = len(target)
        return Windows(
            self.calendar,
            self.regressors,
            target=target,
            recorded=target,
            drivers=np.empty((*target.shape, 0)),
            next_drivers=np.empty((count, 0)),
            lengths=lengths,
            later=np.zeros(count, dtype=int),
            starts=starts,
            places=np.full(count, NO_PLACE),
            series=np.arange(count),
            lifts=np.full(count, None),
            responses=np.full(count, None),
            profiles=np.full(count, None),
            anomalies=np.full(count, NO_ANOMALIES),
            siblings=np.full(count, None),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def take(self, rows: Rows) -> "Windows":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        longest = self.lengths[rows].max(initial=0)
        by_period = {name: getattr(self, name)[rows, :longest] for name in ("target", "recorded", "drivers")}
        others = [field.name for field in fields(self)[2:] if field.name not in by_period]
        return replace(self, **by_period, **{name: getattr(self, name)[rows] for name in others})

    def with_at_least(self, values: int) -> "Windows":
        """A history with fewer known values repeats its first."""
        is_known = np.isfinite(self.target)
        lacking = (values - is_known.sum(axis=1)).clip(min=0)
        if not lacking.any():
            return self
        lengths = self.lengths + lacking
        columns = np.arange(lengths.max()) - lacking[:, None]
        places = np.arange(len(self))[:, None], columns.clip(0, self.target.shape[1] - 1)
        is_past = columns < self.lengths[:, None]
        first_value = self.target[np.arange(len(self)), is_known.argmax(axis=1)]
        target = np.where(columns < 0, first_value[:, None], self.target[places])
        return replace(
            self,
            target=np.where(is_past, target, np.nan),
            recorded=np.where(is_past, self.recorded[places], np.nan),
            drivers=np.where(is_past[..., None], self.drivers[places], 0.0),
            lengths=lengths,
            starts=self.starts - self.calendar.step * lacking,
            # A history that has moved no longer continues the earlier ones of its series.
            series=np.where(lacking > 0, -1 - np.arange(len(self)), self.series),
        )

    def without(self, anomalies: Objects) -> "Windows":
        """With these taken out of the target, which must not have lost any yet."""
        target = self.target.copy()
        for row in np.flatnonzero(anomalies):
            history = target[row, : self.lengths[row]]
            history[:] = anomalies[row].removed_from(history)
        return replace(self, target=target, anomalies=anomalies)

    def with_target(self, target: ByPeriod) -> "Windows":
        """Other values in the same periods, without drivers. No window continues another."""
        nothing = np.full(len(self), None)
        return replace(
            self, target=target, drivers=self.drivers[..., :0], series=np.arange(len(self)), responses=nothing
        )

    def history(self, row: int) -> Float[np.ndarray, " periods"]:
        return self.target[row, : self.lengths[row]]

    @cached_property
    def past(self) -> Bool[np.ndarray, "windows periods"]:
        return np.arange(self.target.shape[1]) < self.lengths[:, None]

    @cached_property
    def are_borrowed(self) -> Bool[np.ndarray, "windows 1 drivers"]:
        found = np.zeros((len(self), 1, self.drivers.shape[2]), dtype=bool)
        for row in np.flatnonzero(self.responses).tolist():
            found[row] = self.responses[row].is_borrowed
        return found

    @property
    def seen_drivers(self) -> Float[np.ndarray, "windows periods drivers"]:
        """As a model is to see them: 0 where the effect is borrowed."""
        return self.drivers * ~self.are_borrowed if self.are_borrowed.any() else self.drivers

    @property
    def stretches(self) -> Stretches:
        return Stretches(self.calendar, self.starts, self.drivers, self.past)

    def as_factor_and_offset(self, logs: Float[np.ndarray, "windows steps"]) -> Float[np.ndarray, "2 windows steps"]:
        """Each response's f, as what it does to the usual series."""
        scales = np.array([[response.scale if response else 0.0] for response in self.responses])
        return np.stack([np.exp(logs * (scales == 0)), logs * scales])

    @cached_property
    def counts(self) -> ByWindow:
        """Of the known values."""
        return np.isfinite(self.target).sum(axis=1)

    @cached_property
    def earliest(self) -> ByWindow:
        """The row of each window's series at its first origin."""
        _, rows, owners = np.unique(self.series, return_index=True, return_inverse=True)
        return rows[owners]

    @property
    def examined(self) -> ByWindow:
        """For what is costly to find and slow to change, the row to look in: for a backtest, its series' earliest."""
        return np.where(self.later == 0, np.arange(len(self)), self.earliest)

    @property
    def ends(self) -> Float[np.ndarray, " windows"]:
        """The ordinal of each first period to forecast."""
        return self.starts + self.calendar.step * self.lengths

    @cached_property
    def holidays(self) -> list[Holidays | None]:
        """For each window, those that change its weekdays."""
        found = []
        for place, lifts in zip(self.places.tolist(), self.lifts, strict=True):
            holidays = self.regressors.holidays_of(None if place == NO_PLACE else place)
            found.append(holidays.week_alone if holidays and lifts and lifts.keeps_weekdays else holidays)
        return found

    def slots(self, season_length: int) -> Int[np.ndarray, "windows periods"]:
        """Each period's place in the season, which for days and their parts is the week."""
        calendar, steps = self.calendar, np.arange(self.target.shape[1])
        if not calendar.slots_per_day:
            return np.broadcast_to(steps % season_length, self.target.shape)
        offsets = calendar.positions(self.starts, self.starts.min())
        ordinals = self.starts.min() + calendar.step * np.arange(offsets.max() + len(steps))
        days, seconds = np.divmod(calendar.wall_clock(ordinals).astype("datetime64[s]").astype(np.int64), DAY)
        distinct = list(dict.fromkeys(self.holidays))
        weekdays = np.stack([(holidays or Holidays()).weekdays(days) for holidays in distinct])
        slots = weekdays * calendar.slots_per_day + seconds * calendar.slots_per_day // DAY
        stretches = np.lib.stride_tricks.sliding_window_view(slots, len(steps), axis=1)
        return stretches[list(map(distinct.index, self.holidays)), offsets]

    def in_season(self, horizon: int) -> Float[np.ndarray, "windows horizon"]:
        """For each period ahead, the share of years in which the item was on sale."""
        found = np.ones((len(self), horizon))
        for row, anomalies in self.anomalous:
            found[row] = anomalies.in_season(self.lengths[row] + np.arange(horizon))
        return found

    def of_profiles(self, name: str, otherwise: float) -> Float[np.ndarray, "windows 1"]:
        """One of their numbers."""
        return np.array([[getattr(profile, name) if profile else otherwise] for profile in self.profiles], dtype=float)

    @cached_property
    def anomalous(self) -> list[tuple[int, Anomalies]]:
        """The rows that have any anomalies, with them."""
        return [(row, self.anomalies[row]) for row in np.flatnonzero(self.anomalies).tolist()]
