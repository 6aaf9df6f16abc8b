"""What `data.locale` and `data.date_format` say of a cell, and which of their values would read one."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from iigatorch.core.errors import Choice
from iigatorch.tables.writing.calendar_names import ENGLISH_MONTHS, names_in, plain

_FORMATS = ("epoch", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%Y")
# In seconds, 1973 to 2100. Larger numbers count milliseconds, and so on.
_EPOCH = (1e8, 4.1e9)
_BUDDHIST_ERA = 543
TIME_REMEDY = (
    "Write times such as 2021, 2021Q3, 2021-07 or 2021-07-31, or say how they are written: data.date_format takes a "
    "pattern such as %d%m%Y, and data.locale a language such as cs_CZ."
)


def is_a_locale(name: str) -> bool:
    from babel import UnknownLocaleError

    try:
        return bool(_locale(name))
    except (ValueError, UnknownLocaleError):
        return False


def decimal_mark(name: str) -> str:
    return "comma" if _locale(name).number_symbols["latn"]["decimal"] == "," else "point"


def writes_day_first(name: str) -> bool | None:
    """None where the year comes first."""
    return {"d": True, "M": False}.get(re.sub("[^dMy]", "", _locale(name).date_formats["short"].pattern)[0])


def in_english(cell: str, locale: str) -> str:
    """With its month's name in English, and its year in the common era."""
    months, pattern = _months(locale)
    text, count = pattern.subn(lambda name: ENGLISH_MONTHS[months[name[0]] - 1].title(), plain(cell), count=1)
    text = text if count else cell
    if _locale(locale).language == "th":
        text = re.sub(r"\b2[45]\d\d\b", lambda year: str(int(year[0]) - _BUDDHIST_ERA), text)
    return text


def in_iso_form(cells: pd.Series, form: str) -> pd.Series:
    """NaN for a text that does not have this form."""
    if form == "epoch":
        numbers = pd.to_numeric(cells, errors="coerce")
        for _ in range(3):
            numbers = numbers.where(numbers <= _EPOCH[1], numbers // 1000)
        is_time = numbers.between(*_EPOCH)
        # Given floats with a NaN among them, pandas 2 computes on memory that it has not filled, and may overflow.
        times = pd.to_datetime(numbers.where(is_time, 0), unit="s")
        return times.dt.strftime("%Y-%m-%d %H:%M:%S").where(is_time)
    if re.fullmatch(r"(%[dmyYHMS])+", form):
        # A spreadsheet drops a leading zero, and strptime would take 1012022 for 10 January.
        width = len(form) + 2 * form.count("Y")
        cells = cells.where(cells.str.len().between(width - 1, width)).str.zfill(width)
    written = "%Y-%m-%d %H:%M:%S" if re.search("%[HI]", form) else "%Y-%m-%d" if re.search("%[dj]", form) else "%Y-%m"
    return pd.to_datetime(cells, format=form, errors="coerce").dt.strftime(written)


def ways_to_read(cells: Sequence[str]) -> list[Choice]:
    """The settings under which these cells may be times."""
    texts = pd.Series(cells[:: 1 + len(cells) // 200], dtype=object)
    if texts.str.fullmatch(r"\d+").all():
        return [{"data.date_format": form} for form in _FORMATS if in_iso_form(texts, form).notna().all()]
    if not texts.str.contains(r"\D{3}.*\b\d\d(?:\d\d)?\b|\b\d{4}\b.*\D{3}").all():
        return []
    fitting = (name for name in _languages() if all(_months(name)[1].search(plain(text)) for text in texts))
    return [{"data.locale": name} for name in [next(fitting, None)] if name]


@functools.cache
def _locale(name: str) -> Any:
    from babel import Locale

    return Locale.parse(name.replace("-", "_"))


@functools.cache
def _months(locale: str) -> tuple[dict[str, int], re.Pattern[str]]:
    months = {name: number for number, name in names_in("months", _locale(locale)) if not name.isdecimal()}
    names = "|".join(map(re.escape, sorted(months, key=len, reverse=True)))
    return months, re.compile(rf"(?<![^\W\d_])(?:{names})(?![^\W\d_])")


def _languages() -> list[str]:
    """Those that are official somewhere."""
    from babel.languages import get_official_languages

    official = {
        name for country in _locale("en").territories for name in get_official_languages(country, de_facto=True)
    }
    return sorted(filter(is_a_locale, official))
