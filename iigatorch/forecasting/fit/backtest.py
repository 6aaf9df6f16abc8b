"""Running the backtests: each is a fit of its own to a shortened history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.fit.cases import Backtest, Case, Plan
from iigatorch.forecasting.fit.simple_methods import simple_forecasts
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.models.histories import padded_futures
from iigatorch.forecasting.predict.outlook import look_ahead
from iigatorch.forecasting.predict.ranges import limited


@dataclass(frozen=True)
class Outcome:
    """An axis named `cases` is: future drivers known, and not known."""

    backtest: Backtest
    forecasts: Float[np.ndarray, "cases methods ahead"]
    """Ours, and then the simple methods'."""
    standardised_errors: Float[np.ndarray, "cases ahead"]
    """Ours, in units of the model's own deviations."""


def backtest(cases: Sequence[Case], plan: Plan) -> list[list[Outcome]]:
    """For each case, latest first."""
    found: dict[Backtest, Outcome] = {}
    for model in dict.fromkeys(one.model for case in cases for one in case.backtests):
        by_series = [own for case in cases if (own := [one for one in case.backtests if one.model is model])]
        state = model.fit_backtests(plan.context, [[one.past for one in own] for own in by_series], plan.training)
        backtests = [one for own in by_series for one in own]
        found |= zip(backtests, _outcomes(model, state, backtests, plan), strict=True)
    return [[found[one] for one in case.backtests] for case in cases]


def _outcomes(model: Model, state: Any, backtests: Sequence[Backtest], plan: Plan) -> list[Outcome]:
    drivers = padded_futures([one.past.planned[: len(one.actual)] for one in backtests])
    if_known = if_unknown = _attempts(model, state, backtests, drivers, plan)
    if plan.can_be_unknown.any():
        if_unknown = _attempts(model, state, backtests, np.where(plan.can_be_unknown, np.nan, drivers), plan)
    return [
        Outcome(one, np.stack([known[0], unknown[0]]), np.stack([known[1], unknown[1]]))
        for one, known, unknown in zip(backtests, if_known, if_unknown, strict=True)
    ]


def _attempts(
    model: Model,
    state: Any,
    backtests: Sequence[Backtest],
    drivers: Float[np.ndarray, "backtests horizon drivers"],
    plan: Plan,
) -> list[tuple[Float[np.ndarray, "methods ahead"], Float[np.ndarray, " ahead"]]]:
    """Each backtest's forecasts and standardised errors, given these drivers."""
    outlook = look_ahead(model, plan.context, [one.past for one in backtests], state, drivers)
    points, widths = outlook.mixture.point.cpu().numpy(), outlook.mixture.half_widths(1.0).cpu().numpy()
    used, found = outlook.drivers.cpu().numpy(), []
    for row, one in enumerate(backtests):
        ahead = len(one.actual)
        point, (below, above) = points[row, :ahead], widths[:, row, :ahead]
        simple = simple_forecasts(one.recorded, np.vstack([one.past.drivers, used[row, :ahead]]), model.season_length)
        deviation = np.maximum(np.where(one.actual > point, above, below), np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            errors = (one.actual - point) / deviation
        found.append((limited(np.vstack([point, simple]), plan.training.settings.limits), errors))
    return found
