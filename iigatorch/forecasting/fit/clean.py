"""Finding each history's upsets: odd periods, shifts, and the causes of its zeros.

Siblings are the histories that end in the same period, so a backtest finds its own upsets, from the past alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.workers import run_all_in_processes
from iigatorch.forecasting.data.panel import Series
from iigatorch.forecasting.data.upsets import Shift, Upsets, Values
from iigatorch.forecasting.fit.cases import Case, Plan, by_end, revised
from iigatorch.forecasting.fit.precedents import with_chances
from iigatorch.forecasting.fit.shared_upsets import index_of, shares_of
from iigatorch.forecasting.fit.zeros import on_sale, stoppages
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.batches import batches
from iigatorch.forecasting.models.odd_periods import FEWEST_PERIODS

# Cleaning needs far less memory than fitting, so its batches are larger.
_BATCH_FACTOR = 8


def clean(cases: Sequence[Case], plan: Plan, monitor: Monitor) -> list[Case]:
    """The histories keep their values, and get their upsets."""

    def with_upsets(model: Model, recorded: list[Series]) -> list[Series]:
        histories = [one.usual() for one in recorded]
        groups = by_end(histories, calendar) if plan.training.settings.pool else [[one] for one in histories]
        shared = _shared_upsets(model, groups, plan)
        started = [replace(one, upsets=shared[one]) if one in shared else one for one in histories]
        found = dict(zip(histories, _examined(model, started, plan, monitor), strict=True))
        for group in groups:
            found |= zip(group, with_chances([found[one] for one in group], calendar, model.season_length), strict=True)
        return list(map(_as_recorded, recorded, found.values()))

    calendar = plan.context.calendar
    return revised(cases, with_upsets) if plan.training.settings.outliers else list(cases)


def _as_recorded(history: Series, usual: Series) -> Series:
    upsets = usual.upsets
    if history.lifts:
        upsets = replace(upsets, expected=history.lifts.restored(upsets.expected, upsets.places))
    return replace(history, upsets=upsets)


def _shared_upsets(model: Model, groups: list[list[Series]], plan: Plan) -> dict[Series, Upsets]:
    calendar, found = plan.context.calendar, dict[Series, Upsets]()
    indices = {place: index for place, group in enumerate(groups) if (index := index_of(group, calendar))}
    for place, index in zip(indices, _examined(model, list(indices.values()), plan, UNWATCHED), strict=True):
        (index,) = with_chances([index], calendar, model.season_length)
        # A settled shift has moved each series by an amount of its own.
        shifts = tuple(one._replace(is_shared=True) for one in index.upsets.shifts if not one.is_settled)
        if shifts or len(index.upsets.places):
            found |= shares_of(groups[place], index, shifts)
    return found


def _examined(model: Model, histories: list[Series], plan: Plan, monitor: Monitor) -> list[Series]:
    if not histories:
        return []
    context, lengths, upsets = plan.context, [len(one.target) for one in histories], dict[int, Upsets]()
    places = batches(model, lengths, len(plan.can_be_unknown), 1, _BATCH_FACTOR * context.rules.batch_elements)
    calls = [(model, context, [histories[place] for place in batch]) for batch in places]
    monitor.begin("cleaning", len(calls))
    for done, found in enumerate(run_all_in_processes(_upsets, calls, None, context.device.type == "cuda")):
        upsets |= zip(places[done], found, strict=True)
        monitor.advance(1 + done, dict)
    return [replace(one, upsets=upsets[place]) for place, one in enumerate(histories)]


def without_upsets(cases: Sequence[Case]) -> list[Case]:
    """It copies every history, so it is done a batch at a time."""
    return revised(cases, lambda model, histories: [one.cleaned() for one in histories])


def _upsets(model: Model, context: Context, histories: Sequence[Series]) -> list[Upsets]:
    """Besides those that they have. Zeros go first, since a model can judge only the periods in which sales ran."""
    histories = [_with_causes_of_zeros(one, model, context) for one in histories]
    cleaned = {one: one.cleaned() for one in histories}
    judged = [one for one in histories if np.isfinite(cleaned[one].target).sum() >= FEWEST_PERIODS]
    proposals = model.odd_periods(context, [cleaned[one] for one in judged]) if judged else []
    by_history, found = dict(zip(judged, proposals, strict=True)), []
    for one in histories:
        upsets, length = one.upsets, len(one.target)
        expected, shifts = upsets.dense(length), upsets.shifts
        if proposal := by_history.get(one):
            is_new = np.isfinite(cleaned[one].target) | np.isfinite(expected)
            expected = np.where(is_new & np.isfinite(proposal.expected), proposal.expected, expected)
            shifts += proposal.shifts
        found.append(upsets.revised(expected, shifts + _final_stoppage(one.target, expected, shifts)))
    return found


def _with_causes_of_zeros(history: Series, model: Model, context: Context) -> Series:
    """A stoppage's periods are odd. Until the model says better, they are expected at the mean of the others."""
    target, upsets = history.target, history.upsets
    if not (target == 0).any() or (target < 0).any():
        return history
    year = context.calendar.periods_per_year(model.season_length)
    if year and (shares := on_sale(target, year)) is not None:
        upsets = replace(upsets, on_sale=shares, year=year)
    left = upsets.removed_from(target)
    starts, ends = stoppages(left, np.arange(len(target)) % (context.calendar.periods_per_week or 1))
    is_stopped = np.zeros(len(target), dtype=bool)
    for start, end in zip(starts, ends, strict=True):
        is_stopped[start:end] = np.isfinite(left[start:end])
    if not is_stopped.any():
        return replace(history, upsets=upsets)
    expected = np.where(is_stopped, np.nanmean(left[~is_stopped]), upsets.dense(len(target)))
    return replace(history, upsets=upsets.revised(expected, upsets.shifts))


def _final_stoppage(target: Values, expected: Values, shifts: tuple[Shift, ...]) -> tuple[Shift, ...]:
    """Odd zeros that no sale has followed may be the end of the item."""
    after = 1 + np.flatnonzero(np.abs(target) > 0).max(initial=0)
    stopped = after + np.flatnonzero(np.isfinite(expected[after:]))
    is_new = len(stopped) and not any(shift.ratio == 0 and shift.start <= stopped[0] for shift in shifts)
    return (Shift(int(stopped[0]), ratio=0.0),) if is_new else ()
