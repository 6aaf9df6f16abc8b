"""Finding each history's lifts: what holidays, dates and events do to it. It comes first, so no peak is cleaned."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from iigatorch.core.blocks import spans
from iigatorch.forecasting.data.lifts import Lifts
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.fit.cases import Case, Plan, by_end
from iigatorch.forecasting.fit.lift_evidence import evidence_of
from iigatorch.forecasting.fit.lift_inputs import Inputs
from iigatorch.forecasting.fit.lift_sharing import Block, beliefs, common_effects, own_effects

# The common effects come from so many series, and as many more for each kind of event that few have.
_MOST_SERIES, _MOST_FOR_AN_EVENT = 256, 32
# A backtest takes the lifts of an earlier one, unless its past is this much longer.
_GROWTH = 1.25
# A block's work holds about this many copies of its table, and is quickest while they fit the cache.
_COPIES = 16


def lift(cases: Sequence[Case], plan: Plan) -> list[Case]:
    occasions, calendar = plan.context.occasions, plan.context.calendar
    if not occasions.columns:
        return list(cases)
    sources, found = _sources(cases), dict[Series, Lifts | None]()
    for group in ([case.series for case in cases], *by_end(list(dict.fromkeys(sources.values())), calendar)):
        found |= zip(group, _lifts(group, plan), strict=True)

    def lifted(case: Case) -> Case:
        # A backtest's lifts cover the whole history too, since the occasions are known in advance.
        own = {case.series, *(sources[one.past] for one in case.backtests)}
        lifts = {source: case.series.with_lifts(found[source], occasions, calendar).lifts for source in own}
        backtests = (replace(one, past=one.past.having(lifts[sources[one.past]])) for one in case.backtests)
        return Case(case.model, case.series.having(lifts[case.series]), tuple(backtests))

    return list(map(lifted, cases))


def _sources(cases: Sequence[Case]) -> dict[Series, Series]:
    """For each backtest's past, the one whose lifts it takes: itself, or an earlier one."""
    found = {}
    for case in cases:
        source = None
        for past in (backtest.past for backtest in reversed(case.backtests)):
            if source is None or len(past.target) > _GROWTH * len(source.target):
                source = past
            found[past] = source
    return found


def _lifts(histories: list[Series], plan: Plan) -> list[Lifts | None]:
    columns, found = plan.context.occasions.columns, dict[int, Lifts | None]()
    sample = _sample(histories, plan) if plan.training.settings.pool and len(histories) > 1 else []
    blocks = list(_blocks(histories, sample, plan))
    common = common_effects(blocks, columns)
    for group in (blocks, _blocks(histories, sorted(set(range(len(histories))) - set(sample)), plan)):
        for block in group:
            found |= zip(block.rows, own_effects(block, common, columns), strict=True)
    return [found[row] for row in range(len(histories))]


def _sample(histories: list[Series], plan: Plan) -> list[int]:
    rows = {one.place: row for row, one in enumerate(histories)}
    found, stretches = set(range(0, len(rows), 1 + len(rows) // _MOST_SERIES)), plan.context.occasions.events.stretches
    for kind in np.unique(stretches[:, 1]):
        own = [rows[place] for place in np.unique(stretches[stretches[:, 1] == kind, 0]).tolist() if place in rows]
        found.update(own[:: 1 + len(own) // _MOST_FOR_AN_EVENT])
    return sorted(found)


def _blocks(histories: list[Series], rows: list[int], plan: Plan) -> Iterator[Block]:
    occasions = plan.context.occasions
    rows = sorted(rows, key=lambda row: (occasions.region_of(histories[row].place), len(histories[row].target)))
    size = _COPIES * max((len(histories[row].target) for row in rows), default=0) * (len(occasions.columns) + 10)
    for own in filter(None, (rows[span] for span in spans(len(rows), size))):
        inputs = Inputs.of([histories[row] for row in own], plan.context, plan.model.season_length)
        deviations = np.r_[inputs.deviations, beliefs(occasions.columns, inputs.columns)[0]]
        evidence = evidence_of(inputs.target, inputs.nuisance, inputs.occasions, deviations, inputs.weekdays)
        yield Block(own, inputs.columns, evidence, inputs.firsts)
