"""Any shape of sheet as a table with one value of the target in each row, and the account that follows those values."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from iigatorch.core.errors import ChoiceNeeded, InputError, warn
from iigatorch.series.measures import Measure, like_the_sales
from iigatorch.series.rates import looks_like_a_rate
from iigatorch.series.request import SUMMING, Request
from iigatorch.series.rows.account import Account
from iigatorch.series.rows.guessing import with_choices
from iigatorch.series.rows.total_rows import without_carried_rows, without_total_rows
from iigatorch.series.rows.where import matching
from iigatorch.series.rows.wide import lengthened, time_names
from iigatorch.series.rows.written_once import with_labels_filled
from iigatorch.tables.columns import Roles, as_names, find_column, matching_columns, names_an_identifier, unused_name
from iigatorch.tables.frames import UNITS, as_target
from iigatorch.tables.totals import mentions_a_total
from iigatorch.tables.typed.sheet import Sheet

_PART_NAMES = ("file", "sheet")


class Shaped(NamedTuple):
    sheet: Sheet
    """Its rows that count."""
    table: pd.DataFrame
    request: Request
    """With a time, and one target."""
    account: Account
    faults: dict[Hashable, InputError]
    """Of columns that nobody asked for. Each matters only if its column becomes a driver."""
    numbers: list[Hashable]
    """The sheet's other columns of numbers."""


def shaped(sheet: Sheet, request: Request) -> Shaped:
    if not len(sheet):
        raise InputError(f"{request.source} has no rows.")
    sheet = _with_part_names(sheet, request)
    times = time_names(sheet.names, request)
    sheet = matching(with_labels_filled(without_total_rows(sheet, request, times), request, times), request.where)
    if not len(sheet):
        raise InputError(f"{request.source} has only totals.")
    if not times:
        return _from_columns(sheet, request)
    if request.count:
        raise InputError(f"data.count is for a list of orders, and {request.source} has times across the top.")
    return Shaped(*lengthened(sheet, request, times), {}, [])


def _from_columns(sheet: Sheet, request: Request) -> Shaped:
    """The target is one column, several, or the count of the rows."""
    if request.count and request.target is not None:
        raise InputError("data.count takes the place of data.target. Set only one of them.")
    request, names = with_choices(sheet, request), sheet.names
    if request.count and not request.frequency:
        raise ChoiceNeeded("data.count needs a data.frequency to count in.", *SUMMING)
    roles = Roles.resolve(names, request.target, request.time, request.series, request.drivers or (), request.source)
    if request.frequency and len(roles.targets) == 1:
        sheet = without_carried_rows(sheet, roles.targets[0])
    table, faults = _columns_in_use(sheet, roles, request)
    amounts = np.concatenate([Sheet.of(table).numbers(name) for name in roles.targets] or [np.ones(len(table))])
    account = Account(sheet, roles.targets, np.resize(np.arange(len(table)), len(amounts)), amounts)
    if request.frequency:
        for name in filter(names_an_identifier, roles.targets):
            warn(f'"{name}" looks like an identifier, and its values are summed. To count rows, set data.count=true.')
    if request.count:
        target = unused_name("count", table.columns)
        table, request = table.assign(**{target: 1.0}), replace(request, target=target, aggregate="sum")
    elif len(roles.targets) > 1:
        table, request = _stacked(table, roles, request)
    others = [name for name in names if name not in (*roles.targets, *roles.labels) and sheet.kind(name) == "number"]
    return Shaped(sheet, table, request, account, faults, others)


def _columns_in_use(sheet: Sheet, roles: Roles, request: Request) -> tuple[pd.DataFrame, dict[Hashable, InputError]]:
    """Those that are named, and any that may be drivers. Only a fault in the first kind is an error already."""
    further = (*as_names(request.available), *as_names(request.country), *request.counted)
    used = named = {*roles.used, *(find_column(name, sheet.names, request.source) for name in further)}
    if not request.frequency and request.drivers is None:
        used = named | {name for name in sheet.names if len(roles.targets) == 1 or not mentions_a_total(name)}
    table, faults = sheet.forgiving_frame([name for name in sheet.names if name in used])
    for name in (name for name in faults if name in named):
        raise faults[name]
    return table, faults


def _with_part_names(sheet: Sheet, request: Request) -> Sheet:
    """Where files or sheets are joined, their names are a column for whoever asks for it."""
    if sheet.grid.parts is None:
        return sheet
    names = [name for name in _PART_NAMES if name in request.labels and not matching_columns(name, sheet.names)]
    return sheet.with_columns(dict.fromkeys(names, sheet.grid.parts.astype(object)))


def _stacked(table: pd.DataFrame, roles: Roles, request: Request) -> tuple[pd.DataFrame, Request]:
    """Each target is a series."""
    others, values = table.drop(columns=roles.targets), {name: as_target(table[name]) for name in roles.targets}
    series, target = unused_name("series", others.columns), unused_name("value", others.columns)
    units = {name: table.attrs.get(UNITS, {}).get(name, "") for name in values}
    are_rates = {
        name: looks_like_a_rate(name, units[name], own, bool(request.frequency)) for name, own in values.items()
    }
    stacked = pd.concat(others.assign(**{series: str(name), target: own}) for name, own in values.items())
    # A name says what is measured only if all of them do: "tea" beside "coffee sales" is no other measure.
    are_named = all(any(Measure.of(name)) for name in values)
    measures = {
        str(name): Measure.of(name if are_named else "")._replace(unit=(units[name], are_rates[name]))
        for name in values
    }
    sales = like_the_sales(measures)
    first = find_column(sales[0], values) if sales else roles.targets[0]
    stacked.attrs = {UNITS: {target: units[first] * (len(set(units.values())) == 1)}}
    aggregate = request.aggregate or ("mean" if all(are_rates.values()) else None)
    request = replace(request, aggregate=aggregate, measures=(series, *sales) if sales else ())
    return stacked, replace(request, target=target, series=[*roles.series, series])
