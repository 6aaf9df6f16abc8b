"""Rewriting the cells that only the user's settings explain, so that the later stages need not know of them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from iigatorch.core.errors import InputError
from iigatorch.tables.columns import named_among
from iigatorch.tables.grid.table import Grid
from iigatorch.tables.grid.time_headers import FEWEST_TIMES
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.writing.calendar_names import month_number
from iigatorch.tables.writing.cells import as_text, is_value
from iigatorch.tables.writing.locales import in_english, in_iso_form
from iigatorch.tables.writing.numbers import ANY_UNIT, parse_number
from iigatorch.tables.writing.times import parse_time

_AMOUNT = re.compile(r"[-+(]?\s*(?P<before>[^\d()+-]*)-?(?P<digits>\d(?:[\d\s.,'’]*\d)?)(?P<after>[^\d()+-]*)[)-]?")
_SAMPLE = 200


def in_usual_forms(grid: Grid, options: ReadOptions, amounts: Sequence[str], times: Sequence[str], source: str) -> Grid:
    """`amounts` and `times` name the columns that are expected to be those."""
    cells, names = grid.cells.copy(deep=False), list(grid.cells.columns)
    has_dialect = options.locale or options.date_format
    as_numbers, as_times, as_they_are = (named_among(own, names) for own in (amounts, times, options.categories))
    for name in (name for name in (names if has_dialect else as_numbers) if name not in as_they_are):
        column = cells[name].dropna()
        sample = pd.Series(list(map(as_text, column.iloc[:: 1 + len(column) // _SAMPLE])), dtype=object)
        may_be_times = name in (as_times or names) and name not in as_numbers and column.dtype.kind != "M"
        if may_be_times and _are_written_times(sample, options):
            cells[name] = _rewritten(column, partial(_as_times, options=options, where=f'{source}, column "{name}"'))
        elif unit := (options.locale or name in as_numbers) and _unknown_unit(sample, name in as_numbers):
            cells[name] = _rewritten(column, partial(_with_any_unit, unit=unit))
            for aside in (aside.cells for aside in grid.aside if name in aside.cells):
                aside[name] = _with_any_unit(aside[name].fillna("").map(as_text), unit)
    if has_dialect and (header := _written_times(pd.Series(names, names, object), options)).nunique() >= FEWEST_TIMES:
        cells = cells.rename(columns=header.dropna().to_dict())
    return replace(grid, cells=cells)


def _rewritten(column: pd.Series, rewrite: Callable[[pd.Series], pd.Series]) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = rewrite(pd.Series(list(map(as_text, distinct.tolist())), dtype=object))
    return pd.Series(texts.astype(str).array.take(codes), column.index)


def _written_times(texts: pd.Series, options: ReadOptions) -> pd.Series:
    """NaN for each text that the settings do not make a time, or a month's name."""
    english = texts.map(lambda text: in_english(text, str(options.locale))) if options.locale else texts
    if options.date_format:
        try:
            return in_iso_form(english, options.date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"data.date_format={options.date_format} is no pattern for times: {error}.") from None
    pairs = zip(english, texts, strict=True)
    return english.where([new != old and bool(parse_time(new) or month_number(new)) for new, old in pairs])


def _are_written_times(sample: pd.Series, options: ReadOptions) -> bool:
    """A pattern that fits only some of a column's dates has the wrong order, which must not pass in silence."""
    share = _written_times(sample, options).notna().mean() if len(sample) else 0
    return bool(share > 0.5 or (share > 0 and options.date_format and all(map(parse_time, sample))))


def _as_times(texts: pd.Series, options: ReadOptions, where: str) -> pd.Series:
    found = _written_times(texts, options)
    if options.date_format and (odd := next(filter(is_value, texts[found.isna()]), None)):
        raise InputError(f'{where}: "{odd}" does not fit data.date_format={options.date_format}.')
    return found.where(found.notna(), texts)


def _with_any_unit(texts: pd.Series, unit: str) -> pd.Series:
    return texts.str.replace(unit, ANY_UNIT)


def _unknown_unit(sample: pd.Series, is_expected: bool) -> str:
    """One that most cells have before or after their digits. Codes have such letters too, but no separators."""
    matches = [match for text in sample if not parse_number(text) and (match := _AMOUNT.fullmatch(text))]
    units = [(match["before"] + match["after"]).strip() for match in matches]
    are_amounts = is_expected or not all(match["digits"].isdecimal() for match in matches)
    unit = max(set(units), key=units.count, default="")
    # One broken cell must not turn a column that has to hold amounts into labels.
    is_alone = is_expected or len(set(units)) == 1
    return unit if are_amounts and is_alone and 2 * units.count(unit) > len(sample) else ""
