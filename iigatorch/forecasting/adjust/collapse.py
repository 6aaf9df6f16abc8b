"""Histories whose sales fell to a trickle a year or more ago. What they sold before says nothing of their future."""

import numpy as np

from iigatorch.forecasting.adjust.zeros import FEWEST_SALES
from iigatorch.forecasting.data.windows import ByWindow, Windows

# The earlier sales were more than this many times the best of the latest year, for at least this share of a year.
_COLLAPSE, _LEAST_SHARE = 20.0, 0.25
# A year counts as at least this many periods.
_FEWEST_PERIODS = 12


def obsolete_periods(windows: Windows, year: float) -> ByWindow:
    """How many of each history's first periods came before its collapse, or 0.

    After a year without a sale, the smallest sale of the history stands for the best. An item that stopped
    without a trickle, or after just a sale or two, has not collapsed. Its zeros are judged as a stoppage.
    """
    target, span = windows.target, max(_FEWEST_PERIODS, round(year))
    periods = np.arange(target.shape[1])
    is_sale = target > 0
    is_recent = periods >= (windows.lengths - span)[:, None]
    best = target.max(axis=1, where=is_sale & is_recent, initial=0.0)
    smallest = target.min(axis=1, where=is_sale, initial=np.inf)
    is_large = target > _COLLAPSE * np.maximum(best, smallest)[:, None]
    is_known_lately = 2 * (np.isfinite(target) & is_recent).sum(axis=1) >= span
    has_collapsed = (is_large.sum(axis=1) >= _LEAST_SHARE * span) & is_known_lately & ~(target < 0).any(axis=1)
    obsolete = (is_large * (periods + 1)).max(axis=1)
    has_trickle = (best > 0) | ((is_sale & (periods >= obsolete[:, None])).sum(axis=1) >= FEWEST_SALES)
    return np.where(has_collapsed & has_trickle, obsolete, 0)
