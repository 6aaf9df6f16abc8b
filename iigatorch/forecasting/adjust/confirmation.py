"""Which of the proposed anomalies count. What is small, is usual or returns each year stays in the history."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.adjust.level_changes import comes_each_year, level_changes
from iigatorch.forecasting.data.anomalies import Shift, Values
from iigatorch.series.runs import bridged, runs_of
from iigatorch.series.zeros import LOG_OFFSET, log_offset

# An outlier is at least this many times its expected value, or as far below it.
_LEAST_RATIO = 1.3
# In a season seen once it might be that season's peak.
_RATIOS_IF_UNCOMPARED = (1 / 3, 4.0)
# If more periods than this seem to be outliers, that is how the series is.
_MOST = 0.2
# So it is, too, if so many separate surges were at least half as large as one, in logs.
_USUAL_SURGES = 3
# The prior odds against a shift in the last periods, in logs.
LOG_ODDS_AGAINST = 4.0
# A shift of less than the first ratio is left to the model, and one of more than the second counts in full.
_SMALL_SHIFT = (1.05, 1.15)
LEAST_CREDENCE = 0.02
# A driver has made a step if it moved by so many times the upper quartile of its moves: 3.5 deviations.
_RARE_CHANGE = 3.0


class Proposal(NamedTuple):
    expected: Values
    """What each outlier and each unknown period would have been, and NaN for the others."""
    shifts: tuple[Shift, ...] = ()


def credence(log_bayes_factor: Float[np.ndarray, "*shifts"]) -> Float[np.ndarray, "*shifts"]:
    """The chance that a shift with this evidence is more than noise."""
    return (1 + np.tanh((log_bayes_factor - LOG_ODDS_AGAINST) / 2)) / 2


def confirmed(
    target: Values, drivers: Float[np.ndarray, "periods drivers"], proposal: Proposal, year: float, week: int = 0
) -> Proposal:
    """Without the doubtful ones. `year` and `week` are the periods in one, or 0."""
    if not proposal.shifts and np.isnan(proposal.expected).all():
        return proposal
    # A yearly peak may keep its weekday, and Easter moves by weeks, or by a month.
    tolerance = week // 2 if week else round(year / 12)
    is_known, is_positive = np.isfinite(target), np.nanmin(target) >= 0
    expected = proposal.expected.clip(min=0 if is_positive else -np.inf)
    ordinary = np.where(np.isnan(expected), target, expected)

    suspects = np.flatnonzero(np.isfinite(expected) & is_known).tolist()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios, excess = target / expected, _excess(target, ordinary, year) if suspects else ordinary
    for period in suspects:
        is_uncompared = year and not _has_other_years(period, year, len(target))
        low, high = _RATIOS_IF_UNCOMPARED if is_uncompared else (1 / _LEAST_RATIO, _LEAST_RATIO)
        if (is_positive and low < ratios[period] < high) or comes_each_year(excess, period, year, tolerance):
            expected[period] = ratios[period] = np.nan
    if is_positive:
        expected[_usual_surges(ratios)] = np.nan
    if (np.isfinite(expected) & is_known).sum() > _MOST * is_known.sum():
        expected[is_known] = np.nan
    shifts = (
        shift._replace(credence=shift.credence * _weight_of_size(shift))
        for shift in proposal.shifts
        if ((week and not year) or not _is_a_peak(ordinary, shift, year, tolerance))
        and not _comes_with_a_driver(drivers, shift, week or _reach(0))
    )
    return Proposal(expected, tuple(shift for shift in shifts if shift.credence > LEAST_CREDENCE))


def _is_a_peak(target: Values, shift: Shift, year: float, tolerance: int) -> bool:
    """Whether a rise at the end may be a yearly peak, which has grown or is seen for the first time.

    Without a season, it may as well be growth, or the way out of a trough.
    """
    age = len(target) - shift.start
    if shift.is_fall or age > (reach := _reach(year)) or shift.start < reach:
        return False
    if not _has_other_years(shift.start, year, len(target)):
        return bool(shift.ratio < _RATIOS_IF_UNCOMPARED[1] or np.nanmean(target[shift.start :]) < np.nanmean(target))
    level = bridged(target if shift.offset else np.log(target + log_offset(target, LOG_OFFSET)))
    changes = level_changes(level, age, reach)
    return changes[shift.start] > 0 and comes_each_year(changes, shift.start, year, tolerance)


def _comes_with_a_driver(drivers: Float[np.ndarray, "periods drivers"], shift: Shift, reach: int) -> bool:
    """Then it shows what the driver does, and a plan that turns the driver back must undo it."""
    age = min(len(drivers) - shift.start, reach)
    if shift.start < reach:
        return False
    changes = (np.abs(level_changes(driver, age, reach)) for driver in drivers.T)
    return any(own[shift.start] > _RARE_CHANGE * np.nanquantile(own, 0.75) + 1e-9 * np.nanmax(own) for own in changes)


def _reach(year: float) -> int:
    """A peak stands out from so many periods beside it."""
    return max(3, round(year / 8))


def _weight_of_size(shift: Shift) -> float:
    return 1.0 if shift.offset else float(np.interp(max(shift.ratio, 1 / shift.ratio), _SMALL_SHIFT, (0, 1)))


def _usual_surges(ratios: Values) -> np.ndarray:
    """The periods of each surge that enough other surges resemble in size."""
    found = np.zeros(len(ratios), dtype=bool)
    starts, ends = runs_of(ratios > 1)
    if len(starts) >= _USUAL_SURGES:
        sizes = np.array([np.log(ratios[start:end].max()) for start, end in zip(starts, ends, strict=True)])
        found[ratios > 1] = (sizes <= 2 * np.sort(sizes)[-_USUAL_SURGES]).repeat(ends - starts)
    return found


def _has_other_years(period: int, year: float, length: int) -> bool:
    return bool(year) and (round(period - year) >= 0 or round(period + year) < length)


def _excess(target: Values, ordinary: Values, year: float) -> Values:
    """How far each period stands above the ordinary ones near it, as a share of their level."""
    from scipy.ndimage import median_filter

    level = median_filter(bridged(ordinary), 2 * _reach(year) + 1, mode="mirror")
    return (target - level) / np.where(level == 0, 1, np.abs(level))
