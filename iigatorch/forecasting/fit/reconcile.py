"""Forecasting the table's total directly too, and moving the series towards it.

Sums are smoother than their parts and show what the parts' noise hides, while the parts know their own seasons.
With d the direct forecast and fᵢ the series', trace minimisation (MinT; Wickramasuriya, Athanasopoulos and
Hyndman, 2019) gives

    fᵢ ← fᵢ + w·(d − Σf)·cᵢ/Σc,        cᵢ = Σⱼ Cov(eᵢ, eⱼ) = sᵢ·(ρ·Σs + (1 − ρ)·sᵢ)

where sᵢ is the deviation of a series' error, and ρ the mean correlation of the series' recent changes. So a small
series is left alone unless it moves with the others. The same is done at each backtest's origin, and w is the weight
that the direct forecast earns there on the total's errors.

The total knows no drivers, so it is set against the series' forecasts without theirs. The moves are kept as factors,
which then serve any plan, and any choice of series.
"""

from collections.abc import Callable
from dataclasses import replace
from statistics import mode

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.features.encoding import Encoding
from iigatorch.forecasting.combine.backtests import mase_scales
from iigatorch.forecasting.combine.weights import TOTAL, Outcomes
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.fit.combining import Combination
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.state import ForecastState, Reconciliation

ByStep = Float[np.ndarray, "series steps"]
# No series is moved by more than this factor.
_LARGEST_FACTOR = 2.0
# If a launch, a shift or outliers have lately changed the total by this share, only the series' forecasts know why.
_MOST_CHANGE = 0.05
# A backtest says little of the sum if series with a larger share of it have none from that origin.
_MOST_MISSING = 0.25
_FEWEST_PERIODS = 12
_CORRELATED_PERIODS = 36


def series_to_reconcile(panel: Panel, plan: Plan, subtotals: Float[np.ndarray, "pairs 3"]) -> BottomLevel | None:
    """The series whose sum is forecast too, if any is.

    Medians and rates do not add up, and a sum does not know its parts' limits or their own regressors.
    """
    settings = plan.training.settings
    is_wanted = len(panel) > 1 and settings.pool and settings.backtests and settings.point != "median"
    adds_up = not panel.is_rate and settings.limits == (-np.inf, np.inf) and not panel.regressors.differ_by_series
    if not (is_wanted and adds_up):
        return None
    sums = set(subtotals[:, 0].tolist())
    bottom = BottomLevel.of(
        panel, None, plan.horizon, plan.horizon, plan.context.rules.bottom, sums, lambda message: None
    )
    return bottom if len(bottom.series) > 1 and bottom.ends.min() - bottom.starts.min() >= _FEWEST_PERIODS else None


class Reconciler:
    def __init__(self, bottom: BottomLevel, folds: Folds, plan: Plan, fit: Callable[[Panel], ForecastState]) -> None:
        self._bottom, self._folds, self._plan, self._fit = bottom, folds.take(bottom.series), plan, fit
        # A line across a gap would reach past an origin, so each gap has the value before it.
        self._values = pd.DataFrame(bottom.recorded.T).ffill().fillna(0.0).to_numpy().T * bottom.occurrences
        has_value = (bottom.occurrences * ~bottom.is_unknown).any(axis=0)
        self._first, self._end = bottom.starts.min(), bottom.ends.min()
        self._history = np.where(has_value, self._values.sum(axis=0), np.nan)[self._first : self._end]

    def join(self, combination: Combination) -> Reconciliation | None:
        """Adds the reconciled forecasts to the combination. None if the real ones are left as they are."""
        if np.isfinite(self._history).sum() < _FEWEST_PERIODS:
            return None
        bottom, found = self._bottom, combination.found
        total = self._fit(_total_panel(bottom, self._history))
        self._backtest(total, combination)

        columns = np.arange(self._end, len(bottom.ordinals))
        direct = Distribution.of(total, self._plan.context, total.bottom_level(None, None).requests).point[0]
        series = bottom.series.tolist()
        # A period that a series has already had counts with its value, and without a deviation.
        points = bottom.aligned(series, combination.real[series], columns) + self._values[:, columns]
        deviations = bottom.aligned(series, found.real.deviations[series], columns)
        if not self._is_like_for_like(self._end, np.full(len(series), -1)):
            return None
        factors = np.ones((len(bottom.panel), len(columns)), dtype=np.float32)
        factors[series] = self._factors(self._end, direct, points, deviations)
        return Reconciliation(total, bottom.series, float(bottom.ordinals[self._end]), factors)

    def _backtest(self, total: ForecastState, combination: Combination) -> None:
        bottom, of_total, tests = self._bottom, total.fits.backtests, combination.found.backtests
        reconciled = np.full_like(combination.backtests, np.nan)
        count, ahead = of_total.count[0], reconciled.shape[3]
        # The sums of what came true, of the forecasts and of the reconciled forecasts.
        sums = np.full((3, 1, reconciled.shape[1], count, ahead), np.nan)
        # The total ends with the first of its series, and its origins are as much earlier than most of theirs.
        lag = mode(bottom.ends.tolist()) - self._end
        origins = self._end + lag - of_total.periods_back[0, :count]
        for backtest, origin in enumerate(origins.tolist()):
            direct = of_total.forecasts[0, 0, backtest, lag:][:ahead]
            is_there = self._folds.origins[:, :-1] == origin
            if not (len(direct) and is_there.any()):
                continue
            columns = np.where(is_there.any(axis=1), is_there.argmax(axis=1), -1)
            steps, is_tested = slice(len(direct)), (columns >= 0)[:, None]
            occurrences = bottom.occurrences[:, origin : origin + len(direct)]
            forecasts = np.where(is_tested[:, None], combination.backtests[bottom.series, :, columns, steps], np.nan)
            levels = self._levels(origin)[:, None] * occurrences
            is_missing = np.isnan(forecasts[:, -1])
            if (levels * is_missing).sum() > _MOST_MISSING * levels.sum() or not self._is_like_for_like(
                origin, columns
            ):
                continue
            points = np.where(is_missing, levels, forecasts[:, -1] * occurrences)
            deviations = np.where(is_missing, 0.0, tests.deviations[bottom.series, columns, steps])
            moved = forecasts * self._factors(origin, direct, points, deviations)[:, None]
            tested = np.flatnonzero(is_tested)
            reconciled[bottom.series[tested], :, columns[tested], steps] = moved[tested]
            actual = np.where(is_missing, np.nan, tests.actual[bottom.series, columns, steps])[:, None]
            parts = np.stack(np.broadcast_arrays(actual, forecasts, moved))
            sums[:, 0, :, backtest, steps] = parts.sum(axis=1, where=np.isfinite(actual))
        lengths = origins - lag - self._first
        pasts = np.where(np.arange(len(self._history)) < lengths[:, None], self._history, np.nan)
        scales = mase_scales(pasts, lengths, total.model.season_length)
        outcomes = Outcomes(sums[0, :, 0], origins[None], scales[None], np.zeros((1, count), dtype=bool))
        combination.join(TOTAL, reconciled, (outcomes, sums[1], sums[2]))

    def _factors(self, origin: int, direct: Float[np.ndarray, " steps"], points: ByStep, deviations: ByStep) -> ByStep:
        """On each forecast, for w = 1."""
        moves = (direct - points.sum(axis=0)) * shares(deviations * (points > 0), self._correlation(origin))
        factors = 1 + np.divide(moves, points, out=np.zeros_like(moves), where=points > 0)
        return factors.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)

    def _correlation(self, origin: int) -> float:
        """The mean of any two series', and at least 0. The changes are over a season, in a history that has two."""
        season = self._plan.model.season_length
        lag = season if origin - self._first >= 2 * season else 1
        recent = self._values[:, max(self._first, origin - lag - _CORRELATED_PERIODS) : origin]
        changes = recent[:, lag:] - recent[:, :-lag]
        changes -= changes.mean(axis=1, keepdims=True)
        units = changes / np.linalg.norm(changes, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        pairs = np.square(units.sum(axis=0)).sum() - np.square(units).sum()
        return max(0.0, float(pairs) / (len(units) * (len(units) - 1)))

    def _since(self, origin: int) -> int:
        """Lately means the last season, or as far back as the horizon reaches ahead."""
        return max(0, origin - max(self._plan.horizon, self._plan.model.season_length))

    def _levels(self, origin: int) -> Float[np.ndarray, " series"]:
        lately = slice(self._since(origin), origin)
        return self._values[:, lately].sum(axis=1) / self._bottom.occurrences[:, lately].sum(axis=1).clip(min=1)

    def _is_like_for_like(self, origin: int, columns: np.ndarray) -> bool:
        """`columns` are those of each series' fold there, or −1 for the last. A common shift is the total's too."""
        bottom, folds, since = self._bottom, self._folds, self._since(origin)
        # A sum of mixed signs has no shares.
        if (self._values[:, :origin] < 0).any():
            return False
        levels = self._levels(origin)
        changes = np.bincount(bottom.starts, levels, len(bottom.ordinals))
        excess = 0.0
        for row, anomalies in enumerate(folds.anomalies[np.arange(len(folds)), columns]):
            if anomalies and (origin == self._end or columns[row] >= 0):
                target = folds.series[row].target[: folds.ends[row, columns[row]]]
                for shift in (shift for shift in anomalies.shifts if shift.is_notable and not shift.is_common):
                    size = anomalies.size_of(shift, target)
                    changes[bottom.starts[row] + shift.start] += -size if shift.is_fall else size
                outliers = anomalies.discounted(target)
                excess += np.nansum(
                    (target[outliers.places] - outliers.expected)[bottom.starts[row] + outliers.places >= since]
                )
        return bool(
            (np.abs(np.r_[changes[since + 1 :], excess / (origin - since)]) < _MOST_CHANGE * levels.sum()).all()
        )


def shares(deviations: Float[np.ndarray, "series periods"], correlation: float) -> Float[np.ndarray, "series periods"]:
    """cᵢ/Σc"""
    units = deviations / deviations.sum(axis=0).clip(min=np.finfo(float).tiny)
    covariances = units * (correlation + (1 - correlation) * units)
    return covariances / covariances.sum(axis=0).clip(min=np.finfo(float).tiny)


def _total_panel(bottom: BottomLevel, history: Float[np.ndarray, " periods"]) -> Panel:
    """One series, whose plan runs to the bottom level's end."""
    panel, ordinals = bottom.panel, bottom.ordinals[bottom.starts.min() :]
    target = np.r_[history, np.full(len(ordinals) - len(history), np.nan)]
    columns = tuple(column for column in panel.regressors.columns if column.kind != "promotion")
    return replace(
        panel,
        series_names=(),
        encoding=Encoding(()),
        derived={},
        regressors=replace(panel.regressors, columns=columns, promotions=()),
        keys=((),),
        is_named_total=np.zeros(1, dtype=bool),
        values=target[:, None],
        extents=np.array([[0, len(history), len(ordinals)]]),
        next_ordinals=ordinals[[len(history)]],
        closed=None,
        failures={},
    )
