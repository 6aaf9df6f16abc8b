"""Learning across series. Each history takes only what was known when it ended, so no backtest sees its future."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from iigatorch.forecasting.data.panel import Series, Values
from iigatorch.forecasting.data.shared import Pool, Shared, transformed
from iigatorch.forecasting.fit.cases import Case, Plan, by_end, revised, starts_of
from iigatorch.forecasting.fit.common_movement import ending_at_zero, index_changes, random_coefficients
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.series.zeros import LIFT, SPARSE_SHARE, lift

# A series of full length gains only from at least this many siblings.
_FEWEST_SIBLINGS = 3
_MOST_SERIES_FOR_THE_PRIOR, _MOST_HELPERS = 128, 256
# A history counts as short below two seasons, and below this many periods.
_SHORT_HISTORY = 12
# The index must be known in this share of a series' periods. It is not for a winter item among summer ones.
_LEAST_OVERLAP = 0.75


def pool(cases: Sequence[Case], plan: Plan) -> list[Case]:
    if not plan.training.settings.pool or len(cases) < 2:
        return list(cases)
    return revised(cases, lambda model, histories: _with_shares(histories, cases, model, plan.context))


def _with_shares(histories: list[Series], cases: Sequence[Case], model: Model, context: Context) -> list[Series]:
    """Histories that end in the same period have one pool: the series that ran then, as far as that."""
    panel = [case.series for case in cases]
    starts, counts_at = np.array(starts_of(panel, context.calendar)), _counter(panel)
    shares: dict[Series, Shared | None] = {}
    for ending in by_end(histories, context.calendar):
        own = {one.place: one for one in ending if one.place is not None}
        cleaned = {place: one.cleaned() for place, one in own.items()}
        lengths = starts[next(iter(own))] + len(ending[0].target) - starts
        # A series without a backtest from this origin has not been cleaned as of then.
        counts = counts_at(lengths)
        counts[list(own)] = [_tallies(one.target).sum(axis=0) for one in cleaned.values()]
        known, zeros, negatives = counts.T
        siblings = np.flatnonzero((known > 0) & (zeros < SPARSE_SHARE * known) & (negatives == 0))
        helps_all = model.pools_long_histories and len(siblings) > _FEWEST_SIBLINGS
        is_helped = np.isin(siblings, list(own)) & (helps_all | (2 * known[siblings] <= known[siblings].max(initial=0)))
        if is_helped.any():
            others = siblings[~is_helped]
            sample = np.union1d(
                siblings[is_helped], others if helps_all else others[:: 1 + len(others) // _MOST_HELPERS]
            )
            series = [
                cleaned.get(place) or cases[place].known_after(lengths[place]).until(lengths[place]) for place in sample
            ]
            found = _shares(series, np.searchsorted(sample, siblings[is_helped]).tolist(), model, context)
            shares |= zip((own[place] for place in siblings[is_helped]), found, strict=True)
    return [replace(history, shared=shares.get(history)) for history in histories]


def _counter(panel: list[Series]) -> Callable[[Int[np.ndarray, " series"]], Int[np.ndarray, "series 3"]]:
    """A function that gives the tallies of each series' first so many periods, and none if it has not as many.

    A table with many young series has hundreds of origins, and would otherwise be read again for each.
    """
    running = np.concatenate([np.zeros((1, 3), bool), *(_tallies(one.target) for one in panel)]).cumsum(0, np.int32)
    whole = np.array([len(one.target) for one in panel])
    firsts = whole.cumsum() - whole
    return lambda lengths: running[firsts + lengths * ((lengths > 0) & (lengths <= whole))] - running[firsts]


def _tallies(target: Values) -> Bool[np.ndarray, "periods 3"]:
    """Whether each value is known, zero and negative."""
    return np.column_stack([np.isfinite(target), target == 0, target < 0])


def _shares(siblings: list[Series], wanted: list[int], model: Model, context: Context) -> list[Shared | None]:
    """Of the wanted ones, among series that all end in the same period."""
    lengths = [len(series.target) for series in siblings]
    logs = np.full((len(siblings), max(lengths)), np.nan)
    drivers = np.full((*logs.shape, siblings[0].drivers.shape[1]), np.nan)
    for row, series in enumerate(siblings):
        # Twice the usual lift, since here a zero is not to stand out, but to disturb the others little.
        logs[row, -lengths[row] :] = np.log(series.target + lift(series.target, 2 * LIFT))
        drivers[row, -lengths[row] :] = series.drivers
    knees = np.nanmin(drivers, axis=(0, 1), initial=np.inf).clip(min=0) / 2
    drivers = transformed(drivers, knees)
    # Where no two series are known, neither is the index, and the changes reach across that gap.
    running = (np.arange(max(lengths), 0, -1) <= np.c_[lengths]).sum(axis=0)
    is_linked = np.isfinite(logs).sum(axis=0) >= np.minimum(running, 2)
    if is_linked.sum() < 2:
        return [None] * len(wanted)
    is_known = np.isfinite(np.diff(logs[:, is_linked]))
    changes = np.nan_to_num(np.diff(logs[:, is_linked]))
    moves = np.nan_to_num(np.diff(drivers[:, is_linked], axis=1)) * is_known[..., None]

    common, others = index_changes(changes, moves, is_known)
    inputs = np.concatenate([moves, (others * is_known)[..., None]], axis=2)
    coefficients, variances = random_coefficients(changes, inputs, is_known)
    # Moving against the others is sharing a total with them, and no sign of a common season.
    coefficients[:, -1] = coefficients[:, -1].clip(min=0)
    index, index_effects = np.full(logs.shape[1], np.nan), np.full_like(logs, np.nan)
    index[is_linked] = np.exp(ending_at_zero(common[None])[0])
    index_effects[:, is_linked] = coefficients[:, -1:] * ending_at_zero(others)

    sample = np.flatnonzero(is_known.sum(axis=1) > 2)
    sample = sample[:: 1 + len(sample) // _MOST_SERIES_FOR_THE_PRIOR]
    from_drivers = (np.nan_to_num(drivers[sample]) * coefficients[sample, None, :-1]).sum(axis=2)
    remainders = np.exp(logs[sample] - index_effects[sample] - from_drivers)
    targets = [own[-lengths[row] :] for own, row in zip(remainders, sample, strict=True)]
    prior = model.learn_prior(context, targets) if targets else None
    found = Pool(index, min(series.start for series in siblings), knees, prior)

    def share(row: int) -> Shared | None:
        is_recorded = np.isfinite(logs[row])
        if not is_recorded.any() or is_linked[is_recorded].mean() < _LEAST_OVERLAP:
            return None
        least = context.rules.pool.least_weight
        shortness = max(0.0, 1 - is_recorded.sum() / max(_SHORT_HISTORY, 2 * model.season_length))
        index_effect = index_effects[row, -lengths[row] :].copy()
        return Shared(found, index_effect, coefficients[row], variances[row], least + (1 - least) * shortness)

    return [share(row) for row in wanted]
