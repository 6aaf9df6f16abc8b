"""Finding the responses of a table's folds. This comes before cleaning, so that no heat wave passes for a shift."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.core.blocks import spans
from iigatorch.forecasting.adjust.evidence import mean_correlation
from iigatorch.forecasting.adjust.responses.carry_over import FEWEST_VALUES, with_carry_over
from iigatorch.forecasting.adjust.responses.inputs import Regressions, immediate_basis, prior_deviations
from iigatorch.forecasting.adjust.responses.shrinking import Likelihood, Normal, Owners, TablePrior, shrunk
from iigatorch.forecasting.data.folds import REFIT_GROWTH, ByFold, Folds
from iigatorch.forecasting.data.responses import Basis, Response, Responses
from iigatorch.forecasting.data.windows import Windows

# Carry-over is looked for in so many of the longer series, with about so many periods in all.
_MOST_SERIES, _MOST_PERIODS = 24, 12_000
# A block's work holds about this many numbers for each period, besides a few for each term.
_COPIES = 120
# That a table has an immediate effect of a driver, and one a period later.
_LOG_ODDS = (0.0, -1.0)
# A driver's effect is borrowed if the group's lies this many deviations from zero, and the series' own history could
# not put it so many of its own deviations away.
_CLEAR_IN_THE_GROUP, _CLEAR_ALONE = 3.0, 5.0


def fit_responses(
    folds: Folds, is_free: Bool[np.ndarray, " drivers"], season_length: int, levels: Sequence[Owners]
) -> ByFold:
    """The backtests have what the table showed at its usual origin, or at a later one once it has grown much."""
    found, cut = folds.responses.copy(), folds.usual_origin
    found[:, -1] = _of_a_table(folds.real, is_free, season_length, levels)
    while cut is not None:
        is_served = folds.are_backtests & (folds.origins >= cut)
        found = np.where(is_served, _of_a_table(folds.at(cut), is_free, season_length, levels)[:, None], found)
        cut = min(folds.origins[folds.are_backtests & (folds.origins > REFIT_GROWTH * cut)].tolist(), default=None)
    return found


def _of_a_table(
    table: Folds, is_free: Bool[np.ndarray, " drivers"], season_length: int, levels: Sequence[Owners]
) -> Responses:
    """A series that stands alone has nothing to borrow, and its model fits the drivers that do not carry over."""
    found = np.full(len(table), None)
    counts = np.array(
        [np.isfinite(one.target[:end]).sum() for one, end in zip(table.series, table.lengths, strict=True)]
    )
    rows = np.flatnonzero(counts)
    if not len(rows):
        return found
    basis = immediate_basis(table.take(rows), is_free)
    beside, adds = basis.with_terms([]), False
    if len(long := np.flatnonzero(counts >= max(FEWEST_VALUES, np.median(counts)))):
        wanted = np.clip(_MOST_PERIODS // counts.max(), 1, _MOST_SERIES)
        sample = Regressions(table.take(long[:: -(-len(long) // wanted)]).windows(), season_length)
        basis = with_carry_over(basis, sample)
        adds = (len(rows) > 1 or basis.longest_half_life > 0) and sample.had_better_add(basis)
    if len(rows) == 1:
        carried = {term.driver for term in basis.terms if term.half_life}
        beside = basis.with_terms([term for term in basis.terms if term.driver not in carried])
        basis = basis.with_terms([term for term in basis.terms if term.driver in carried])
    if basis.terms:
        regressions = partial(Regressions, season_length=season_length, adds=adds)
        found[rows] = _responses(table.take(rows), basis, beside, regressions, [owners[rows] for owners in levels])
    return found


def _responses(
    table: Folds, basis: Basis, beside: Basis, regressions: Callable[[Windows], Regressions], levels: list[Owners]
) -> list[Response]:
    series, terms = len(table), len(basis.table)
    own = Likelihood(np.empty((series, terms, terms)), np.empty((series, terms)))
    centres, means, scales = np.empty((series, table.driver_columns)), np.empty((series, terms)), np.empty(series)
    order, errors = np.argsort(table.lengths, kind="stable"), []
    for span in spans(series, table.lengths.max() * (_COPIES + 6 * terms)):
        rows = order[span]
        block = regressions(table.take(rows).windows())
        evidence = block.evidence(basis, beside)
        own.precision[rows], own.score[rows] = evidence.precision, evidence.score
        scales[rows] = block.scales
        centres[rows] = block.centres
        means[rows] = block.columns(basis).sum(axis=1) / table.lengths[rows, None]
        errors.append((evidence.errors, table.offsets[rows] + (table.lengths[rows] - evidence.errors.shape[1]).clip(0)))
    shaped = {term.driver for term in basis.terms if not term.is_plain}
    log_odds = [np.inf if term.driver in shaped else _LOG_ODDS[term.delay] for term in basis.terms]
    overlap = 1 + (series - 1) * mean_correlation(errors)
    found = shrunk(own, levels, TablePrior(prior_deviations(basis), np.array(log_odds), overlap))
    parts = centres, means, *found.series, _are_borrowed(basis, own, found.groups), scales.tolist()
    return [Response(basis, *fields) for fields in zip(*parts, strict=True)]


def _are_borrowed(basis: Basis, own: Likelihood, groups: Normal) -> Bool[np.ndarray, "series drivers"]:
    found = np.zeros((len(own.score), len(basis.is_relative)), dtype=bool)
    for driver in np.unique(basis.owners):
        terms = np.flatnonzero(basis.owners == driver)
        block = slice(None), terms[:, None], terms
        effect = groups.mean[:, terms]
        in_the_group = _squared_length(effect, np.linalg.inv(groups.covariance[block]))
        expected = _squared_length(effect, own.precision[block])
        seen = _squared_length(own.score[:, terms], np.linalg.inv(own.precision[block] + np.eye(len(terms))))
        found[:, driver] = (in_the_group > _CLEAR_IN_THE_GROUP**2) & (np.maximum(expected, seen) < _CLEAR_ALONE**2)
    return found


def _squared_length(
    vectors: Float[np.ndarray, "series terms"], metric: Float[np.ndarray, "series terms terms"]
) -> Float[np.ndarray, " series"]:
    return np.einsum("sj,sjk,sk->s", vectors, metric, vectors)
