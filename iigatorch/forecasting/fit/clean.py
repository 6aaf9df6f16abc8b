"""Discounting odd periods. Each backtest finds its own, from its past alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.fit.cases import Case, Plan, revised
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.models.odd_periods import FEWEST_PERIODS


def clean(cases: Sequence[Case], plan: Plan) -> list[Case]:
    def discounted(model: Model, histories: list[Series]) -> list[Series]:
        judged = [one for one in histories if np.isfinite(one.target).sum() >= FEWEST_PERIODS]
        found = {
            one: replace(one, target=np.where(np.isnan(expected), one.target, np.nan), expected=expected)
            for one, expected in zip(judged, model.odd_periods(plan.context, judged) if judged else [], strict=True)
        }
        return [found.get(one, one) for one in histories]

    return revised(cases, discounted) if plan.training.settings.outliers else list(cases)


def odd_periods(cases: Sequence[Case]) -> Float[np.ndarray, "outliers 3"]:
    """Of the whole histories: each one's series, its place in the history, and its expected value."""
    rows = [
        (series.place, period, series.expected[period])
        for series in (case.series for case in cases)
        if series.expected is not None
        for period in np.flatnonzero(np.isfinite(series.expected))
    ]
    return np.array(rows, dtype=float).reshape(-1, 3)
