"""Finding the lifts of a table's folds. This comes before cleaning, so that no holiday's peak passes for an outlier."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.blocks import spans
from iigatorch.forecasting.adjust.evidence import evidence_of
from iigatorch.forecasting.adjust.lifts.inputs import Inputs
from iigatorch.forecasting.adjust.lifts.sharing import Block, beliefs, common_effects, own_effects
from iigatorch.forecasting.data.folds import REFIT_GROWTH, ByFold, Chosen, Folds
from iigatorch.forecasting.data.windows import Rows

# The common effects come from so many series, and as many more for each kind of event that few have.
_MOST_SERIES, _MOST_FOR_AN_EVENT = 256, 32
# A block's work holds about this many copies of its table, and is quickest while they fit the cache.
_COPIES = 6


class CommonEffects(NamedTuple):
    """Those of the table, as it was at the backtests' usual origin and as it is now."""

    origin: int
    then: Float[np.ndarray, " columns"]
    now: Float[np.ndarray, " columns"]


def teaching_series(folds: Folds) -> Rows:
    """The series of a whole table from which its common effects are learnt."""
    found = set(range(0, len(folds), 1 + len(folds) // _MOST_SERIES))
    stretches = folds.regressors.events.stretches
    for kind in np.unique(stretches[:, 1]):
        own = np.unique(stretches[(stretches[:, 1] == kind) & (stretches[:, 0] >= 0), 0])
        found.update(own[:: 1 + len(own) // _MOST_FOR_AN_EVENT].tolist())
    return np.array(sorted(found))


def lifts_of(folds: Folds, season_length: int, common: CommonEffects | int) -> tuple[ByFold, CommonEffects]:
    """Given only the usual origin in place of the common effects, it learns them from these folds."""
    columns = folds.regressors.columns
    origin = common if isinstance(common, int) else common.origin
    sources = _sources(folds)
    is_source = folds.are_backtests & (sources == np.arange(sources.shape[1]))
    groups = [
        folds.exist & ~folds.are_backtests,
        is_source & (folds.origins == origin),
        is_source & (folds.origins > origin),
        is_source & (folds.origins < origin),
    ]
    blocks = [list(_blocks(folds, chosen, season_length)) for chosen in groups]
    if isinstance(common, int):
        common = CommonEffects(origin, common_effects(blocks[1], columns), common_effects(blocks[0], columns))
    found = np.full(folds.ends.shape, None)
    for chosen, own, effects in zip(
        groups, blocks, [common.now, common.then, common.then, 0 * common.now], strict=True
    ):
        lifts = np.full(chosen.sum(), None)
        for block in own:
            lifts[block.rows] = own_effects(block, effects, columns)
        found[chosen] = lifts
    return np.take_along_axis(found, sources, axis=1), common


def _sources(folds: Folds) -> Int[np.ndarray, "series origins"]:
    """The column of the fold whose lifts each one takes: its own, or that of an earlier backtest."""
    found = np.tile(np.arange(folds.ends.shape[1]), (len(folds), 1))
    for column in range(1, found.shape[1] - 1):
        earlier = found[:, column - 1]
        is_alike = folds.ends[:, column] <= REFIT_GROWTH * folds.ends[np.arange(len(folds)), earlier]
        found[is_alike, column] = earlier[is_alike]
    return found


def _blocks(folds: Folds, chosen: Chosen, season_length: int) -> Iterator[Block]:
    if not chosen.any():
        return
    regressors, windows = folds.regressors, folds.windows(chosen)
    regions = np.array([regressors.region_of(place) for place in windows.places.tolist()])
    order = np.lexsort([windows.lengths, regions])
    for span in spans(len(order), _COPIES * windows.lengths.max() * (len(regressors.columns) + 10)):
        inputs = Inputs.of(windows.take(order[span]), season_length)
        deviations = np.r_[inputs.deviations, beliefs(regressors.columns, inputs.columns)[0]]
        evidence = evidence_of(inputs.target, inputs.nuisance, inputs.regressors, deviations, inputs.weekdays)
        yield Block(order[span], inputs.columns, evidence, inputs.firsts)
