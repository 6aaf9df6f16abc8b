"""Telling the user what a fit found in the histories, and did about it."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import Doubt, listing, note, quoted, warn
from iigatorch.core.formats import Amounts, counted
from iigatorch.forecasting.adjust.residual import robust_residual
from iigatorch.forecasting.data.anomalies import Shift
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.replacements import warn_of_replacements
from iigatorch.forecasting.state import ForecastState
from iigatorch.series.time.values import labels

_MOST_NAMED = 6
_MANY_TIMES = 10
# Of the table's usual period.
_LEAST_SHARE = 0.05
# Items younger than this, in years, are named if they have this share of the latest sales.
_YOUNG_YEARS, _MUCH_OF_THE_TABLE = 0.5, 0.15
# As 100·month + day. One of them must stand out by so many deviations, in a history of so many days.
_COMMON_HOLIDAYS, _HOLIDAY_DEVIATIONS, _FEWEST_DAYS = (101, 501, 704, 815, 1001, 1225, 1226), 3.5, 28
Shifts = list[tuple[int, Shift]]
"""Each with its series."""


def notable_shifts(state: ForecastState) -> Shifts:
    firsts = state.panel.reported_from
    return [(i, shift) for i, shift in state.anomalies.all_shifts() if shift.is_notable and shift.start >= firsts[i]]


def shifts_table(state: ForecastState) -> pd.DataFrame:
    panel, found = state.panel, notable_shifts(state)
    numbers = np.reshape([(shift.ratio, shift.offset, shift.lasting) for _, shift in found], (-1, 3))
    table = pd.DataFrame(numbers, columns=["ratio", "offset", "chance_of_lasting"])
    return panel.labelled(table, *_first_periods(panel, found))


def ended_series(state: ForecastState) -> list[int]:
    """Those that have probably ended, by their sales."""
    return [index for index, shift in notable_shifts(state) if shift.has_ended]


def ended_items(state: ForecastState, announced: Collection[int] = ()) -> pd.DataFrame:
    """The name and the last period with a sale of each that is not yet `announced`, largest first."""
    panel, shifts = state.panel, notable_shifts(state)
    ended = _largest_first(state, [(index, own) for index, own in shifts if own.has_ended and index not in announced])
    owners, steps = _first_periods(panel, ended)
    return pd.DataFrame({"Series": [panel.labels[i] for i in owners], "Until": labels(panel.times(owners, steps - 1))})


def warn_of_findings(state: ForecastState, announced: Collection[int] = ()) -> None:
    """The end of the `announced` series is no news."""
    panel, shifts = state.panel, _largest_first(state, notable_shifts(state))
    shifts = [(index, shift) for index, shift in shifts if not (shift.has_ended and index in announced)]
    if len(ended := ended_items(state, announced)):
        names = (f'"{name}" (after {time})' if panel.series_names else f"after {time}" for name, time in ended.values)
        message = f"Sales have probably ended, so the forecast is at or near zero: {listing(names, _MOST_NAMED)}."
        warn(Doubt(message, sum(state.shift_size(index, own) for index, own in shifts if own.has_ended) / panel.size))
    others = [(index, shift) for index, shift in shifts if not shift.has_ended]
    if doubtful := [(index, shift) for index, shift in others if not shift.is_settled]:
        _warn_of_endings(state, doubtful)
    if steps := [(index, shift) for index, shift in others if shift.is_settled]:
        note(f"The level made a step, and the forecast goes on from there: {_described(panel, steps)}.")
    warn_of_replacements(state)
    _warn_of_young_items(state)
    _note_collapses(state)
    _warn_of_outliers(state)
    _note_holidays(panel)
    if count := int(state.fits.are_skewed.sum()):
        which = f" for {count:,} of {counted(len(panel), 'series')}" if panel.series_names else ""
        note(
            f"The forecasts are means{which}, because medians would add up to over 3% less than the expected total. "
            "For medians, set point=median."
        )
    if len(seasonal := np.unique(state.anomalies.off_seasons[:, 0]).astype(int)):
        where = f" in {quoted(panel.labels[index] for index in seasonal)}" if panel.series_names else ""
        note(f"Part of the year never has a sale{where}, so it is forecast at zero.")


def _warn_of_young_items(state: ForecastState) -> None:
    """If their latest sales are much of the table's, their unknown future is much of its total."""
    panel = state.panel
    year = panel.calendar.periods_per_year(state.model.season_length)
    young = np.flatnonzero(panel.lengths < min(_YOUNG_YEARS * year, panel.lengths.max() / 2))
    if not len(young) or panel.is_rate:
        return
    lately = max(1, round(year / 12))
    latest = np.array([np.nansum(np.abs(series.target[-lately:])) for series in panel])
    if (share := latest[young].sum() / (latest.sum() or 1)) > _MUCH_OF_THE_TABLE:
        names = quoted((panel.labels[index] for index in young[np.argsort(-latest[young], kind="stable")]), _MOST_NAMED)
        text = f"{share:.0%} of the latest sales are of items that are too new to show where they will level off"
        warn(Doubt(f'{text}: {names}. To say what each should sell like, give data.items a column "like".', share))


def _note_collapses(state: ForecastState) -> None:
    panel, collapses = state.panel, state.anomalies.collapses.astype(int)
    owners, obsolete = collapses[collapses[:, 1] > panel.reported_from[collapses[:, 0]]].T
    if len(owners):
        times = labels(panel.times(owners, obsolete - panel.lengths[owners]))
        names = [f'"{panel.labels[i]}" ' if panel.series_names else "" for i in owners]
        named = listing((f"{name}from {time} on" for name, time in zip(names, times, strict=True)), _MOST_NAMED)
        note(f"Sales fell to a trickle over a year ago, so only the periods since then are used: {named}.")


def _warn_of_endings(state: ForecastState, shifts: Shifts) -> None:
    """A large table always has a few, which are no reason to cut it short."""
    panel = state.panel
    message = (
        f"The history ends unusually: {_described(panel, shifts)}. The forecast follows the likelier case, and its "
        "range covers both."
    )
    if any(shift.ratio == 0 for _, shift in shifts):
        message += " If an item was out of stock, name a column that says so with data.available."
    by_start = defaultdict[float, float](float)
    for first, (index, shift) in zip(panel.ordinals(*_first_periods(panel, shifts)).tolist(), shifts, strict=True):
        by_start[first] += state.shift_size(index, shift)
    first = max(by_start, key=by_start.__getitem__)
    if by_start[first] < _LEAST_SHARE * panel.size:
        note(message)
        return
    until = until_value(panel, first - panel.calendar.step)
    warn(Doubt(f"{message} If the last periods are incomplete, set data.until={until}.", by_start[first] / panel.size))


def until_value(panel: Panel, ordinal: float) -> str:
    """Of data.until, for a history that ends in this period, as it can be typed in any shell."""
    (time,) = labels(panel.calendar.times(np.array([ordinal])))
    # A date alone would stand for the whole day.
    time += " 00:00" * (panel.calendar.unit == "second" and ":" not in time)
    return time[:19].replace(" ", "T")


def _described(panel: Panel, shifts: Shifts) -> str:
    """As in: 29% below the expected from 2023-12 on (chance of lasting: 20%). A shared shift is named once."""
    by_event: dict[object, tuple[int, Shift]] = {}
    for index, shift in shifts:
        by_event.setdefault(panel.lengths[index] - shift.start if shift.is_common else (index, shift), (index, shift))
    distinct, texts = list(by_event.values()), []
    for (index, shift), time in zip(distinct, labels(panel.times(*_first_periods(panel, distinct))), strict=True):
        size = Amounts(panel.unit)(abs(shift.offset)) if shift.offset else f"{abs(shift.ratio - 1):.0%}"
        what = f"{size} {'below' if shift.is_fall else 'above'} the expected" if shift.ratio else "no sales"
        what = f"{shift.ratio:,.0f} times the expected" if shift.ratio >= _MANY_TIMES else what
        where = " in most series" if shift.is_common else f' in "{panel.labels[index]}"' if panel.series_names else ""
        chance = "" if shift.is_settled else f" (chance of lasting: {shift.lasting:.0%})"
        texts.append(f"{what}{where} from {time} on{chance}")
    return listing(texts, _MOST_NAMED // 2)


def _warn_of_outliers(state: ForecastState) -> None:
    """The latest first. A period that is odd in most series is named once, with their sum."""
    panel, amounts = state.panel, Amounts(state.panel.unit)
    owners, steps, actual, expected = state.outliers()
    if not len(owners):
        return
    odd = pd.DataFrame({"owner": owners, "step": steps, "actual": actual, "expected": expected})
    odd["ordinal"] = panel.ordinals(owners, steps)
    odd["count"] = odd.groupby("ordinal")["owner"].transform("size")
    is_common = (2 * odd["count"] > len(panel)) & (len(panel) > 2)
    combined = odd[is_common].groupby("ordinal")[["actual", "expected"]].transform("mean" if panel.is_rate else "sum")
    odd.loc[is_common, ["actual", "expected"]] = combined
    odd["count"] = odd["count"].where(is_common, 0)
    odd = odd[~(is_common & odd.duplicated("ordinal"))].sort_values("step", ascending=False, kind="stable")
    latest, named = odd[:_MOST_NAMED], []
    times = labels(panel.times(latest["owner"].to_numpy(), latest["step"].to_numpy()))
    rows = latest[["owner", "count", "actual", "expected"]].to_numpy()
    for time, (owner, count, value, usual) in zip(times, rows, strict=True):
        where = counted(int(count), "series") if count else panel.labels[int(owner)]
        named.append(f"{where + ' in ' if where else ''}{time} ({amounts(value)}, expected {amounts(usual)})")
    rest = f" and {len(odd) - len(named):,} more" if len(odd) > len(named) else ""
    message = f"Discounted as odd: {', '.join(named)}{rest}. If such values will come again, set outliers=false."
    warn(Doubt(message, np.nansum(np.abs(actual - expected)) / panel.lengths.max() / panel.size))


def _note_holidays(panel: Panel) -> None:
    """If no country is named, and the table's total stands out on one of the days that many countries take off."""
    calendar = panel.calendar
    if panel.regressors.holidays or not (calendar.has_days and calendar.unit == "day") or calendar.is_weekly:
        return
    ends = calendar.positions(panel.next_ordinals, panel.first_ordinal)
    total = np.zeros(ends.max())
    for series, end in zip(panel, ends, strict=True):
        total[end - len(series.target) : end] += np.nan_to_num(series.target)
    if len(total) < _FEWEST_DAYS:
        return
    days = pd.DatetimeIndex(calendar.wall_clock(panel.first_ordinal + calendar.step * np.arange(len(total))))
    weekdays = days.day_of_week.to_numpy()[None]
    residual = robust_residual(total[None], np.array([len(total)]), np.empty((1, len(total), 0)), weekdays)
    scores = pd.Series(residual.score[0])
    by_date = scores.groupby(100 * days.month + days.day).agg(["sum", "size"]).reindex(_COMMON_HOLIDAYS).dropna()
    if (by_date["sum"].abs() > _HOLIDAY_DEVIATIONS * np.sqrt(by_date["size"])).any():
        note("Days differ round public holidays. To allow for them, name the country, as in holidays=US.")


def _first_periods(panel: Panel, shifts: Shifts) -> tuple[Int[np.ndarray, " shifts"], Int[np.ndarray, " shifts"]]:
    """Their series and steps."""
    owners, starts = np.array([(index, shift.start) for index, shift in shifts], dtype=int).reshape(-1, 2).T
    return owners, starts - panel.lengths[owners]


def _largest_first(state: ForecastState, shifts: Shifts) -> Shifts:
    return sorted(shifts, key=lambda own: -state.shift_size(*own))
