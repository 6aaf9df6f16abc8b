"""Whether a weekly season waits for a 53rd week."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool

from iigatorch.forecasting.data.panel import Values
from iigatorch.series.time.calendar import Calendar, Ordinals


@dataclass(frozen=True)
class LeapWeeks:
    """The year after a 53rd week in the history tells whether the season waits for one.

    Failing that, it does for weeks dated on Mondays, which are ISO weeks, and others keep a season of 364 days.
    """

    fewest_weeks: int = 13
    clear_ratio: float = 0.9
    """To overrule that default, one lag's misses must be under this share of the other's, over at least those weeks."""

    def pauses(self, calendar: Calendar, ordinals: Ordinals, target: Values) -> Bool[np.ndarray, " ordinals"]:
        """The periods in which the season stands still."""
        is_leap = pd.DatetimeIndex(calendar.wall_clock(ordinals)).isocalendar()["week"].to_numpy() == 53
        changes, waits = np.diff(target, prepend=np.nan), bool((ordinals[0] + 3) % 7 == 0)
        following = np.flatnonzero(np.convolve(is_leap, np.r_[0, np.ones(52)])[: len(target)] > 0)
        following = following[following > 53]
        misses = np.abs(changes[following] - [changes[following - 52], changes[following - 53]])
        if (is_known := np.isfinite(misses).all(axis=0)).sum() >= self.fewest_weeks:
            at_52, at_53 = misses[:, is_known].sum(axis=1)
            waits = bool(at_53 < self.clear_ratio * at_52 or (waits and at_52 >= self.clear_ratio * at_53))
        return is_leap & waits
