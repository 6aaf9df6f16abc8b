"""The names of months and weekdays, from the Unicode CLDR."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

ENGLISH_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october",
    "november", "december",
)  # fmt: skip
_LANGUAGES = (
    "en", "de", "de_AT", "fr", "es", "pt", "it", "nl", "sv", "da", "nb", "pl", "ro", "hu", "tr", "el", "ru", "uk", "id",
    "ar", "hi",
)  # fmt: skip
# As German Windows writes it.
_BESIDE_THE_CLDR = {"mrz": 3}


def month_number(cell: str) -> int | None:
    """Of a month that stands without a year: Jan, janvier or 1月."""
    text = plain(cell)
    if match := re.fullmatch(r"(0?[1-9]|1[0-2]) ?(月份?|월)", text):
        return int(match[1])
    return (english_month(text) or _months().get(text)) if re.fullmatch(r"[^\d\s]{2,12}", text) else None


def english_month(word: str) -> int | None:
    """Most files need no other, and so do not wait for the tables."""
    return next(
        (number for number, name in enumerate(ENGLISH_MONTHS, 1) if len(word) > 2 and name.startswith(word)), None
    )


def is_weekday(word: str) -> bool:
    return plain(word) in _weekdays()


def plain(name: str) -> str:
    """Without case, accents or a final dot. The Turkish ı is written I in capitals, and so counts as i."""
    letters = unicodedata.normalize("NFKD", name.casefold().strip().rstrip(".").replace("ı", "i"))
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


@functools.cache
def _months() -> dict[str, int]:
    """Many systems cut a name to three letters. One that two languages give to different months is neither."""
    numbers = defaultdict(set)
    for number, name in _names("months", _LANGUAGES):
        numbers[name].add(number)
        numbers[name[:3]].add(number)
    return {name: found.pop() for name, found in numbers.items() if len(found) == 1} | _BESIDE_THE_CLDR


@functools.cache
def _weekdays() -> set[str]:
    return {name for _, name in _names("days", (*_LANGUAGES, "zh", "ja", "ko"))} | {"tues", "thur", "thurs"}


def _names(kind: str, languages: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    from babel import Locale

    return (pair for language in languages for pair in names_in(kind, Locale(*language.split("_"))))


def names_in(kind: str, locale: Any) -> Iterator[tuple[int, str]]:
    """Of a Babel locale's months or days, each with its number."""
    for context, width in product(("format", "stand-alone"), ("wide", "abbreviated")):
        yield from ((number, plain(name)) for number, name in getattr(locale, kind)[context][width].items())
