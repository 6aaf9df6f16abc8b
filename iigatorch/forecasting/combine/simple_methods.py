"""The simple forecasts that a backtest sets beside ours."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.adjust.rowwise import bridged_rows
from iigatorch.forecasting.data.windows import ByPeriod, Windows

SIMPLE_METHODS = ("last value", "last season", "drift", "linear")


@dataclass(frozen=True)
class SimpleMethods:
    """They see each history as it was recorded."""

    windows: Windows
    season_length: int

    def predict(
        self, drivers: Float[np.ndarray, "windows ahead drivers"]
    ) -> Float[np.ndarray, "windows methods ahead"]:
        """In the order of SIMPLE_METHODS."""
        windows, season = self.windows, self.season_length
        lengths, steps = windows.lengths[:, None], np.arange(drivers.shape[1])
        filled = bridged_rows(windows.recorded, windows.past)
        last = np.take_along_axis(filled, lengths - 1, axis=1)
        last_season = np.take_along_axis(filled, (lengths - season).clip(min=0) + steps % season % lengths, axis=1)
        last_season = np.where((season > 1) & (season <= lengths), last_season, np.nan)
        drift = last + (steps + 1) * (last - filled[:, :1]) / (lengths - 1)
        slopes, intercepts = self._linear_model
        periods = lengths + steps
        linear = (np.dstack([drivers, periods]) @ slopes)[..., 0] + np.take_along_axis(
            intercepts, self._slots(periods), 1
        )
        forecasts = np.stack([last.repeat(len(steps), axis=1), last_season, drift, linear], axis=1)
        return np.where((filled[:, None] < 0).any(axis=2, keepdims=True), forecasts, forecasts.clip(min=0))

    @cached_property
    def _linear_model(self) -> tuple[Float[np.ndarray, "windows inputs 1"], Float[np.ndarray, "windows slots"]]:
        """Least squares on the drivers and a trend, with an intercept for each slot of the season.

        The slopes are those of the values less their slots' means (Frisch and Waugh, 1933).
        """
        windows = self.windows
        is_known = np.isfinite(windows.recorded)
        periods = np.broadcast_to(np.arange(is_known.shape[1]), is_known.shape)
        cells = self.season_length * np.arange(len(windows))[:, None] + self._slots(periods)

        def sums(values: ByPeriod) -> Float[np.ndarray, "windows slots"]:
            return np.bincount(cells.ravel(), values.ravel(), len(windows) * self.season_length).reshape(
                len(windows), -1
            )

        counts = sums(is_known)
        columns = [
            np.where(is_known, own, 0.0) for own in (*windows.drivers.transpose(2, 0, 1), periods, windows.recorded)
        ]
        totals = np.stack([sums(column) for column in columns], axis=1)
        # A slot that was never seen has the mean of all.
        overall = totals.sum(axis=2, keepdims=True) / counts.sum(axis=1)[:, None, None]
        means = np.where(counts[:, None] > 0, totals / counts[:, None].clip(min=1), overall)
        centred = np.stack(
            [(own - means[:, place].take(cells)) * is_known for place, own in enumerate(columns)], axis=1
        )
        sizes = np.stack([np.abs(column).max(axis=1) for column in columns[:-1]], axis=1).clip(min=1e-300)[..., None]
        deviations = np.sqrt(np.square(centred[:, :-1]).mean(axis=2, keepdims=True))
        # What is left of a constant driver is rounding error.
        scales = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 1e-12 * sizes)
        inputs = centred[:, :-1] * scales
        slopes = scales * (
            np.linalg.pinv(inputs @ inputs.mT, hermitian=True, rtol=1e-13) @ (inputs @ centred[:, -1, :, None])
        )
        return slopes, means[:, -1] - (slopes * means[:, :-1]).sum(axis=1)

    def _slots(self, periods: np.ndarray) -> np.ndarray:
        """A history of under two seasons has one slot."""
        return periods % self.season_length * (self.windows.lengths >= 2 * self.season_length)[:, None]
