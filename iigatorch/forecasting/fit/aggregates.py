"""One sum of series, and how its direct forecast moves them.

With d the direct forecast and fᵢ the series', trace minimisation (MinT; Wickramasuriya, Athanasopoulos and
Hyndman, 2019) gives

    fᵢ ← fᵢ + w·(d − Σf)·cᵢ/Σc,        cᵢ = Σⱼ Cov(eᵢ, eⱼ) = sᵢ·(ρ·Σs + (1 − ρ)·sᵢ)

where sᵢ is the deviation of a series' error, and ρ the mean correlation of the series' recent changes. So a small
series is left alone unless it moves with the others.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.windows import Rows
from iigatorch.forecasting.fit.plan import Plan

ByStep = Float[np.ndarray, "series steps"]
# No series is moved by more than this factor.
_LARGEST_FACTOR = 2.0
# If a launch, a shift or outliers have lately changed the sum by this share, only the series' forecasts know why.
_MOST_CHANGE = 0.05
_CORRELATED_PERIODS = 36


class Aggregate:
    def __init__(self, bottom: BottomLevel, rows: Rows, folds: Folds, plan: Plan) -> None:
        """`rows` are places in the bottom level, and `folds` those of the whole panel."""
        self._bottom, self._plan, self._starts = bottom, plan, bottom.starts[rows]
        self.series = bottom.series[rows]
        self.folds, self.occurrences = folds.take(self.series), bottom.occurrences[rows]
        self.first, self._end = int(self._starts.min()), int(bottom.ends.min())
        self.values = bottom.recorded[rows]
        if np.isnan(self.values).any():
            # A line across a gap would reach past an origin, so each gap has the value before it.
            self.values = pd.DataFrame(self.values.T).ffill().fillna(0.0).to_numpy().T
        self.values = self.values * self.occurrences
        has_value = (self.occurrences * ~bottom.is_unknown[rows]).any(axis=0)
        self.history = np.where(has_value, self.values.sum(axis=0), np.nan)[self.first : self._end]

    def as_series(self) -> Series:
        """Without drivers, and with a plan that runs to the bottom level's end."""
        ordinals, periods = self._bottom.ordinals, len(self.history)
        return Series(
            self.history, np.empty((periods, 0)), np.empty((len(ordinals) - self._end, 0)), ordinals[self.first], 0
        )

    def factors(self, origin: int, direct: Float[np.ndarray, " steps"], points: ByStep, deviations: ByStep) -> ByStep:
        """On each forecast, for w = 1."""
        moves = (direct - points.sum(axis=0)) * shares(deviations * (points > 0), self._correlation(origin))
        factors = 1 + np.divide(moves, points, out=np.zeros_like(moves), where=points > 0)
        return factors.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)

    def levels(self, origin: int) -> Float[np.ndarray, " series"]:
        lately = slice(self._since(origin), origin)
        return self.values[:, lately].sum(axis=1) / self.occurrences[:, lately].sum(axis=1).clip(min=1)

    def is_like_for_like(self, origin: int, columns: Int[np.ndarray, " series"]) -> bool:
        """`columns` are those of each series' fold there, or −1 for the last. A common shift is the sum's too."""
        folds, starts, since = self.folds, self._starts, self._since(origin)
        # A sum of mixed signs has no shares.
        if (self.values[:, :origin] < 0).any():
            return False
        levels = self.levels(origin)
        changes = np.bincount(starts, levels, self.values.shape[1])
        excess = 0.0
        for row, anomalies in enumerate(folds.anomalies[np.arange(len(folds)), columns]):
            if anomalies and (origin == self._end or columns[row] >= 0):
                target = folds.series[row].target[: folds.ends[row, columns[row]]]
                for shift in (shift for shift in anomalies.shifts if shift.is_notable and not shift.is_common):
                    size = anomalies.size_of(shift, target)
                    changes[starts[row] + shift.start] += -size if shift.is_fall else size
                outliers = anomalies.discounted(target)
                is_recent = starts[row] + outliers.places >= since
                excess += np.nansum((target[outliers.places] - outliers.expected)[is_recent])
        recent = np.r_[changes[since + 1 :], excess / (origin - since)]
        return bool((np.abs(recent) < _MOST_CHANGE * levels.sum()).all())

    def _correlation(self, origin: int) -> float:
        """The mean of any two series', and at least 0. The changes are over a season, in a history that has two."""
        season = self._plan.model.season_length
        lag = season if origin - self.first >= 2 * season else 1
        recent = self.values[:, max(self.first, origin - lag - _CORRELATED_PERIODS) : origin]
        changes = recent[:, lag:] - recent[:, :-lag]
        changes -= changes.mean(axis=1, keepdims=True)
        units = changes / np.linalg.norm(changes, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        pairs = np.square(units.sum(axis=0)).sum() - np.square(units).sum()
        return max(0.0, float(pairs) / (len(units) * (len(units) - 1)))

    def _since(self, origin: int) -> int:
        """Lately means the last season, or as far back as the horizon reaches ahead."""
        return max(0, origin - max(self._plan.horizon, self._plan.model.season_length))


def shares(deviations: Float[np.ndarray, "series periods"], correlation: float) -> Float[np.ndarray, "series periods"]:
    """cᵢ/Σc"""
    units = deviations / deviations.sum(axis=0).clip(min=np.finfo(float).tiny)
    covariances = units * (correlation + (1 - correlation) * units)
    return covariances / covariances.sum(axis=0).clip(min=np.finfo(float).tiny)
