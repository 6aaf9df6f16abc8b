"""Learning across series. Each fold takes only what was known at its origin, so no backtest sees its future."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from iigatorch.forecasting.adjust.residual import log_offsets
from iigatorch.forecasting.adjust.rowwise import ending_together
from iigatorch.forecasting.data.folds import ByFold, Folds
from iigatorch.forecasting.data.siblings import Pool, SiblingRegression
from iigatorch.forecasting.data.windows import Rows, Windows
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.siblings.regression import ending_at_zero, index_changes, random_loadings
from iigatorch.series.runs import padded
from iigatorch.series.zeros import SPARSE_SHARE, mostly_zeros

# A series of full length gains only from at least this many siblings.
_FEWEST_SIBLINGS = 3
_MOST_SERIES_FOR_THE_PRIOR, _MOST_HELPERS = 128, 64
# A history counts as short below two seasons, and below this many periods.
_SHORT_HISTORY = 12
# The index must be known in this share of a series' periods. It is not for a winter item among summer ones.
_LEAST_OVERLAP = 0.75


def fit_siblings(folds: Folds, model_at: Callable[[int | None], Model], context: Context) -> ByFold:
    """Each fold's regression, or None. The folds of one origin have one pool: the series that ran then."""
    found, counts = np.full(folds.ends.shape, None), _known_values(folds)
    for origin, rows in folds.by_origin.items():
        running = np.flatnonzero((folds.offsets < origin) & (origin <= folds.offsets + folds.lengths))
        columns = (folds.origins[rows] == origin).argmax(axis=1)
        is_real = folds.ends[rows, columns] == folds.lengths[rows]
        for model, is_served in ((model_at(None), is_real), (model_at(origin), ~is_real)):
            pool = running
            if not model.pools_long_histories:
                is_served &= 2 * counts[rows, columns] <= origin - folds.offsets[running].min()
                pool = np.union1d(rows[is_served], running[:: 1 + len(running) // _MOST_HELPERS])
            if is_served.any() and len(pool) > 1:
                table = folds.take(pool).at(origin).windows()
                wanted = pool.searchsorted(rows[is_served])
                found[rows[is_served], columns[is_served]] = _regressions(table, wanted, model, context)
    return found


def _known_values(folds: Folds) -> Int[np.ndarray, "series origins"]:
    """About so many are left to each fold once it is cleaned."""
    recorded = [np.isfinite(one.target).cumsum()[ends - 1] for one, ends in zip(folds.series, folds.ends, strict=True)]
    outliers = [len(anomalies.places) for anomalies in folds.anomalies.flat]
    return np.array(recorded) - np.reshape(outliers, folds.ends.shape)


def _regressions(table: Windows, wanted: Rows, model: Model, context: Context) -> list[SiblingRegression | None]:
    """For the wanted rows of a table whose histories all end in the same period."""
    is_sibling = ~mostly_zeros(table.target, SPARSE_SHARE) & ~(table.target < 0).any(axis=1)
    helps_all = model.pools_long_histories and is_sibling.sum() > _FEWEST_SIBLINGS
    is_helped = is_sibling & (helps_all | (2 * table.counts <= table.counts[is_sibling].max(initial=0)))
    helped = wanted[is_helped[wanted]]
    if not len(helped):
        return [None] * len(wanted)
    siblings = np.flatnonzero(is_sibling)
    found = _fitted(table.take(siblings), siblings.searchsorted(helped), model, context)
    return [found.get(row) for row in np.where(is_helped[wanted], siblings.searchsorted(wanted), -1).tolist()]


def _fitted(siblings: Windows, helped: Rows, model: Model, context: Context) -> dict[int, SiblingRegression]:
    lengths = siblings.lengths
    # Twice the usual offset, since here a zero is not to stand out, but to disturb the others little.
    logs = ending_together(np.log(siblings.target + 2 * log_offsets(siblings.target)[:, None]), lengths)
    # Where no two series are known, neither is the index, and the changes reach across that gap.
    running = (np.arange(logs.shape[1], 0, -1) <= lengths[:, None]).sum(axis=0)
    is_linked = np.isfinite(logs).sum(axis=0) >= np.minimum(running, 2)
    if is_linked.sum() < 2:
        return {}
    changes = np.diff(logs[:, is_linked])
    is_known = np.isfinite(changes)
    changes = np.where(is_known, changes, 0.0)

    # A series that has lost its group's season neither shows the table's nor follows it.
    has_profile = siblings.of_profiles("has_season", 0.0) > 0
    common, others = index_changes(changes, is_known & (~has_profile | has_profile.all()))
    loadings, variances = random_loadings(changes, others * (is_known & ~has_profile), is_known)
    # Moving against the others is dividing a total with them, and no sign of a common season.
    loadings, variances = loadings.clip(min=0)[:, None] * ~has_profile, variances[:, None] * ~has_profile
    index = np.full(logs.shape[1], np.nan)
    index[is_linked] = np.exp(ending_at_zero(common[None])[0])
    index_effects = np.full_like(logs, np.nan)
    index_effects[:, is_linked] = loadings * ending_at_zero(others)

    sample = np.flatnonzero(is_known.sum(axis=1) > 2)
    sample = sample[:: 1 + len(sample) // _MOST_SERIES_FOR_THE_PRIOR]
    prior = None
    if len(sample) and model.pools_long_histories:
        remainders = np.exp(logs[sample] - index_effects[sample])
        target = padded([own[-length:] for own, length in zip(remainders, lengths[sample], strict=True)], np.nan)
        prior = model.learn_prior(Histories.of(target, np.empty((*target.shape, 0)), lengths[sample], context.device))
    drivers = siblings.drivers.shape[2]
    pool = Pool(index, siblings.starts.min(), np.zeros(drivers), prior)
    coefficients, variances = (np.pad(own, ((0, 0), (drivers, 0))) for own in (loadings, variances))

    overlap = (np.isfinite(logs) & is_linked).sum(axis=1) / siblings.counts
    shortness = (1 - siblings.counts / max(_SHORT_HISTORY, 2 * model.season_length)).clip(min=0)
    return {
        row: SiblingRegression(
            pool, index_effects[row, -lengths[row] :].copy(), coefficients[row], variances[row], shortness[row]
        )
        for row in helped[overlap[helped] >= _LEAST_OVERLAP].tolist()
    }
