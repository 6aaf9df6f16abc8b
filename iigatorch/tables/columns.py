"""Finding a column by the name that the user typed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from iigatorch.core.errors import InputError, quoted, suggestion
from iigatorch.core.formats import FORMULA_STARTS

_IDENTIFIER = re.compile(
    r"(?i:(^|[\s_.-])(id|no|nr|sku|key|uuid|ref|code|zip|plz|ean|upc|gtin|phone)\.?$|^id[\s_-]|编号|单号|序号|#$"
    r"|(member|customer|client|account|card|item|product|article|part|store|kunden|artikel)[\s_-]?(num|number|nummer)$"
    r"|(post|zip|bar|stock)code$|^(member|customer|client)$)|[a-z](Id|ID|No)$"
)


def names_an_identifier(name: object) -> bool:
    return bool(_IDENTIFIER.search(str(name)))


def folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", without_guard(str(name))).split()).casefold()


def words_of(name: object) -> list[str]:
    """Also of netSales and net_sales."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))))


def without_guard(text: str) -> str:
    """Without the apostrophe that our CSV files put before text that a spreadsheet would run as a formula."""
    return text[1:] if text.startswith("'") and text[1:].lstrip().startswith(FORMULA_STARTS) else text


def as_names(names: Any) -> list[Any]:
    """None, one name or several, as a list."""
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def unused_name(name: str, taken: Iterable[Hashable]) -> str:
    taken = list(taken)
    return unused_name(f"{name}_", taken) if name in taken else name


def matching_columns(name: object, columns: Iterable[Hashable]) -> list[Hashable]:
    """Exact matches, or else those that differ only in case and spacing."""
    columns = list(columns)
    exact = [column for column in columns if str(column) == str(name)]
    return exact or [column for column in columns if folded(column) == folded(name)]


def named_among(names: Any, columns: Sequence[Hashable]) -> list[Hashable]:
    """The columns that match one name or several. A name without a match is no error yet."""
    return [match for name in as_names(names) for match in matching_columns(name, columns)]


def find_column(name: object, columns: Iterable[Hashable], source: str = "The table") -> Hashable:
    columns = list(columns)
    matches = matching_columns(name, columns)
    if not matches and (inner := re.fullmatch(r"\[(.+)\]", str(name))):
        # A list of one name.
        return find_column(inner[1], columns, source)
    if not matches:
        raise InputError(f'{source} has no column "{name}". {suggestion(str(name), map(str, columns))}')
    if len(matches) > 1:
        raise InputError(f'{source} has several columns that "{name}" could mean: {quoted(matches)}.')
    return matches[0]


@dataclass(frozen=True)
class Roles:
    """What each column is for, under the table's own names."""

    targets: list[Any]
    time: list[Any]
    series: list[Any]
    drivers: list[Any]

    @classmethod
    def resolve(
        cls, columns: Sequence[Hashable], target: Any, time: Any, series: Any, drivers: Any, source: str = "The table"
    ) -> "Roles":
        """From one name or several for each, as typed. Without `drivers`, every column with no other role is one."""

        def find(names: Any) -> list[Any]:
            return list(dict.fromkeys(find_column(name, columns, source) for name in as_names(names)))

        roles = cls(find(target), find(time), find(series), find(drivers))
        taken = [*roles.targets, *roles.labels]
        if len(set(taken)) < len(taken) or set(roles.targets) & set(roles.drivers):
            raise InputError(
                "The target, the time and the series must be different columns, and a target cannot also be a driver."
            )
        return replace(roles, drivers=[name for name in columns if name not in taken]) if drivers is None else roles

    @property
    def labels(self) -> list[Any]:
        """The columns that name a row."""
        return [*self.series, *self.time]

    @property
    def used(self) -> list[Any]:
        return list(dict.fromkeys([*self.targets, *self.time, *self.series, *self.drivers]))
