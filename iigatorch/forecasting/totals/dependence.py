"""How the errors of different series hang together, as a few common factors.

With eᵢ a series' errors in the nᵢ latest periods that have one, and k a few independent periods,

    correlation(i, j) = uᵢ·uⱼ        uᵢ = √(nᵢ/(nᵢ + k))·eᵢ/|eᵢ|

The errors are not centred: a year in which every forecast was too high is what a total has to fear.
"""

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.state import ForecastState

Errors = Float[np.ndarray, "series periods"]
"""NaN where a series has none."""


def factor_loadings(
    state: ForecastState, bottom: BottomLevel, drivers_known: bool
) -> Float[np.ndarray, "series factors"]:
    """B such that B·Bᵀ is that correlation off the diagonal: the leading singular vectors of the u."""
    rules, errors = state.rules.totals, _errors(state, bottom, drivers_known)
    counts = np.isfinite(errors).sum(axis=1, keepdims=True)
    errors = np.nan_to_num(errors)
    norms = np.linalg.norm(errors, axis=1, keepdims=True)
    unit = np.divide(errors, norms, out=np.zeros_like(errors), where=norms > 0)
    left, sizes, _ = np.linalg.svd(unit * np.sqrt(counts / (counts + rules.independent_periods)), full_matrices=False)
    loadings = (left * sizes)[:, : rules.most_factors]
    # A singular vector's sign is arbitrary, and would change the draws from one machine to the next.
    return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)


def _errors(state: ForecastState, bottom: BottomLevel, drivers_known: bool) -> Errors:
    """Those of the backtests. A series with too few has its changes over a season instead."""
    rules, season = state.rules.totals, state.model.season_length
    recent = state.fits.backtests.recent_errors[bottom.series, int(not drivers_known)]
    periods = recent.shape[1] if recent.shape[1] >= rules.fewest_errors else rules.fallback_periods
    end = min(int(bottom.ends.max()), len(bottom.ordinals))
    columns = np.arange(max(0, end - periods), end)
    of_backtests = _in_columns(recent, bottom, columns)
    changes = _centred_changes(bottom, columns, lag=season if end >= season + 2 * rules.fewest_errors else 1)
    has_enough = np.isfinite(of_backtests).sum(axis=1, keepdims=True) >= rules.fewest_errors
    return np.where(has_enough, of_backtests, changes)


def _in_columns(recent: Errors, bottom: BottomLevel, columns: Int[np.ndarray, " periods"]) -> Errors:
    """`recent` counts back from each series' own end."""
    back = bottom.ends[:, None] - 1 - columns
    rows, places = np.nonzero((back >= 0) & (back < recent.shape[1]))
    found = np.full(back.shape, np.nan)
    found[rows, places] = recent[rows, back[rows, places]]
    return found


def _centred_changes(bottom: BottomLevel, columns: Int[np.ndarray, " periods"], lag: int) -> Errors:
    is_known = (
        (columns - lag >= bottom.starts[:, None]) & bottom.is_past[:, columns] & (bottom.occurrences[:, columns] > 0)
    )
    changes = np.ma.array(bottom.actual[:, columns] - bottom.actual[:, (columns - lag).clip(0)], mask=~is_known)
    return (changes - changes.mean(axis=1, keepdims=True)).filled(np.nan)
