"""Fitting the model to the whole histories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.fit.cases import Case, Plan
from iigatorch.forecasting.fit.skew import are_skewed, latest_drivers, opinions_of
from iigatorch.forecasting.models.states import mapped
from iigatorch.forecasting.predict.point import PointRule
from iigatorch.reporting.curves import held


def train(
    cases: Sequence[Case], plan: Plan
) -> tuple[Any, Float[np.ndarray, "series drivers 3"], dict[str, np.ndarray], Bool[np.ndarray, " series"]]:
    """The model's state on the CPU, the drivers' effects, each series' median loss curves, and which are skewed."""
    series = [case.series for case in cases]
    state, curves = plan.model.fit(plan.context, series, plan.training)
    medians = {
        stage: np.median(held(curve).reshape(len(series), -1, curve.shape[1]), axis=1).astype(np.float32)
        for stage, curve in curves.items()
    }
    on_the_cpu = mapped(state, lambda tensor: tensor.cpu().clone())
    return on_the_cpu, _effects(series, state, plan), medians, _are_skewed(series, state, plan)


def _are_skewed(series: Sequence[Series], state: Any, plan: Plan) -> Bool[np.ndarray, " series"]:
    """Counts have means anyway, and are not looked at."""
    found, settings = np.zeros(len(series), dtype=bool), plan.training.settings
    rows = np.flatnonzero(~PointRule(series, settings, plan.context.rules.ranges).are_counts).tolist()
    if rows and settings.point == "auto":
        chosen, own = [series[row] for row in rows], mapped(state, lambda tensor: tensor[rows])
        found[rows] = are_skewed(
            chosen, *opinions_of(plan.model, plan, chosen, own, latest_drivers(chosen, plan.horizon))
        )
    return found


def _effects(series: Sequence[Series], state: Any, plan: Plan) -> Float[np.ndarray, "series drivers 3"]:
    """The model's own, averaged with what the siblings say by the weights that the forecasts have."""
    if not series[0].drivers.shape[1]:
        return np.empty((len(series), 0, 3))
    effects = plan.model.effects(plan.model.histories(plan.context, series), state).cpu().numpy()
    for one, (typical, effect, deviation) in zip(series, effects.transpose(0, 2, 1), strict=True):
        if share := one.shared:
            # The pooled coefficients act on the logarithm of the target, and of a driver with a knee.
            per_change = np.nanmean(one.target) * typical / np.where(share.pool.knees > 0, one.drivers.mean(axis=0), 1)
            pooled, pooled_variance = per_change * share.coefficients[:-1], per_change**2 * share.variances[:-1]
            disagreement = share.weight * (1 - share.weight) * (pooled - effect) ** 2
            deviation[:] = np.sqrt((1 - share.weight) * deviation**2 + share.weight * pooled_variance + disagreement)
            effect += share.weight * (pooled - effect)
        # Effects are given at today's level.
        for values in (effect, deviation):
            values *= np.prod([shift.taken[0] for shift in one.upsets.shifts if shift.ratio and shift.lasting >= 0.5])
    return effects
