"""The words that label a total, and how closely it must add up."""

import re

from iigatorch.tables.columns import words_of

# Totals are printed rounded, and so are the rows that they add up.
ROUNDING = 1e-3
_WORDS = (
    r"(?:grand |sub ?-?|sous-)?tota+l[ets]?|total g[eé]n[eé]ral|total geral|sum|summ?[ae]|zwischensumme"
    r"|gesamt(?:summe)?|insgesamt|(?:gesamt|teil)?ergebnis|eindtotaal|razem|toplam|итого?|всего"
)
_CHARACTERS = r"[合总總小共] *[计計]|总和|汇总|합계"
_WHOLE = re.compile(rf"{_WORDS}|{_CHARACTERS}|average|mean|平均值?", re.IGNORECASE)
_WITHIN = re.compile(rf"\b(?:{_WORDS})\b|{_CHARACTERS}", re.IGNORECASE)
_EVERYTHING = re.compile(r"\b(?:all|overall)\b|全部|全国", re.IGNORECASE)


def is_total(label: str) -> bool:
    """Whether it says nothing else."""
    return bool(_WHOLE.fullmatch(re.sub(r"\(.*\)|[:：]", "", label).strip()))


def mentions_a_total(label: object) -> bool:
    """As "North Total" does, but also a brand of toothpaste."""
    return isinstance(label, str) and bool(_WITHIN.search(label) or _WHOLE.fullmatch(label))


def names_a_sum(label: str) -> bool:
    """Of a series, which may also be called "All stores"."""
    words = " ".join(words_of(label))
    return bool(_WITHIN.search(words) or _EVERYTHING.search(words))
