"""Which calendar regressors a table could have. Whether each has an effect is for the evidence to say."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from iigatorch.core.errors import quoted, warn
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.regressors import CalendarRegressor, CalendarRegressors, Kind
from iigatorch.series.time.events import EVERY_SERIES, Events
from iigatorch.series.time.holidays import Holidays, note_regions

_DATES = (
    *(
        f"{end} {day} of the {span}"
        for span in ("month", "quarter")
        for end in ("first", "last")
        for day in ("day", "working day")
    ),
    "15th of the month",
    "last working day up to the 15th",
)
# Days before and after. Each window holds the shorter ones, so together they can follow a slope.
_REACHES = (1, 3, 7, 14)
_WEEK, _SHORTEST_MONTH, _SHORTEST_YEAR = 7, 28, 364
_LAST_HOLIDAY_YEAR = 2100


def regressors_for(panel: Panel, codes: Sequence[str | None], events: Events) -> CalendarRegressors:
    """`codes` name each series' holidays."""
    calendar = panel.calendar
    first = panel.first_ordinal
    ordinals = np.arange(first, panel.next_ordinals.max() - calendar.step / 2, calendar.step)
    firsts, stops = calendar.days(ordinals)
    length = int(np.median(stops - firsts))
    holidays, regions = _holidays(panel, codes, ordinals, length)
    promotions = () if calendar.unit == "second" else panel.promotions
    columns = [
        *_of_holidays(holidays, length),
        *(_of_dates(length, bool(holidays)) if calendar.unit != "number" else ()),
        *_of_events(events, int((stops - firsts).min()), calendar.unit == "number"),
        *(CalendarRegressor("promotion", panel.encoding.column_names[column], -1) for column in promotions),
    ]
    _warn_of_new_events(panel, events)
    found = CalendarRegressors(tuple(columns), first, holidays, regions, events, promotions)
    # Trading days count against their usual number.
    chosen = np.flatnonzero(found.kinds == "trading days")
    for place, logs in zip(chosen, found.table(calendar, 0, first, np.empty((len(ordinals), 0)), chosen), strict=True):
        columns[place] = replace(columns[place], unit=float(np.exp(logs.mean())))
    return replace(found, columns=tuple(columns))


def _holidays(
    panel: Panel, codes: Sequence[str | None], ordinals: np.ndarray, length: int
) -> tuple[tuple[Holidays, ...], np.ndarray]:
    """From before the history to past the longest horizon, and each series' place among them."""
    calendar, named = panel.calendar, pd.Series(codes, dtype=object).fillna("").str.strip().str.upper()
    if not named.any():
        return (), np.empty(0, dtype=np.int64)
    if calendar.unit == "number" or length >= _SHORTEST_YEAR:
        warn("holidays has no effect, since the times are years or plain numbers.")
        return (), np.empty(0, dtype=np.int64)
    if (named == "").any():
        warn(f"These series name no country, and so get no holidays: {quoted(np.array(panel.labels)[named == ''], 5)}.")
    ends = calendar.wall_clock(ordinals[[0, -1, -1]] + calendar.step * np.array([0, 0, MAX_HORIZON]))
    first, now, last = (ends.astype("datetime64[Y]").astype(int) + 1970).tolist()
    # At least a dozen years, so that a feast can be seen to move.
    last, distinct = min(max(last + 1, first + 12), max(_LAST_HOLIDAY_YEAR, now) + 1), named.value_counts().index
    for code in filter(None, distinct):
        note_regions(code, now)
    found = tuple(Holidays.of(code, first - 1, last, now) if code else Holidays() for code in distinct)
    return found, distinct.get_indexer(named)[: len(named) * (len(found) > 1)]


def _of_holidays(regions: Sequence[Holidays], length: int) -> Iterator[CalendarRegressor]:
    """In months the season holds the fixed feasts. In days and weeks it holds their slow approach."""
    if regions and length == 1:
        yield CalendarRegressor("own weekday", "day off")
        yield from (CalendarRegressor("day off", "day off", reach) for reach in (0, -1, 1, -2, 2))
    names = {name: own for own in regions for name in (own.feasts if length < _SHORTEST_MONTH else own.moving_feasts)}
    leading = {name for own in regions for name in own.leading_feasts}
    for name, own in names.items():
        days = own.feasts[name]
        duration = len(days) / (1 + (np.diff(days) > _SHORTEST_MONTH).sum())
        yield from _windows("holiday", name, duration, length, _REACHES if name in leading else ())


def _of_dates(length: int, has_holidays: bool) -> Iterator[CalendarRegressor]:
    if length < _SHORTEST_MONTH:
        yield from (CalendarRegressor("date", name) for name in _DATES)
    if _WEEK <= length < _SHORTEST_YEAR and (has_holidays or length >= _SHORTEST_MONTH):
        others = ("weekend days", "days") if length >= _SHORTEST_MONTH else ()
        yield from (CalendarRegressor("trading days", name) for name in ("working days", "opening days", *others))


def _of_events(events: Events, length: int, is_undated: bool) -> Iterator[CalendarRegressor]:
    """Their windows are whole periods, since a planner may well name a week by one of its days."""
    reaches = [] if is_undated else [reach for reach in _REACHES if reach % length == 0]
    for kind, name in enumerate(events.names):
        if len(own := events.stretches[events.stretches[:, 1] == kind]):
            duration = float(np.median(own[:, 3] - own[:, 2]))
            yield from _windows("event", name, duration, length, reaches)


def _windows(
    kind: Kind, name: str, duration: float, length: int, reaches: Sequence[int]
) -> Iterator[CalendarRegressor]:
    """Its own days, a period's length on either side, and those of the reaches that periods so long can show."""
    yield CalendarRegressor(kind, name, 0, min(duration, length))
    for reach in sorted({length, *(reach for reach in reaches if reach > length / 3)}):
        yield from (CalendarRegressor(kind, name, side * reach, min(reach, length)) for side in (-1, 1))


def _warn_of_new_events(panel: Panel, events: Events) -> None:
    calendar, (owners, kinds, firsts, stops) = panel.calendar, events.stretches[:, :4].T
    starts, ends = (calendar.days(panel.next_ordinals - calendar.step * back)[0] for back in (panel.lengths, 0))
    is_common = owners == EVERY_SERIES
    starts, ends = np.where(is_common, starts.min(), starts[owners]), np.where(is_common, ends.max(), ends[owners])
    seen = set(kinds[(firsts < ends) & (stops > starts)].tolist())
    if new := [name for kind, name in enumerate(events.names) if kind not in seen]:
        warn(f"The history has never seen the event {quoted(new)}, so it has no effect on the forecast.")
