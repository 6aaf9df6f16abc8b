"""Why a history has zeros: it was out of season, it could not be sold, or its sales are just rare."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.adjust.rowwise import Flags, Table
from iigatorch.forecasting.data.anomalies import Values, slots_of
from iigatorch.forecasting.data.windows import Objects, Windows
from iigatorch.series.runs import runs_of
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros

# An off-season must explain the zeros this much better than chance does, in log likelihood. A slow mover's must be as
# unlikely as a stoppage, since a catalogue has so many that some would pass by chance.
_OFF_SEASON_EVIDENCE, _FEW_UNITS = 3.0, 3.0
# A season may start and end so much of a year earlier or later.
_FRINGE = 1 / 12
# A run of zeros is no chance if its log probability is below this. Real sales come in bursts, so it is very low.
_LOG_CHANCE = -12.0
# A history needs so many sales for a run of zeros to stand out.
FEWEST_SALES = 3
# A run is judged by so many sales on either side of it.
_NEIGHBOURS = 12
_ROUNDS = 3


def with_causes_of_zeros(windows: Windows, known: Objects, year: float) -> Objects:
    """The known anomalies, with each off-season, and with the periods of each stoppage as outliers."""
    target, found = windows.target, known.copy()
    rows = np.flatnonzero((target == 0).any(axis=1) & ~(target < 0).any(axis=1))
    if not len(rows):
        return found
    examined = windows.examined[rows].tolist()
    seasons = {row: on_sale(windows.history(row), year) for row in set(examined)} if year else {}
    for row, shares in zip(rows, map(seasons.get, examined), strict=True):
        if shares is not None:
            found[row] = replace(found[row], on_sale=shares, year=year)
    left = windows.take(rows).without(found[rows])
    is_stopped = stoppages(left.target, windows.calendar.periods_per_week or 1)
    for index in np.flatnonzero(is_stopped.any(axis=1)).tolist():
        row, history = rows[index], left.history(index)
        stopped = is_stopped[index, : len(history)]
        # Until a model says better, they are expected at the mean of the other periods.
        expected = np.where(stopped, np.nanmean(history[~stopped]), found[row].dense(len(history)))
        found[row] = found[row].revised(expected, found[row].shifts)
    return found


def on_sale(target: Values, year: float) -> Float[np.ndarray, " slots"] | None:
    """For each period of the year, the share of years in which it was in season. None if there is no off-season."""
    slots, size = slots_of(np.arange(len(target)), year), round(year)
    seen, zeros = (np.bincount(slots, counted, size) for counted in (np.isfinite(target), target == 0))
    could_be_off = (zeros == seen) & (seen > 0)
    has_ended = (target[-size:] == 0).all()
    if has_ended or could_be_off.all() or not (could_be_off & (seen > 1)).any():
        return None
    starts, ends = runs_of(target == 0)
    touching = np.r_[0, (could_be_off & (seen > 1))[slots].cumsum()]
    other_runs = (ends - starts)[touching[starts] == touching[ends]]
    run = other_runs.mean() if len(other_runs) else 1.0
    is_off = _off_season(could_be_off, seen, zeros, run, _OFF_SEASON_EVIDENCE)
    if is_off.any() and _is_slow(target[~is_off[slots]]):
        is_off = _off_season(could_be_off, seen, zeros, run, -_LOG_CHANCE)
    if not is_off.any():
        return None
    reach = round(_FRINGE * year)
    is_near = np.convolve(np.tile(is_off, 3), np.ones(2 * reach + 1), "same")[size : 2 * size] > 0
    return np.where(is_near, 1 - zeros / seen.clip(min=1), 1.0)


def _is_slow(in_season: Values) -> bool:
    """Whether it often sells nothing even in season, or sells so few whole units that it easily could."""
    known = in_season[np.isfinite(in_season)]
    sales = known[known > 0]
    are_units = len(sales) > 0 and (sales == sales.round()).all()
    return bool(mostly_zeros(known, SPARSE_SHARE) or (are_units and sales.mean() < _FEW_UNITS))


def _off_season(
    could_be_off: Bool[np.ndarray, " slots"],
    seen: Float[np.ndarray, " slots"],
    zeros: Float[np.ndarray, " slots"],
    run: float,
    evidence: float,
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
    costs = (2 * np.log(len(seen)) + evidence) * np.arange(len(explained))
    count = (_log_likelihood(zeros.sum() - explained, seen.sum() - explained) / run - costs).argmax()
    is_off = np.zeros_like(could_be_off)
    for stretch in kept[:count]:
        is_off[order[starts[stretch] : ends[stretch]]] = True
    return is_off


def _log_likelihood(zeros: np.ndarray, periods: np.ndarray) -> np.ndarray:
    from scipy.special import xlogy

    return xlogy(zeros, zeros / periods) + xlogy(periods - zeros, 1 - zeros / periods)


def stoppages(target: Table, week: int) -> Flags:
    """The runs of zeros that are too long to be chance. Unknown periods do not end a run.

    A zero's chance is their share among the other periods with its slot in the week, which has so many periods.
    """
    is_known = np.isfinite(target)
    is_sale = is_known & (target != 0)
    sales_before = is_sale.cumsum(axis=1)
    sale_counts = sales_before[:, -1]
    rows, periods = np.nonzero((target == 0) & (sale_counts >= FEWEST_SALES)[:, None])
    found = np.zeros(target.shape, dtype=bool)
    if not len(rows):
        return found
    # The zeros of a run have the same number of sales before them.
    places = sales_before[rows, periods]
    is_first = np.diff(rows * target.shape[1] + places, prepend=-1) != 0
    runs = is_first.cumsum() - 1
    run_rows, run_places = rows[is_first], places[is_first]

    slots = rows * week + periods % week
    sale_rows, sale_periods = np.nonzero(is_sale)
    sales = np.bincount(sale_rows * week + sale_periods % week, minlength=len(target) * week)[slots]
    _, cell, in_cell = np.unique(runs * week + periods % week, return_inverse=True, return_counts=True)
    least = _least_chances(target, is_sale, run_rows, run_places)[runs]
    # Many stoppages would each pass for chance beside the others. Where zeros are few, runs so start as suspects.
    has_few_zeros = 1 - sale_counts / is_known.sum(axis=1).clip(min=1) < SPARSE_SHARE
    is_stoppage = (np.bincount(runs) > 1) & has_few_zeros[run_rows]
    for _ in range(_ROUNDS):
        is_chance = ~is_stoppage[runs]
        others = np.bincount(slots, is_chance)[slots] - in_cell[cell] * is_chance
        chances = np.where(sales > 0, np.maximum(others / (others + sales).clip(min=1), least), 1.0)
        is_stoppage = np.bincount(runs, np.log(chances)) < _LOG_CHANCE
    # Zeros that open a history were found to be chance as it was read.
    found[rows, periods] = (is_stoppage & (run_places > 0))[runs]
    return found


def _least_chances(
    target: Table, is_sale: Flags, rows: Int[np.ndarray, " runs"], places: Int[np.ndarray, " runs"]
) -> Float[np.ndarray, " runs"]:
    """Of a zero after so many of a row's sales, even if the history has no other: that of a negative binomial with the
    mean and the variance of the sales nearby."""
    counts = is_sale.sum(axis=1)
    sales = np.zeros((len(target), 1 + counts.max()))
    sales[:, 1:][np.arange(counts.max()) < counts[:, None]] = target[is_sale]
    first = (places - _NEIGHBOURS).clip(min=0)
    last = np.minimum(places + _NEIGHBOURS, counts[rows])

    def nearby_mean(values: np.ndarray) -> Float[np.ndarray, " runs"]:
        sums = values.cumsum(axis=1)
        return (sums[rows, last] - sums[rows, first]) / (last - first)

    mean = nearby_mean(sales).clip(min=1e-100)
    variance = (nearby_mean(np.square(sales)) - mean**2).clip(min=1e-100)
    excess = (variance / mean - 1).clip(min=1e-9)
    # Amounts have no unit that counts, so a sale is taken to be as few items as would vary so much.
    are_amounts = (sales != sales.round()).any(axis=1)[rows]
    return np.exp(-np.minimum(np.where(are_amounts, mean**2 / variance, mean * np.log1p(excess) / excess), 600))
