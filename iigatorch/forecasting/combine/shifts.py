"""Putting back into a forecast what cleaning took out of its history: the shifts, and the off-season.

A shift lasts with some chance p, so the forecast is a mixture. For a fall, its quantile at u takes the share

    s = ½ + k·(logit p − logit u),        cut off at 0 and 1

of it. The median so follows the likelier case, smoothly, and a range reaches each case that is likely enough for it.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.anomalies import Shift
from iigatorch.forecasting.data.windows import Windows


@dataclass(frozen=True)
class Restorer:
    windows: Windows
    sharpness: float
    """k"""

    def points(self, values: Float[np.ndarray, "series horizon"]) -> Float[np.ndarray, "series horizon"]:
        return self.quantiles(values, np.array(0.5))

    def quantiles(
        self, values: Float[np.ndarray, "series horizon *wanted"], probabilities: Float[np.ndarray, "*wanted"]
    ) -> Float[np.ndarray, "series horizon *wanted"]:
        found = self.in_season(values)
        for row, anomalies in self.windows.anomalous:
            for shift in anomalies.shifts:
                found[row] = shifted(found[row], shift, self._share(shift, probabilities))
        return found

    def in_season(
        self, values: Float[np.ndarray, "series horizon *wanted"]
    ) -> Float[np.ndarray, "series horizon *wanted"]:
        shares = self.windows.in_season(values.shape[1])
        return values * shares.reshape(*shares.shape, *[1] * (values.ndim - 2))

    def _share(self, shift: Shift, probabilities: np.ndarray) -> np.ndarray:
        from scipy.special import logit

        side = 1 if shift.is_fall else -1
        return (0.5 + self.sharpness * (logit(shift.lasting) - side * logit(probabilities))).clip(0, 1)


def shifted(values: np.ndarray, shift: Shift, share: np.ndarray | float) -> np.ndarray:
    ratio, offset = shift.taken
    return values * (1 + share * (ratio - 1)) + share * offset
