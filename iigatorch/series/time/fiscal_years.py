"""Years that start in another month than January, or have thirteen periods. Each is named after the year it ends in."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from iigatorch.core.errors import InputError

Numbers = Int[np.ndarray, " rows"]
FISCAL_NAME = re.compile(
    r"fiscal|financial|(?<![a-z])fy(?![a-z])|geschäfts|wirtschaftsj|exercice|财年|会计", re.IGNORECASE
)
PERIOD_NAME = re.compile(r"p[eé]riod|^per$|期间", re.IGNORECASE)
THIRTEEN, _PERIOD_DAYS = 13, 28
_YEAR = r"FY ?(?:\d\d){1,2}(?:[-/](?:\d\d){1,2}(?=$|\D))??"
_SPANNED = r"\d{4}/(?:\d\d){1,2}"
FISCAL_YEAR = re.compile(f"{_YEAR}|{_SPANNED}", re.IGNORECASE)
_LABELS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<year>{_YEAR})(?P<joint>[-/ ]+|(?=[PQM]))(?P<part>[PQM]?\d\d?)",
        rf"(?P<year>{_SPANNED}|\d{{4}})(?P<joint>[-/ ]*)(?P<part>P\d\d?)",
        rf"(?P<part>[PQM]\d\d?)(?P<joint>[-/ ]*)(?P<year>{_YEAR})",
    )
]
_PLAIN_LABEL = re.compile(r"(?P<year>\d{4})(?P<joint>[-/ ]?)(?P<part>[QM]\d\d?|0\d|1[0-3])", re.IGNORECASE)


@dataclass(frozen=True)
class FiscalYears:
    start: int
    """The month."""
    periods: int
    """In a year: 4, 12 or 13."""
    first_number: int = 1
    """Of a year's first period. Months may keep their calendar names or numbers."""
    latest: int = 0
    """Thirteen periods of four weeks are dated from the start of this year, and so drift by a day in each other."""

    def times(self, years: pd.Series, numbers: pd.Series) -> pd.Series:
        if len(wrong := numbers[~numbers.between(1, self.periods)]):
            raise InputError(f"Row {wrong.index[0]}: there is no period {wrong.iloc[0]} in a year of {self.periods}.")
        passed = (numbers.to_numpy() - self.first_number) % self.periods
        if self.periods == THIRTEEN:
            starts = self._anchor + _PERIOD_DAYS * (THIRTEEN * (years.to_numpy() - self.latest) + passed)
        else:
            starts = self._first_month(years.to_numpy()) + passed * (12 // self.periods)
        found = pd.Series(starts.astype("datetime64[us]"), years.index)
        return found.dt.to_period("M") if self.periods == 12 else found

    def numbers(self, moments: pd.DatetimeIndex) -> tuple[Numbers, Numbers]:
        """The years, and the periods in them."""
        if self.periods == THIRTEEN:
            count = (moments.to_numpy().astype("datetime64[D]") - self._anchor).astype(int) // _PERIOD_DAYS
        else:
            months = moments.to_numpy().astype("datetime64[M]") - self._first_month(np.array(self.latest))
            count = months.astype(int) // (12 // self.periods)
        return self.latest + count // self.periods, (count + self.first_number - 1) % self.periods + 1

    @property
    def _anchor(self) -> np.ndarray:
        """The Monday nearest to the year's start."""
        day = self._first_month(np.array(self.latest)).astype("datetime64[D]")
        return day + 3 - (day.astype(int) + 6) % 7

    def _first_month(self, years: np.ndarray) -> np.ndarray:
        return (12 * (years - 1970 - (self.start > 1)) + self.start - 1).astype("datetime64[M]")


def year_number(text: str) -> int | None:
    """Of FY21, FY2021 or 2020/21."""
    if not FISCAL_YEAR.fullmatch(text):
        return None
    years = [int(digits) for digits in re.findall(r"\d+", text)]
    if len(years) > 1 and (years[1] - years[0]) % 100 != 1:
        return None
    first = years[0] + (0 if years[0] > 99 else 2000 if years[0] < 50 else 1900)
    return first + len(years) - 1


def label_form(cells: pd.Series, may_be_plain: bool) -> re.Pattern[str] | None:
    """The one that all of these cells have, such as that of FY21 P01. `may_be_plain` allows 2021-01 and 202101 too."""
    distinct = [str(cell).strip() for cell in cells.drop_duplicates()]
    forms = (*_LABELS, *[_PLAIN_LABEL] * may_be_plain)
    return next((form for form in forms if distinct and all(map(form.fullmatch, distinct))), None)


def split_labels(cells: pd.Series) -> tuple[pd.DataFrame, str]:
    """The `year` and the `part` of each, and the format that joins them again."""
    texts = cells.astype(str).str.strip()
    if (form := label_form(texts, may_be_plain=True)) is None:
        raise InputError(f'The column "{cells.name}" needs fiscal periods in one form, such as FY21 P01.')
    found = texts.str.extract(f"^{form.pattern}$", form.flags & re.IGNORECASE).fillna("")
    return found[["year", "part"]], "".join(
        found[name].iloc[-1] if name == "joint" else f"{{{name}}}" for name in found
    )


def month_of_change(years: Numbers, months: Numbers) -> int:
    """The month with which each year starts, going by the order of the rows. 1 if they do not show another."""
    into_january = (months[:-1] == 12) & (months[1:] == 1)
    new_year = (np.diff(years) == 1) & (np.diff(months) == 1)
    is_fiscal = into_january.any() and new_year.any() and not np.diff(years)[into_january].any()
    return int(months[1:][new_year][0]) if is_fiscal else 1


def require_start(found: int, given: int | None, where: str) -> None:
    """With a year that runs from April to March, January would be put before the April that it follows."""
    if found not in (1, given):
        raise InputError(
            f"In {where}, the year starts with month {found}, so it is a fiscal year. For a forecast, set "
            f"fiscal_start={found}. Otherwise give the calendar year."
        )
