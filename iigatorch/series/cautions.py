"""Rows that are being added together, and perhaps should not be."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from iigatorch.core.errors import Choice, ChoiceAdvised, listing, warn
from iigatorch.core.formats import counted
from iigatorch.series.drivers import names_a_document
from iigatorch.series.request import Request
from iigatorch.tables.columns import as_names, find_column, folded, named_among, names_an_identifier
from iigatorch.tables.sheet import Sheet

_CURRENCY_NAME = re.compile(r"currenc|währung|devise|moneda|moeda|valuta|^(ccy|curr?)$|币|通貨", re.IGNORECASE)
_CURRENCIES = {*"$€£¥", "usd", "eur", "gbp", "jpy", "cny", "chf", "cad", "aud", "inr", "sek", "nok", "dkk", "pln"}
_STATE_NAME = re.compile(r"status|statut|estado del|状态", re.IGNORECASE)
_NO_SALE = re.compile(r"cancel|refund|void|returned|failed|declined|unpaid|storn|annul|取消|退款|退货")
_MOST_VALUES, _SAMPLE, _SCREENED = 40, 2000, 20_000
# Separate files can share a few rows by chance.
_LEAST_OVERLAP = 0.02


def warn_of_mixed_rows(sheet: Sheet, request: Request) -> None:
    """Of currencies and of order states."""
    settled = named_among([*(request.where or ()), *as_names(request.series)], sheet.names)
    found, example = [], {}
    for name in (name for name in sheet.names if sheet.kind(name) == "text"):
        if sheet.grid.cells[name].iloc[:: 1 + len(sheet) // _SAMPLE].nunique() > _MOST_VALUES:
            continue
        codes, distinct = sheet.labels(name)
        by_count = (str(distinct[code]) for code in np.argsort(-np.bincount(codes[codes >= 0]), kind="stable"))
        values = list({folded(value): value for value in by_count if value}.values())
        is_currency = _CURRENCY_NAME.search(str(name)) or len(_CURRENCIES & set(map(folded, values))) > 1
        is_state = _STATE_NAME.search(str(name)) or any(_NO_SALE.search(folded(value)) for value in values)
        if len(values) > 1 and ((is_currency and not request.count) or (is_state and name not in settled)):
            found.append(f'"{name}" ({listing(values, 5)})')
            example[name] = next((value for value in values if not _NO_SALE.search(folded(value))), values[0])
    if found:
        message = f"Rows are added together whatever their {' and '.join(found)}. To keep only some, set data.where."
        choices = [example, *({name: value} for name, value in example.items() if len(example) > 1)]
        given = {find_column(key, sheet.names): value for key, value in (request.where or {}).items()}
        options: list[Choice] = [{"data.where": given | choice} for choice in choices]
        warnings.warn(ChoiceAdvised(message, *options), stacklevel=2)


def warn_of_repeated_rows(sheet: Sheet, amounts: np.ndarray | None) -> None:
    """Two orders can be alike. They are the same one if they share an identifier, or if two files overlap in them."""
    cells, parts = sheet.grid.cells, sheet.grid.parts
    if name := next((name for name in sheet.names if _tells_rows_apart(sheet, name)), None):
        is_repeat, cause = _repeats(cells, name, amounts), f'"{name}" included'
    elif parts is not None:
        is_repeat = (cells.duplicated() & ~cells.assign(**{"\0": parts}).duplicated()).to_numpy()
        is_repeat, cause = is_repeat & (is_repeat.mean() >= _LEAST_OVERLAP), "in another file or sheet"
    else:
        return
    if is_repeat.any():
        amount = "" if amounts is None else f", and add {np.nansum(amounts[is_repeat]):,.0f}"
        warn(
            f"{counted(is_repeat.sum(), 'repeated row')}, the same as an earlier one, {cause}: row "
            f"{listing(cells.index[is_repeat], 3)}. Repeats count again{amount}. If exports overlap, remove them."
        )


def _tells_rows_apart(sheet: Sheet, name: Hashable) -> bool:
    """An order's number does, but not a customer's or a product's."""
    sample = sheet.grid.cells[name].iloc[:: 1 + len(sheet) // _SAMPLE]
    is_named = names_an_identifier(name) or names_a_document(name)
    return (is_named or sheet.kind(name) == "text") and 3 * sample.nunique() > len(sample)


def _repeats(cells: pd.DataFrame, identifier: Hashable, amounts: np.ndarray | None) -> Bool[np.ndarray, " rows"]:
    """A long table is screened by the rows with some of the amounts, among which their repeats must be."""
    if amounts is not None and len(cells) > 2 * _SCREENED:
        lots = pd.util.hash_array(amounts) % (len(cells) // _SCREENED)
        if not cells[identifier][lots == lots[0]].duplicated().any():
            return np.zeros(len(cells), dtype=bool)
    found = cells[identifier].duplicated(keep=False).to_numpy(copy=True)
    found[found] = cells[found].duplicated()
    return found
