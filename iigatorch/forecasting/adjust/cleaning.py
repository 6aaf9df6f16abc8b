"""Finding the anomalies of a batch of windows. Each window is cleaned from its own past alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iigatorch.forecasting.adjust.collapse import obsolete_periods
from iigatorch.forecasting.adjust.confirmation import Proposal, confirmed
from iigatorch.forecasting.adjust.persistence import episodes_of
from iigatorch.forecasting.adjust.residual import FEWEST_PERIODS, NOTABLE, Residual, robust_residual
from iigatorch.forecasting.adjust.zeros import with_causes_of_zeros
from iigatorch.forecasting.data.anomalies import Anomalies, Shift, Values
from iigatorch.forecasting.data.folds import regressors_of
from iigatorch.forecasting.data.responses import logs_of
from iigatorch.forecasting.data.windows import Objects, Windows
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros

Detector = Callable[[Windows, Residual], dict[int, Proposal]]
"""A model's way from the residual to the anomalies that it proposes, by row."""


class Cleaned(NamedTuple):
    anomalies: Objects
    """The chances that their shifts last are still to be found."""
    episodes: Objects
    """For each window, the earlier `Episodes` from which those chances follow."""


def clean(windows: Windows, known: Objects, season_length: int, detect: Detector) -> Cleaned:
    """`known` are anomalies to start from. Zeros go first, since only periods in which sales ran can be judged."""
    calendar = windows.calendar
    year, week = calendar.periods_per_year(season_length), calendar.periods_per_week
    known, windows = _since_any_collapse(known, windows, year)
    anomalies = with_causes_of_zeros(windows, known, year)
    without = windows.without(anomalies)
    rows = np.flatnonzero((without.counts >= FEWEST_PERIODS) & ~mostly_zeros(without.target, SPARSE_SHARE))
    expected = np.full_like(windows.target, np.nan)
    if len(rows):
        judged = without.take(rows)
        residual = robust_residual(judged.target, judged.lengths, judged.drivers, judged.slots(season_length))
        for index, proposal in detect(judged, residual).items():
            history = judged.history(index)
            # Within a first year of days nothing can be compared, but few real peaks are a single day long either.
            compared = 0 if week and len(history) <= year else year
            proposal = confirmed(history, judged.drivers[index, : len(history)], proposal, compared, week)
            anomalies[rows[index]] = _with_proposal(anomalies[rows[index]], proposal, history)
        is_notable = np.abs(residual.departure) > NOTABLE
        expected[rows, : is_notable.shape[1]] = np.where(is_notable, residual.expected, np.nan)
    for row in np.flatnonzero(anomalies).tolist():
        own = anomalies[row]
        expected[row, own.places] = own.expected
        anomalies[row] = _as_recorded(_with_final_stoppage(own, windows.history(row)), windows, row)
    return Cleaned(anomalies, episodes_of(windows, anomalies, expected))


def _since_any_collapse(known: Objects, windows: Windows, year: float) -> tuple[Objects, Windows]:
    """A history that has collapsed starts anew there, and takes none of its table's anomalies."""
    obsolete = obsolete_periods(windows, year)
    if not obsolete.any():
        return known, windows
    collapses = np.array([Anomalies(obsolete=count) for count in obsolete.tolist()])
    return np.where(obsolete > 0, collapses, known), windows.without(collapses)


def _with_proposal(anomalies: Anomalies, proposal: Proposal, cleaned: Values) -> Anomalies:
    """It also says what the known outliers would have been. A period that was merely unknown is no outlier."""
    expected = anomalies.dense(len(cleaned))
    is_revised = (np.isfinite(cleaned) | np.isfinite(expected)) & np.isfinite(proposal.expected)
    return anomalies.revised(np.where(is_revised, proposal.expected, expected), anomalies.shifts + proposal.shifts)


def _with_final_stoppage(anomalies: Anomalies, target: Values) -> Anomalies:
    """Outlying zeros that no sale has followed may be the end of the item."""
    last_sale = np.flatnonzero(np.abs(target) > 0).max(initial=0)
    stopped = anomalies.places[anomalies.places > last_sale]
    if not len(stopped) or any(shift.ratio == 0 and shift.start <= stopped[0] for shift in anomalies.shifts):
        return anomalies
    return replace(anomalies, shifts=(*anomalies.shifts, Shift(int(stopped[0]), ratio=0.0)))


def _as_recorded(anomalies: Anomalies, windows: Windows, row: int) -> Anomalies:
    """With all adjustments back in the expected values. Only those of a real forecast are ever shown."""
    lifts, profile, expected = windows.lifts[row], windows.profiles[row], anomalies.expected
    if windows.later[row]:
        return anomalies
    if profile:
        expected = expected * np.exp(profile.logs(anomalies.places))
    if windows.responses[row]:
        own = windows.take(np.array([row]))
        factor, offset = own.as_factor_and_offset(logs_of(own.responses, own.stretches))[:, 0, anomalies.places]
        expected = expected * factor + offset
    if lifts:
        expected = lifts.restored(expected, regressors_of(windows, row, lifts.columns)[:, anomalies.places])
    return replace(anomalies, expected=expected)
