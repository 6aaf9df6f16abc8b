"""Noticing that a forecast follows a planned column which may be no cause at all, such as a budget."""

import numpy as np

from iigatorch.core.errors import Doubt, warn
from iigatorch.evaluation.effects import CLEAR_DEVIATIONS
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.state import ForecastState

_NOTABLE_MOVE = 0.05
# A column is like the target if it misses it by less than this share of the target's size, and of its swings.
_LIKE_IN_SIZE, _LIKE_IN_SWINGS = 0.25, 0.8
_MOST_SERIES = 100


class Following:
    """It forecasts again with each doubtful column left blank."""

    def __init__(self, state: ForecastState, requests: dict[int, Future]) -> None:
        self._state, self._requests, panel = state, requests, state.panel
        sample = list(requests)[:: 1 + len(requests) // _MOST_SERIES]
        is_given = np.any([np.isfinite(own.drivers).any(axis=0) for own in requests.values()], axis=0)
        self._reasons: dict[int, str] = {}
        for column in np.flatnonzero(is_given & panel.can_be_unknown).tolist():
            if column in panel.promotions or panel.encoding.drivers[panel.encoding.owners[column]].categories:
                continue
            if np.mean([self._is_like_the_target(index, column) for index in sample]) > 0.5:
                self._reasons[column] = f'It looks like a budget or an estimate of "{panel.target_name}"'
            elif np.mean([self._is_unclear(index, column) for index in sample]) > 0.5:
                self._reasons[column] = "The history shows no clear effect of it"
        self._sums: dict[int, np.ndarray] = {}

    def take(self, batch: Distribution, rows: list[int]) -> None:
        """Of these rows of the batch. Any thread may call it."""
        if not self._reasons:
            return
        given, series = batch.forecast.given, list(batch.requests)
        blanks = [np.where(np.arange(given.shape[2]) == column, np.nan, given) for column in self._reasons]
        points = np.array([batch.point, *map(batch.under, blanks)])
        for row in rows:
            self._sums[series[row]] = points[:, row, self._requests[series[row]].steps].sum(axis=1)

    def warn(self) -> None:
        if not self._sums:
            return
        planned, *blank = np.sum([self._sums[index] for index in sorted(self._sums)], axis=0)
        for (column, reason), without in zip(self._reasons.items(), blank, strict=True):
            if without and abs(move := (planned - without) / abs(without)) > _NOTABLE_MOVE:
                text = (
                    f'The forecast follows "{self._state.panel.encoding.column_names[column]}": it is {abs(move):.0%} '
                    f"{'higher' if move > 0 else 'lower'} than if that plan were blank. {reason}. "
                    "If it causes no sales, leave it out with data.drivers."
                )
                warn(Doubt(text, abs(move)))

    def _is_like_the_target(self, index: int, column: int) -> bool:
        series = self._state.panel[index]
        is_known = np.isfinite(series.target)
        target, misses = series.target[is_known], (series.drivers[:, column] - series.target)[is_known]
        is_near = np.abs(misses).sum() < _LIKE_IN_SIZE * np.abs(target).sum()
        return bool(is_near and misses.std() < _LIKE_IN_SWINGS * target.std())

    def _is_unclear(self, index: int, column: int) -> bool:
        _, effect, deviation = self._state.fits.effects[index, column]
        response = self._state.responses and self._state.responses[index]
        if response and (own := response.basis.owners == column).any():
            sizes, covariance = response.sizes[own], response.covariance[np.ix_(own, own)]
            if sizes @ np.linalg.solve(covariance, sizes) > own.sum() * CLEAR_DEVIATIONS**2:
                return False
        return bool(abs(effect) <= CLEAR_DEVIATIONS * deviation)
