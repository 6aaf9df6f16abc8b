"""Why a history has zeros: it was out of season, it could not be sold, or its sales are just rare."""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from iigatorch.forecasting.data.upsets import Values, slots_of
from iigatorch.series.runs import runs_of
from iigatorch.series.zeros import SPARSE_SHARE

# An off-season must explain the zeros this much better than chance does, in log likelihood.
_OFF_SEASON_EVIDENCE = 3.0
# A season may start and end so much of a year earlier or later.
_FRINGE = 1 / 12
# A run of zeros is no chance if its log probability is below this. Real sales come in bursts, so it is very low.
_LOG_CHANCE = -12.0
# A history needs so many sales for a run of zeros to stand out.
_FEWEST_SALES = 3
# A run is judged by so many sales on either side of it.
_NEIGHBOURS = 12
_ROUNDS = 3


def on_sale(target: Values, year: float) -> Float[np.ndarray, " slots"] | None:
    """For each period of the year, the share of years in which it was in season. None if there is no off-season."""
    slots, size = slots_of(np.arange(len(target)), year), round(year)
    seen, zeros = (np.bincount(slots, counted, size) for counted in (np.isfinite(target), target == 0))
    could_be_off = (zeros == seen) & (seen > 0)
    if could_be_off.all() or not (could_be_off & (seen > 1)).any():
        return None
    starts, ends = runs_of(target == 0)
    touching = np.r_[0, (could_be_off & (seen > 1))[slots].cumsum()]
    other_runs = (ends - starts)[touching[starts] == touching[ends]]
    is_off = _off_season(could_be_off, seen, zeros, other_runs.mean() if len(other_runs) else 1.0)
    if not is_off.any():
        return None
    reach = round(_FRINGE * year)
    is_near = np.convolve(np.tile(is_off, 3), np.ones(2 * reach + 1), "same")[size : 2 * size] > 0
    return np.where(is_near, 1 - zeros / seen.clip(min=1), 1.0)


def _off_season(
    could_be_off: Bool[np.ndarray, " slots"],
    seen: Float[np.ndarray, " slots"],
    zeros: Float[np.ndarray, " slots"],
    run: float,
) -> Bool[np.ndarray, " slots"]:
    """Of the stretches that were zero in every year, the longest few that are worth naming.

    Naming one costs the log probability of its two ends, and gains that its zeros need no explanation. Where
    other zeros come in runs of some length, so many count as one.
    """
    # The year is turned to start in season, so that no stretch wraps round.
    order = np.roll(np.arange(len(seen)), -int(could_be_off.argmin()))
    starts, ends = runs_of(could_be_off[order])
    repeated, zeros_before = (np.r_[0, values[order].cumsum()] for values in (seen > 1, zeros))
    kept = np.flatnonzero(2 * (repeated[ends] - repeated[starts]) >= ends - starts)
    kept = kept[np.argsort((starts - ends)[kept], kind="stable")]
    explained = np.r_[0, (zeros_before[ends] - zeros_before[starts])[kept].cumsum()]
    costs = (2 * np.log(len(seen)) + _OFF_SEASON_EVIDENCE) * np.arange(len(explained))
    count = (_log_likelihood(zeros.sum() - explained, seen.sum() - explained) / run - costs).argmax()
    is_off = np.zeros_like(could_be_off)
    for stretch in kept[:count]:
        is_off[order[starts[stretch] : ends[stretch]]] = True
    return is_off


def _log_likelihood(zeros: np.ndarray, periods: np.ndarray) -> np.ndarray:
    from scipy.special import xlogy

    return xlogy(zeros, zeros / periods) + xlogy(periods - zeros, 1 - zeros / periods)


def stoppages(target: Values, slots: Int[np.ndarray, " periods"]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the runs of zeros that are too long to be chance. Unknown periods do not end a run.

    A zero's chance is their share among the other periods with its slot, such as its weekday.
    """
    known = np.flatnonzero(np.isfinite(target))
    values, slots = target[known], slots[known]
    is_zero = values == 0
    starts, ends = runs_of(is_zero)
    if not len(starts) or (~is_zero).sum() < _FEWEST_SALES:
        return starts[:0], ends[:0]
    runs, width = np.arange(len(starts)).repeat(ends - starts), slots.max() + 1
    _, cell, in_cell = np.unique(runs * width + slots[is_zero], return_inverse=True, return_counts=True)
    sales = np.bincount(slots[~is_zero], minlength=width)[slots[is_zero]]
    least = _least_chances(values[~is_zero], (~is_zero).cumsum()[starts])[runs]
    # Many stoppages would each pass for chance beside the others. Where zeros are few, runs so start as suspects.
    is_stoppage = (ends - starts > 1) & (is_zero.mean() < SPARSE_SHARE)
    for _ in range(_ROUNDS):
        is_chance = ~is_stoppage[runs]
        others = np.bincount(slots[is_zero], is_chance, width)[slots[is_zero]] - in_cell[cell] * is_chance
        chances = np.where(sales > 0, np.maximum(others / (others + sales).clip(min=1), least), 1.0)
        is_stoppage, before = np.bincount(runs, np.log(chances)) < _LOG_CHANCE, is_stoppage
        if (is_stoppage == before).all():
            break
    # Zeros that open a history were found to be chance as it was read.
    is_stoppage &= starts > 0
    return known[starts[is_stoppage]], known[ends[is_stoppage] - 1] + 1


def _least_chances(sales: Values, places: Int[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
    """Of a zero at each place, even if the history has no other: that of a negative binomial with the mean and the
    variance of the sales nearby."""
    near = sliding_window_view(np.pad(sales, _NEIGHBOURS, constant_values=np.nan), 2 * _NEIGHBOURS)[places]
    mean, variance = np.nanmean(near, axis=1), np.nanvar(near, axis=1)
    if (sales % 1).any():
        # Amounts have no unit that counts, so a sale is taken to be as few items as would vary so much.
        return np.exp(-np.minimum(mean**2 / variance.clip(min=1e-100), 600))
    excess = (variance / mean - 1).clip(min=1e-9)
    return np.exp(-np.minimum(mean * np.log1p(excess) / excess, 600))
