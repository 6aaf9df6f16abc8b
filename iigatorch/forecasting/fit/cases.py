"""What the steps of the pipeline hand on: each series with its backtests."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.forecasting.data.panel import Panel, Series, Values
from iigatorch.forecasting.models.base import Context, Model, Training
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.series.calendar import Calendar

FEWEST_VALUES = 6
"""In a backtest's past."""


@dataclass(frozen=True)
class Plan:
    """What all series share."""

    model: Model
    context: Context
    training: Training
    horizon: int
    can_be_unknown: Bool[np.ndarray, " drivers"]
    """The columns that do not follow from the date."""
    network: PooledNetwork | None = None
    """For the backtests whose origin is at `network_cut` or later, in periods since the table's first."""
    network_cut: int = 0


@dataclass(frozen=True, eq=False)
class Backtest:
    """A forecast from an earlier origin. Only `actual` holds anything of the target after it."""

    model: Model
    past: Series
    """As the model sees it. Its planned drivers are those that came true."""
    actual: Float[np.ndarray, " ahead"]
    periods_back: int
    """The periods of the history that follow the origin."""
    origin: int
    """The periods of the table that precede the first to forecast."""


@dataclass(frozen=True, eq=False)
class Case:
    model: Model
    series: Series
    backtests: tuple[Backtest, ...]
    """Latest first."""

    def known_after(self, periods: int) -> Series:
        """The whole series, without the lifts that so many periods of it had shown."""
        lifts = next((one.past.lifts for one in self.backtests if len(one.past.target) <= periods), None)
        return self.series.having(lifts).usual()


def cases_of(panel: Panel, plan: Plan) -> list[Case]:
    everything = list(panel)
    starts = starts_of(everything, panel.calendar)

    @functools.cache
    def model_at(origin: int) -> Model:
        return plan.model.as_of(
            one.until(max(0, origin - start)) for one, start in zip(everything, starts, strict=True)
        )

    cases = []
    for series, start in zip(everything, starts, strict=True):
        target = series.target
        ahead, ends = origins(target, plan.horizon, plan.training.settings.backtests)
        backtests = (
            Backtest(
                model_at(start + end), series.until(end), target[end : end + ahead], len(target) - end, start + end
            )
            for end in ends
        )
        cases.append(Case(plan.model, series, tuple(backtests)))
    return cases


def starts_of(panel: Sequence[Series], calendar: Calendar) -> list[int]:
    """In periods since the earliest."""
    ordinals = np.array([series.start for series in panel])
    return calendar.positions(ordinals, ordinals.min()).tolist()


def by_end(histories: Sequence[Series], calendar: Calendar) -> list[list[Series]]:
    """Those that end in the same period, together."""
    found = defaultdict(list)
    for history in histories:
        found[round(history.start + calendar.step * len(history.target), 6)].append(history)
    return list(found.values())


def usual_origin(cases: Sequence[Case]) -> int | None:
    """The earliest origin that most series have."""
    earliest = [case.backtests[-1].origin for case in cases if case.backtests]
    return mode(earliest) if earliest else None


def origins(target: Values, horizon: int, most: int) -> tuple[int, list[int]]:
    """How far the backtests look ahead, and the length of each one's past, latest first.

    They look at most a quarter of the history ahead, overlap by half, and always train on half the history.
    """
    periods, known = len(target), np.isfinite(target).cumsum()
    ahead = min(horizon, max(1, periods // 4))
    ends = range(periods - ahead, periods // 2 - 1, -max(1, ahead // 2))
    return ahead, [end for end in ends if known[end - 1] >= FEWEST_VALUES][:most]


def revised(cases: Sequence[Case], revise: Callable[[Model, list[Series]], list[Series]]) -> list[Case]:
    """With every history revised, whole or a backtest's. Those that have the same model are revised together."""
    by_model: dict[Model, list[Series]] = defaultdict(list)
    for case in cases:
        by_model[case.model].append(case.series)
        for backtest in case.backtests:
            by_model[backtest.model].append(backtest.past)
    new = {old: one for model, own in by_model.items() for old, one in zip(own, revise(model, own), strict=True)}
    return [
        Case(
            case.model,
            new[case.series],
            tuple(replace(backtest, past=new[backtest.past]) for backtest in case.backtests),
        )
        for case in cases
    ]
