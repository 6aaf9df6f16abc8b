"""Learning once what the series' fits have in common."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.fit.cases import FEWEST_VALUES, Case, Plan, starts_of, usual_origin
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.models.pooled.fit import trained_networks
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.forecasting.models.pooled.scope import suits_the_pooled_network


def share(cases: Sequence[Case], plan: Plan) -> list[Case]:
    """The whole histories learn from the whole table, and backtests from the table as it was before their origins.

    To keep that to a few times, the table is cut where most series have their earliest origin, and for series with an
    earlier one at two, four or more times as far from its end.
    """
    panel = [case.series for case in cases]
    starts, usual = starts_of(panel, plan.context.calendar), usual_origin(cases) or 0
    end = max(start + len(series.target) for series, start in zip(panel, starts, strict=True))

    @functools.cache
    def learnt(model: Model, distance: int) -> Model:
        pasts = (
            case.known_after(length).until(length) if distance else case.series.cleaned()
            for case, length in zip(cases, (max(0, end - distance - start) for start in starts), strict=True)
        )
        return model.shared(
            plan.context, [past for past in pasts if np.isfinite(past.target).sum() >= FEWEST_VALUES], plan.training
        )

    def shared(case: Case) -> Case:
        distance = end - usual
        while case.backtests and end - distance > case.backtests[-1].origin:
            distance *= 2
        backtests = tuple(replace(one, model=learnt(one.model, distance)) for one in case.backtests)
        return Case(learnt(case.model, 0), case.series, backtests)

    return [shared(case) for case in cases]


def pooled_networks(panel: Panel, cases: Sequence[Case], plan: Plan) -> tuple[Plan, PooledNetwork | None]:
    """The plan with the backtests' network, and the final one. Without backtests it could earn no weight."""
    series, cut = [case.series for case in cases], usual_origin(cases)
    if cut is None or not suits_the_pooled_network(panel, plan.training.settings):
        return plan, None
    starts = starts_of(series, plan.context.calendar)
    early = [case.known_after(cut - start) for case, start in zip(cases, starts, strict=True)]
    earlier, final = trained_networks(plan.context, early, series, plan.horizon, cut, plan.training.seed) or (
        None,
        None,
    )
    return replace(plan, network=earlier, network_cut=cut), final
