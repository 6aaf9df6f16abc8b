"""The words that label a total."""

import re

_WORDS = (
    r"(?:grand |sub ?-?|sous-)?tota+l[ets]?|total g[eé]n[eé]ral|total geral|sum|summ?[ae]|zwischensumme"
    r"|gesamt(?:summe)?|insgesamt|(?:gesamt|teil)?ergebnis|eindtotaal|razem|toplam|итого?|всего"
)
_CHARACTERS = r"[合总總小共] *[计計]|总和|汇总|합계"
_WHOLE = re.compile(rf"{_WORDS}|{_CHARACTERS}|average|mean|平均值?", re.IGNORECASE)
_WITHIN = re.compile(rf"\b(?:{_WORDS})\b|{_CHARACTERS}", re.IGNORECASE)


def is_total(label: str) -> bool:
    """Whether it says nothing else."""
    return bool(_WHOLE.fullmatch(re.sub(r"\(.*\)|[:：]", "", label).strip()))


def mentions_a_total(label: object) -> bool:
    """As "North Total" does, but also a brand of toothpaste."""
    return isinstance(label, str) and bool(_WITHIN.search(label) or _WHOLE.fullmatch(label))
