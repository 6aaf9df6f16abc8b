"""Is it sales? A table can be read without a fault, and still not add up to what was sold. Every such check is here."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.core.errors import Choice, ChoiceAdvised, ChoiceNeeded, InputError, listing, quoted, warn
from iigatorch.core.formats import counted
from iigatorch.series.drivers import names_a_document
from iigatorch.series.keys import Key, label_of
from iigatorch.series.measures import like_the_sales, measures_among
from iigatorch.series.request import Request
from iigatorch.series.time.values import axis_values, labels
from iigatorch.tables.columns import as_names, find_column, folded, named_among, names_an_identifier, words_of
from iigatorch.tables.totals import names_a_sum
from iigatorch.tables.typed.sheet import Sheet

_CURRENCY_NAME = re.compile(r"currenc|währung|devise|moneda|moeda|valuta|^(ccy|curr?)$|币|通貨", re.IGNORECASE)
_CURRENCIES = {*"$€£¥", "usd", "eur", "gbp", "jpy", "cny", "chf", "cad", "aud", "inr", "sek", "nok", "dkk", "pln"}
_STATE_NAME = re.compile(r"status|statut|estado del|状态", re.IGNORECASE)
_NO_SALE = re.compile(r"cancel|refund|void|returned|failed|declined|unpaid|storn|annul|取消|退款|退货")
_CREDIT = re.compile(r"credit[ _-]?(note|memo)|gutschrift|nota de cr|^(avoir|retoure?|(sales )?returns?)$")
_RUNNING = re.compile(r"[ymq]td|[ck]umul.*|running|.*累计.*")
_MOST_VALUES, _SAMPLE = 40, 2000
# Separate files can share a few rows by chance.
_LEAST_OVERLAP = 0.02
_FEWEST_ORDERS, _FEWEST_VALUES, _MOST_SERIES = 5, 12, 20
# A running total starts within this factor of its usual rise.
_LIKE_A_RISE = 2.5
_YEARS = (1600, 2200)


@dataclass(frozen=True)
class SalesCheck:
    """The arrays have the table's rows, before any are summed. A wide sheet has several for each of its own."""

    sheet: Sheet
    request: Request
    target: Hashable
    keys: list[Key]
    owners: Int[np.ndarray, " rows"]
    times: pd.Series
    values: Float[np.ndarray, " rows"]
    amounts: Float[np.ndarray, " sheet_rows"]

    def warn(self) -> None:
        if self.request.frequency or self.keys != [()]:
            self._of_mixed_rows()
        if self.request.frequency:
            self._of_repeated_rows()
        if self.request.frequency and not self.request.count:
            self._of_order_totals()
        self._of_running_totals()
        self._of_far_times()
        if len(self.keys) > 1:
            self._of_final_zeros()
            self._of_a_total_among_the_series()

    def _of_mixed_rows(self) -> None:
        """Currencies, order states, credits and measures. The rows of different series are not added together."""
        sheet, request, kept = self.sheet, self.request, dict[Hashable, list[str]]()
        settled = named_among([*(request.where or ()), *as_names(request.series)], sheet.names)
        found = []
        for name, values in self._categories.items():
            credits = [value for value in values if self._is_a_credit(name, value)]
            sales = [value for value in values if value not in credits and not _NO_SALE.search(folded(value))]
            is_currency = _CURRENCY_NAME.search(str(name)) or len(_CURRENCIES & set(map(folded, values))) > 1
            measures = measures_among(values) if request.frequency and name not in settled else {}
            if len({measure.quantity for measure in measures.values()} - {""}) > 1:
                text = f'"{name}" has unlike measures, {quoted(values, 5)}. Choose one with data.where.'
                raise ChoiceNeeded(text, self._keeping({name: like_the_sales(measures)[0]}))
            is_state = _STATE_NAME.search(str(name)) or len(sales) < len(values)
            if (is_currency and not request.count) or (is_state and name not in settled) or like_the_sales(measures):
                found.append(
                    f'"{name}" ({listing(values, 5)})' + f", though {quoted(credits)} is no sale" * bool(credits)
                )
                kept[name] = (sales if credits else list(like_the_sales(measures))) or (sales or values)[:1]
        if found:
            example = {name: values if values[1:] else values[0] for name, values in kept.items()}
            choices = [example, *({name: value} for name, value in example.items() if len(example) > 1)]
            text = f"Rows are added together whatever their {' and '.join(found)}. To keep only some, set data.where."
            warnings.warn(ChoiceAdvised(text, *map(self._keeping, choices)), stacklevel=2)

    def _is_a_credit(self, name: Hashable, value: str) -> bool:
        """With positive amounts. Beside invoices, "Credit" is no way to pay."""
        is_beside_invoices = folded(value) == "credit" and "invoice" in map(folded, self._categories[name])
        is_named = is_beside_invoices or _CREDIT.search(folded(value))
        return bool(is_named and np.nansum(self.amounts[(self.sheet.grid.cells[name] == value).to_numpy()]) > 0)

    def _keeping(self, values: dict) -> Choice:
        given = {find_column(key, self.sheet.names): value for key, value in (self.request.where or {}).items()}
        return {"data.where": given | values}

    def _of_repeated_rows(self) -> None:
        """Two orders can be alike. They are the same one if they share an identifier, or if two files overlap."""
        cells, parts = self.sheet.grid.cells, self.sheet.grid.parts
        if self._identifiers:
            if (codes := self._repeating(self._identifiers[0])) is None:
                return
            is_repeat, cause = np.bincount(codes + 1)[codes + 1] > 1, f'"{self._identifiers[0]}" included'
            is_repeat[is_repeat] = cells[is_repeat].duplicated()
        elif parts is not None:
            is_repeat = (cells.duplicated() & ~cells.assign(**{"\0": parts}).duplicated()).to_numpy()
            is_repeat, cause = is_repeat & (is_repeat.mean() >= _LEAST_OVERLAP), "in another file or sheet"
        else:
            return
        if is_repeat.any():
            warn(
                f"{counted(is_repeat.sum(), 'repeated row')}, the same as an earlier one, {cause}: row "
                f"{listing(cells.index[is_repeat], 3)}. Repeats count again, and add "
                f"{np.nansum(self.amounts[is_repeat]):,.0f}. If exports overlap, remove them."
            )

    def _of_order_totals(self) -> None:
        """An order's lines have the same amount, which neighbouring orders seldom have."""
        for name in self._identifiers:
            if (codes := self._repeating(name)) is None or (codes >= 0).sum() <= codes.max() + _FEWEST_ORDERS:
                continue
            order = np.argsort(codes, kind="stable")[(codes < 0).sum() :]
            is_further, is_alike = np.diff(codes[order]) == 0, np.diff(self.amounts[order]) == 0
            if is_alike[is_further].mean() > 0.9 and is_alike[~is_further].mean() < 0.5:
                # Rows that are the same in every column are repeats, and have their own warning.
                further = order[1:][is_further & ~self.sheet.grid.cells.duplicated().to_numpy()[order[1:]]]
                if len(further) >= _FEWEST_ORDERS:
                    warn(
                        f'"{self.target}" is the same in all rows of one "{name}", so it seems to be the total of an '
                        f"order, and counts once for each line. That adds {np.nansum(self.amounts[further]):,.0f}. "
                        "Name the lines' own amounts with data.target, or keep one row for each order."
                    )
                    return

    def _of_running_totals(self) -> None:
        is_named, series = any(map(_RUNNING.fullmatch, words_of(self.target))), range(min(len(self.keys), _MOST_SERIES))
        rows = np.flatnonzero((self.owners < len(series)) & np.isfinite(self.values))
        rows = rows[np.argsort(self._moments[rows], kind="stable")]
        histories = (self.values[rows[self.owners[rows] == owner]] for owner in series)
        if 2 * sum(_is_a_running_total(history, is_named) for history in histories) >= len(series):
            warn(
                f'"{self.target}" seems to be a running total, such as sales to date, so its totals count each sale '
                "many times. Name each period's own amount with data.target, or replace the column by its changes."
            )

    def _of_far_times(self) -> None:
        if self._moments.dtype.kind == "M":
            years = self._moments[[self._moments.argmin(), self._moments.argmax()]].astype("datetime64[Y]").astype(int)
            if far := [year for year in years + 1970 if not _YEARS[0] <= year <= _YEARS[1]]:
                text = (
                    f"The times lie in the year {far[0]}, so their weekdays and leap years are wrong. For Buddhist "
                    "years, set data.locale=th_TH. Convert those of any other era in the file."
                )
                # pandas 2 cannot reckon with such dates.
                if pd.__version__.startswith("2."):
                    raise InputError(text)
                warn(text)

    def _of_final_zeros(self) -> None:
        """One item may stop, but seldom all of them at once."""
        if not (is_sale := np.abs(self.values) > 0).any():
            return
        last = self._moments[is_sale].max()
        later, is_last = self._moments[(self._moments > last) & (self.values == 0)], self._moments == last
        periods = len(np.unique(later))
        if periods > 1 and not self.request.frequency and 2 * (is_sale & is_last).sum() > len(self.keys):
            # So it is each week, or each year, if the business closes.
            if len(np.setdiff1d(self._moments[(self.values == 0) & (self._moments < last)], self._moments[is_sale])):
                return
            until = labels(self.times[is_last][:1])[0]
            text = f"Every series is 0 in the last {periods} periods. If these are yet to come, set data.until={until}."
            warn(text)

    def _of_a_total_among_the_series(self) -> None:
        """The forecast leaves out one that is the sum of all the others, or of its neighbours."""
        sums = np.bincount(self.owners, np.nan_to_num(self.values), len(self.keys))
        name, share = label_of(self.keys[sums.argmax()]), sums.max() / (sums.sum() - sums.max() or np.inf)
        if len(self.keys) > 3 and 0.5 < share < 0.9 and names_a_sum(name):
            warn(
                f'"{name}" is named like a total, and is {share:.0%} of all the other series together. If it is the '
                "sum of some of them, they count twice. Choose the series to add up with data.where."
            )

    @cached_property
    def _moments(self) -> np.ndarray:
        return axis_values(self.times)

    @cached_property
    def _categories(self) -> dict[Hashable, list[str]]:
        """The values of each text column that has a few, the commonest first."""
        found = {}
        for name in (name for name in self.sheet.names if self.sheet.kind(name) == "text"):
            if self._sample(name).nunique() <= _MOST_VALUES:
                codes, distinct = self.sheet.labels(name)
                by_count = (str(distinct[code]) for code in np.argsort(-np.bincount(codes[codes >= 0]), kind="stable"))
                found[name] = list({folded(value): value for value in by_count if value}.values())
        return {name: values for name, values in found.items() if len(values) > 1}

    @cached_property
    def _identifiers(self) -> list[Hashable]:
        """An order's number is one, but not a customer's or a product's."""
        named = [name for name in self.sheet.names if names_an_identifier(name) or names_a_document(name)]
        others = (name for name in self.sheet.names if name in named or self.sheet.kind(name) == "text")
        samples = {name: self._sample(name) for name in others if name != self.target}
        return [name for name, cells in samples.items() if 3 * cells.nunique() > len(cells)]

    def _sample(self, name: Hashable) -> pd.Series:
        return self.sheet.grid.cells[name].iloc[:: 1 + len(self.sheet) // _SAMPLE]

    def _repeating(self, name: Hashable) -> Int[np.ndarray, " sheet_rows"] | None:
        """Its cells as codes, or None if no two are alike. Numbers in order show that quickly."""
        cells = self.sheet.grid.cells[name]
        if cells.dtype.kind == "i" and (np.diff(cells) > 0).all():
            return None
        codes, distinct = self.sheet.labels(name)
        return codes if len(distinct) < len(codes) else None


def _is_a_running_total(values: Float[np.ndarray, " rows"], is_named: bool) -> bool:
    """It rises, and falls only to start again from about one period's amount."""
    changes = np.diff(values)
    if len(values) < _FEWEST_VALUES or (changes > 0).mean() < 0.5 or (changes < 0).mean() > 0.25:
        return False
    if is_named:
        return True
    falls = np.flatnonzero(changes < 0)
    starts, rises = values[falls + 1], changes[changes >= 0]
    # A short history may rise as often by chance.
    if (changes > 0).mean() < (0.7 if len(values) >= 2 * _FEWEST_VALUES else 0.9) or (starts > values[falls] / 2).any():
        return False
    if not len(starts):
        # Growth never falls either. But it does not start from nothing at its full pace, or it is an exact line.
        starts = values[:1]
        if rises[: len(rises) // 3].mean() < rises.mean() / _LIKE_A_RISE or rises.std() < 0.05 * rises.mean():
            return False
    return bool(starts.mean() < _LIKE_A_RISE * np.quantile(rises, 0.9))
