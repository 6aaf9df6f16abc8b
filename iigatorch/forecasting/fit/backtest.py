"""Running the backtests: each is a fit of its own to a shortened history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.fit.cases import Backtest, Case, Plan
from iigatorch.forecasting.fit.simple_methods import simple_forecasts
from iigatorch.forecasting.fit.skew import Opinions, are_skewed, latest_drivers, opinions_of
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.models.histories import padded_futures
from iigatorch.forecasting.predict.blend import SecondOpinion
from iigatorch.forecasting.predict.outlook import Outlook
from iigatorch.forecasting.predict.point import PointRule
from iigatorch.forecasting.predict.ranges import limited

Telling = dict[Backtest, Bool[np.ndarray, " ahead"]]


@dataclass(frozen=True)
class Attempt:
    """A backtest's result, either with its future drivers known or without."""

    forecasts: Float[np.ndarray, "methods ahead"]
    """The per-series model's, and then the simple methods'."""
    standardised_errors: Float[np.ndarray, " ahead"]
    """The model's, in units of its own deviations."""
    correction: Float[np.ndarray, " ahead"]
    """What the pooled network's full weight would add."""


@dataclass(frozen=True)
class Outcome:
    backtest: Backtest
    attempts: tuple[Attempt, Attempt]
    """With the future drivers known, and not known."""
    is_mean: bool
    is_rounded: bool


def backtest(cases: Sequence[Case], plan: Plan) -> list[list[Outcome]]:
    """For each case, latest first."""
    found: dict[Backtest, Outcome] = {}
    wholes = {one: case.series for case in cases for one in case.backtests}
    for model in dict.fromkeys(one.model for case in cases for one in case.backtests):
        by_series = [own for case in cases if (own := [one for one in case.backtests if one.model is model])]
        state = model.fit_backtests(plan.context, [[one.past for one in own] for own in by_series], plan.training)
        backtests = [one for own in by_series for one in own]
        telling = {one: _is_telling(one, wholes[one]) for one in backtests}
        found |= zip(backtests, _outcomes(model, state, telling, plan), strict=True)
    return [[found[one] for one in case.backtests] for case in cases]


def _is_telling(backtest: Backtest, whole: Series) -> Bool[np.ndarray, " ahead"]:
    """Whether a miss says how wide the usual range must be.

    Not if the backtest started within an upset, nor in an odd period, nor once a new shift has come.
    """
    origin = len(backtest.past.target)
    found = np.isfinite(whole.target[origin : origin + len(backtest.actual)])
    for shift in (shift for shift in whole.upsets.shifts if shift.is_notable and shift.start >= origin):
        found[shift.start - origin :] = False
    return found & (not any(shift.is_doubtful for shift in backtest.past.upsets.shifts))


def _outcomes(model: Model, state: Any, backtests: Telling, plan: Plan) -> list[Outcome]:
    pasts = [one.past for one in backtests]
    drivers = padded_futures([one.past.planned[: len(one.actual)] for one in backtests])
    is_later = np.array([one.origin >= plan.network_cut for one in backtests])

    def opinions(given: Float[np.ndarray, "backtests horizon drivers"]) -> Opinions:
        outlook, second = opinions_of(model, plan, pasts, state, given)
        return outlook, second and second.only(is_later)

    known, is_free = opinions(drivers), plan.can_be_unknown
    unknown = opinions(np.where(is_free, np.nan, drivers)) if is_free.any() else known
    skewed = plan.training.settings.point == "auto" and are_skewed(
        pasts, *(opinions(latest_drivers(pasts, drivers.shape[1])) if is_free.any() else known)
    )
    rule = PointRule(pasts, plan.training.settings, plan.context.rules.ranges, skewed)
    if_known = _attempts(backtests, *known, rule)
    if_unknown = if_known if unknown is known else _attempts(backtests, *unknown, rule)
    return list(map(Outcome, backtests, zip(if_known, if_unknown, strict=True), rule.are_means, rule.are_rounded))


def _attempts(backtests: Telling, outlook: Outlook, second: SecondOpinion | None, rule: PointRule) -> list[Attempt]:
    centres, widths = outlook.mixture.point.cpu().numpy(), outlook.mixture.half_widths(1.0).cpu().numpy()
    points, drivers = rule.of(outlook.mixture), outlook.drivers.cpu().numpy()
    corrections = second.correction(rule, points) if second else 0.0
    restored, found = rule.restorer.points, []
    corrections, points = restored(points + corrections) - restored(points), restored(points)
    widths, centres = np.stack([restored(centres + side) - restored(centres) for side in widths]), restored(centres)
    for row, (one, is_telling) in enumerate(backtests.items()):
        ahead = len(one.actual)
        all_drivers = np.vstack([one.past.drivers, drivers[row, :ahead]])
        simple = limited(
            simple_forecasts(one.past.recorded, all_drivers, one.model.season_length), rule.settings.limits
        )
        centre, (below, above) = centres[row, :ahead], widths[:, row, :ahead]
        with np.errstate(over="ignore"):
            errors = (one.actual - centre) / np.maximum(
                np.where(one.actual > centre, above, below), np.finfo(float).tiny
            )
        # An off-season or an ended item has no range to scale.
        errors[~is_telling | (above == 0)] = np.nan
        found.append(Attempt(np.vstack([points[row, :ahead], simple]), errors, corrections[row, :ahead]))
    return found
