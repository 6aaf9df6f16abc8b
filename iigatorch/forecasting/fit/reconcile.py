"""Forecasting the groups and the total directly too, and moving the series towards those forecasts.

Sums are smoother than their parts and show what the parts' noise hides, while the parts know their own seasons. The
levels take turns, from the finest to the total. Each moves the series at every backtest's origin too, and earns its
weight there on the errors of its own sums.

A sum knows no drivers, so it is set against the series' forecasts without theirs. The moves are kept as factors,
which then serve any plan, and any choice of series.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import mode

import numpy as np
from jaxtyping import Float

from iigatorch.core.monitor import UNWATCHED
from iigatorch.features.encoding import Encoding
from iigatorch.forecasting.adjust.profiles.estimation import are_young
from iigatorch.forecasting.combine.backtests import mase_scales
from iigatorch.forecasting.combine.weights import TOTAL, Outcomes
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.future import futures
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.windows import Rows
from iigatorch.forecasting.fit.aggregates import Aggregate
from iigatorch.forecasting.fit.combining import ByCase, Combination
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.predict.distribution import by_batch
from iigatorch.forecasting.state import Factors, ForecastState, Reconciliation

Fit = Callable[[Panel], ForecastState]
# A backtest says little of the sum if series with a larger share of it have none from that origin.
_MOST_MISSING = 0.25
_FEWEST_PERIODS = 12
# A group is forecast directly from so many series on. The coarsest levels go first, up to this many sums for a series.
_FEWEST_MEMBERS, _MOST_SUMS = 5, 0.3


def series_to_reconcile(panel: Panel, plan: Plan, subtotals: Float[np.ndarray, "pairs 3"]) -> BottomLevel | None:
    """The series whose sums are forecast too, if any are.

    Medians and rates do not add up. A sum does not know its parts' limits, their own events, what the table of items
    says of them, or what a young one will sell in the rest of its first years.
    """
    settings = plan.training.settings
    is_wanted = panel.series_names and settings.pool and settings.backtests and settings.point != "median"
    adds_up = not panel.is_rate and settings.limits == (-np.inf, np.inf) and not panel.regressors.differ_by_series
    year = panel.calendar.periods_per_year(plan.model.season_length)
    ends = panel.calendar.positions(panel.next_ordinals, panel.first_ordinal)
    is_young = are_young(ends - panel.lengths, ends.max(), year)
    left_out = {*subtotals[:, 0].tolist(), *np.flatnonzero(panel.is_told | is_young).tolist()}
    if not (is_wanted and adds_up) or len(panel) - len(left_out) < 2:
        return None
    bottom = BottomLevel.of(
        panel, None, plan.horizon, plan.horizon, plan.context.rules.bottom, left_out, lambda _: None
    )
    is_enough = len(bottom.series) > 1 and bottom.ends.min() - bottom.starts.min() >= _FEWEST_PERIODS
    return bottom if is_enough else None


def reconcile_with_groups(bottom: BottomLevel, combination: Combination, plan: Plan, fit: Fit) -> dict[str, Factors]:
    """Adds each level to the combination. One that leaves the real forecasts as they are gives no factors."""
    finest_first = reversed(list(_large_groups(bottom)))
    levels = {name: _aggregates(groups, bottom, combination, plan) for name, groups in finest_first}
    every = [aggregate for level in levels.values() for aggregate in level]
    if not every:
        return {}
    direct = _Direct(fit(_panel_of(bottom.panel, every)), plan)
    found, first = {}, 0
    for name, level in levels.items():
        if level and (factors := _join(name, dict(enumerate(level, first)), direct, bottom, combination)):
            found[name] = factors
        first += len(level)
    return found


def reconcile_with_total(bottom: BottomLevel, combination: Combination, plan: Plan, fit: Fit) -> Reconciliation | None:
    """The same for the last level, whose direct forecast is kept."""
    total = _aggregates([np.arange(len(bottom.series))], bottom, combination, plan)
    if not total:
        return None
    direct = _Direct(fit(_panel_of(bottom.panel, total)), plan)
    factors = _join(TOTAL, dict(enumerate(total)), direct, bottom, combination)
    return Reconciliation(factors.first, factors.factors, direct.state, bottom.series) if factors else None


def _aggregates(groups: Sequence[Rows], bottom: BottomLevel, combination: Combination, plan: Plan) -> list[Aggregate]:
    """Those with enough periods."""
    found = (Aggregate(bottom, rows, combination.folds, plan) for rows in groups)
    return [aggregate for aggregate in found if np.isfinite(aggregate.history).sum() >= _FEWEST_PERIODS]


def _large_groups(bottom: BottomLevel) -> Iterator[tuple[str, list[Rows]]]:
    """By level, the coarsest first."""
    count, seen = 0, set[bytes]()
    for level, (owners, _) in reversed(bottom.panel.level_groups.items()):
        owners = owners[bottom.series]
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(owners[order])))
        groups = [rows for rows in groups if _FEWEST_MEMBERS <= len(rows) < len(owners) and rows.tobytes() not in seen]
        seen.update(rows.tobytes() for rows in groups)
        if (count := count + len(groups)) <= _MOST_SUMS * len(owners):
            yield f"by {' and '.join(level)}", groups


def _panel_of(panel: Panel, aggregates: Sequence[Aggregate]) -> Panel:
    """Its series have no names, and so are not summed in turn."""
    columns = tuple(column for column in panel.regressors.columns if column.kind != "promotion")
    return replace(
        panel.with_series([()] * len(aggregates), [own.as_series() for own in aggregates]),
        series_names=(),
        measures=(),
        encoding=Encoding(()),
        derived={},
        regressors=replace(panel.regressors, columns=columns, promotions=()),
        closed=None,
        failures={},
    )


class _Direct:
    """The forecasts of a panel of sums."""

    def __init__(self, state: ForecastState, plan: Plan) -> None:
        self.state = state
        requests = futures(state.panel, None, None, state.horizon)
        batches = by_batch(
            lambda own: zip(own.requests, own.point, strict=True), state, plan.context, requests, UNWATCHED, ""
        )
        self.points = {index: points for batch in batches for index, points in batch}


def _join(
    name: str, level: dict[int, Aggregate], direct: _Direct, bottom: BottomLevel, combination: Combination
) -> Factors | None:
    """`level` has its sums by their places among the direct forecasts."""
    reconciled = np.full_like(combination.backtests, np.nan)
    trials = [_backtest(own, direct.state, place, bottom, combination, reconciled) for place, own in level.items()]
    origins, scales, actual, forecasts, moved = map(np.stack, zip(*trials, strict=True))
    outcomes = Outcomes(actual[:, 0], origins, scales, np.zeros(origins.shape, dtype=bool))
    combination.join(name, reconciled, (outcomes, forecasts, moved))

    end, every = int(bottom.ends.min()), list(range(len(bottom.panel)))
    columns = np.arange(end, len(bottom.ordinals))
    found = Factors(float(bottom.ordinals[end]), np.ones((len(every), len(columns)), dtype=np.float32))
    moving = {place: own for place, own in level.items() if own.is_like_for_like(end, np.full(len(own.series), -1))}
    for place, own in moving.items():
        series = own.series.tolist()
        # A period that a series has already had counts with its value, and without a deviation.
        points = bottom.aligned(series, combination.real[series], columns) + own.values[:, columns]
        deviations = bottom.aligned(series, combination.found.real.deviations[series], columns)
        found.factors[series] = own.factors(end, direct.points[place], points, deviations)
    factors = found.factors_for(bottom.panel, every, combination.real.shape[1])
    combination.real = combination.real * (1 + combination.weights[name][-1] * (factors - 1))
    return found if moving else None


def _backtest(
    own: Aggregate, direct: ForecastState, place: int, bottom: BottomLevel, combination: Combination, reconciled: ByCase
) -> tuple[np.ndarray, ...]:
    """Fills in its series' reconciled forecasts. Gives the origins and MASE scales of the sum, and the sums of what
    came true, of the forecasts and of the reconciled forecasts, each by case, backtest and step."""
    of_sum, tests, series = direct.fits.backtests, combination.found.backtests, own.series
    _, cases, _, ahead = reconciled.shape
    sums = np.full((3, cases, of_sum.periods_back.shape[1], ahead), np.nan)
    # A sum ends with the first of all series, and its origins are as much earlier than most of its own series'.
    end = int(bottom.ends.min())
    lag = mode(own.folds.origins[:, -1].tolist()) - end
    origins = end + lag - of_sum.periods_back[place]
    for backtest, origin in enumerate(origins[: of_sum.count[place]].tolist()):
        wanted = of_sum.forecasts[place, 0, backtest, lag : of_sum.ahead[place]][:ahead]
        is_there = own.folds.origins[:, :-1] == origin
        if not (len(wanted) and is_there.any()):
            continue
        columns = np.where(is_there.any(axis=1), is_there.argmax(axis=1), -1)
        steps, is_tested = slice(len(wanted)), (columns >= 0)[:, None]
        occurrences = own.occurrences[:, origin : origin + len(wanted)]
        forecasts = np.where(is_tested[:, None], combination.backtests[series, :, columns, steps], np.nan)
        levels = own.levels(origin)[:, None] * occurrences
        is_missing = np.isnan(forecasts[:, -1])
        if (levels * is_missing).sum() > _MOST_MISSING * levels.sum() or not own.is_like_for_like(origin, columns):
            continue
        points = np.where(is_missing, levels, forecasts[:, -1] * occurrences)
        deviations = np.where(is_missing, 0.0, tests.deviations[series, columns, steps])
        moved = forecasts * own.factors(origin, wanted, points, deviations)[:, None]
        tested = np.flatnonzero(is_tested)
        reconciled[series[tested], :, columns[tested], steps] = moved[tested]
        actual = np.where(is_missing, np.nan, tests.actual[series, columns, steps])[:, None]
        parts = np.stack(np.broadcast_arrays(actual, forecasts, moved))
        sums[:, :, backtest, steps] = parts.sum(axis=1, where=np.isfinite(actual))
    lengths = origins - lag - own.first
    pasts = np.where(np.arange(len(own.history)) < lengths[:, None], own.history, np.nan)
    return origins, mase_scales(pasts, lengths, direct.model.season_length), *sums
