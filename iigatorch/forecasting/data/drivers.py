"""Which of a table's other columns are drivers, and how their cells are read."""

from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import listing, note, quoted, warn
from iigatorch.features.encoding import Encoding
from iigatorch.series.blanks import blanks_mean_none
from iigatorch.series.drivers import DATE_PARTS, date_part, is_identifier, part_behind, restating
from iigatorch.series.periods.availability import warn_of_stock_flags
from iigatorch.series.periods.long_table import LongTable
from iigatorch.tables.frames import holds_times


def choose_drivers(long: LongTable, are_named: bool) -> tuple[Encoding, dict[str, str]]:
    """The encoding, and for each driver that follows from the date, the part of the date. Named drivers all stay."""
    frame, names = long.frame, long.roles.drivers
    if not names:
        return Encoding(()), {}
    if not are_named:
        names = _without(names, [name for name in names if holds_times(frame[name])], "they are further times")
    derived = _derived(long, names)
    if not are_named:
        # A flag such as "weekend" or "sale month" may have an effect of its own, and a plan may move it.
        plain = [name for name in derived if frame[name].nunique() > 2 or derived[name] == "year"]
        names = _without(names, plain, "they follow from the date")
        names = _without(names, [name for name in names if is_identifier(frame[name])], "they are identifiers")
        if len(long.keys) > 1:
            fixed = frame[names].groupby(long.owners).nunique(dropna=False).max() < 2
            names = _without(names, [name for name in names if fixed[name]], "they never change within a series")
    for name in restating(frame, long.target, names, long.owners):
        outcome = "It can only be known once the target is" if are_named else "It was left out; data.drivers keeps it"
        warn(f'"{name}" restates "{long.target}" in another form, so it cannot explain it. {outcome}.')
        names = names if are_named else [other for other in names if other != name]

    is_known = frame[long.target].notna()
    history = frame.loc[is_known, names]
    unplanned = [name for name in names if name not in derived and frame.loc[~is_known, name].isna().all()]
    warn_of_stock_flags(history[unplanned], frame.loc[is_known, long.target].to_numpy() == 0)
    none = [name for name in names if blanks_mean_none(history[name])]
    if none:
        note(f"A blank cell means none in {quoted(none)}.")
    encoding = Encoding.against_usual_levels(history, names, none)
    encoding.warn_of_gaps(history)
    encoding.warn_of_unseen_categories(frame[frame[long.target].isna()])
    return encoding, {str(name): part for name, part in derived.items() if str(name) in encoding.names}


def _without(names: list[Any], unwanted: list[Any], reason: str) -> list[Any]:
    if unwanted:
        note(f"Not used as drivers, since {reason}: {listing(quoted([name]) for name in unwanted)}.")
    return [name for name in names if name not in unwanted]


def _derived(long: LongTable, names: list[Any]) -> dict[Any, str]:
    distinct, place = np.unique(long.ordinals, return_inverse=True)
    times, positions = long.calendar.times(distinct), distinct / long.calendar.step
    by_part = {part: date_part(part, times, positions) for part in DATE_PARTS}
    parts = {part: values[place] for part, values in by_part.items() if values is not None and np.ptp(values)}
    known = long.frame[long.target].notna().to_numpy()
    found = {}
    for name in names:
        column: pd.Series = long.frame[name]
        # A plan that fills the column counts too, since it may break the rule.
        rows = known | column.notna().to_numpy()
        own = {part: values[rows] for part, values in parts.items()}
        if parts and (part := part_behind(column[rows], own, long.owners[rows])):
            found[name] = part
    return found
