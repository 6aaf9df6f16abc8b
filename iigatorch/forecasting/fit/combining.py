"""Weighing a table's models by their backtests, and combining their forecasts from every origin."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.combine.backtests import BACKTEST_METRICS, backtest_errors, calibration
from iigatorch.forecasting.combine.point import finished
from iigatorch.forecasting.combine.weights import (
    PER_SERIES,
    Outcomes,
    Weights,
    earned_weights,
    leans_of,
    moved_towards,
)
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.fit.batch import BatchResult
from iigatorch.forecasting.state import BacktestResults

ByCase = Float[np.ndarray, "series cases backtests ahead"]
Trial = tuple[Outcomes, ByCase, ByCase]
"""What came true, the forecasts so far, and those of the model that is to join."""


class Combination:
    """It starts with the models of the batches. Any other can join them."""

    def __init__(self, folds: Folds, found: BatchResult) -> None:
        self.folds, self.found = folds, found
        tests = found.backtests
        self.outcomes = Outcomes(tests.actual, folds.origins[:, :-1], tests.scales, tests.are_means)
        self.backtests = tests.points[PER_SERIES]
        self.real = found.real.points[PER_SERIES]
        """With the drivers unknown."""
        self.weights: Weights = {}
        self.mase = {PER_SERIES: self._mase(self.backtests)}
        for name, backtests in list(tests.points.items())[1:]:
            self.join(name, backtests)
            self.real = moved_towards(self.real, found.real.points[name], self.weights[name][-1])

    def join(self, name: str, backtests: ByCase, trial: Trial | None = None) -> None:
        """The model earns its weight on the series' own backtests, unless another trial is given."""
        outcomes, forecasts, others = trial or (self.outcomes, self.backtests, backtests)
        # Where no driver can be unknown, the one case is that of a forecast which knows none.
        leans = leans_of(name, self.folds.lengths.sum() / self.real.shape[1])[-forecasts.shape[1] :]
        periods = self.folds.origins.max()
        cases = zip(forecasts.swapaxes(0, 1), others.swapaxes(0, 1), leans, strict=True)
        earned = np.stack([earned_weights(outcomes, *case, periods) for case in cases])
        by_fold = earned[:, self.outcomes.origins].swapaxes(0, 1)
        self.backtests = moved_towards(self.backtests, backtests, by_fold[..., None])
        self.weights[name] = _both_cases(earned[:, -1], 0)
        self.mase[name] = self._mase(backtests)

    def results(self, limits: tuple[float, float], pool: bool) -> BacktestResults:
        tests = self.found.backtests
        forecasts = finished(self.backtests, tests.are_rounded[:, None, :, None], limits)
        ours = np.stack([backtest_errors(tests.actual, case, tests.scales) for case in forecasts.swapaxes(0, 1)], 1)
        count = self.folds.are_backtests.sum(axis=1)
        return BacktestResults(
            count=count,
            ahead=self.folds.ahead,
            periods_back=self.folds.periods_back[:, ::-1],
            forecasts=_both_cases(forecasts[:, :, ::-1], 1),
            errors=_both_cases(np.concatenate([ours[:, :, None], tests.simple_errors], axis=2), 1),
            calibration=_both_cases(calibration(tests.needed_factors, count, pool), 1),
            recent_errors=_both_cases(tests.recent_errors, 1),
        )

    def _mase(self, backtests: ByCase) -> Float[np.ndarray, " cases"]:
        """The mean over the series, each in the periods that this model forecast."""
        found = []
        for case in backtests.swapaxes(0, 1):
            actual = np.where(np.isnan(case), np.nan, self.outcomes.actual)
            by_series = backtest_errors(actual, case, self.outcomes.scales)[:, BACKTEST_METRICS.index("mase")]
            found.append(np.nanmean(by_series) if np.isfinite(by_series).any() else np.nan)
        return _both_cases(np.array(found), 0)


def _both_cases(values: np.ndarray, axis: int) -> np.ndarray:
    """Where no driver can be unknown, one case stands for both."""
    return values.take([0, -1], axis)
