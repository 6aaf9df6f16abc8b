"""Numbers as people write them."""

import functools
import math
import re
from typing import NamedTuple

MISSING_TEXT = frozenset({"", "n/a", "#n/a", "nan", "null", "<na>", "nat"})
"""Marks of a missing value in any column. "NA" or "None" may be a real category, so they are not here."""
MISSING = MISSING_TEXT | {
    "na", "n.a.", "#na", "none", "nil", "missing", "-", "--", "---", "–", "—", "——", ".", "..", "...", "?", ":",
    "缺失", "无",
}  # fmt: skip

ANY_UNIT = "¤"
"""It stands for a unit that has no rule here."""
CACHED_CELLS = 2**14
"""Finding the layout looks at the same cells again and again."""

# Full-width forms, spaces and dashes. Unicode's own folding would also turn 5² into 52.
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\xa0\u2007\u2009\u202f\u3000−–￥￡￦", "     --¥£₩"
)
_UNIT = re.compile(
    r"(?:US|HK|NT|[ACR])?\$|(?:CN)?¥|[€£₹₩₽₺%¤]|\b(?:USD|EUR|GBP|CNY|RMB|JPY|CHF|zł|Kč|kr)(?![A-Za-z])|元"
)
_INNER_UNIT = re.compile(rf"[\d.,].*(?:{_UNIT.pattern}).*[\d.,]")
_SIGNED = re.compile(r"\((?P<bracketed>.+)\)|(?P<sign>[-+]?) ?(?P<plain>.+?)(?P<trailing>-?)")
_WITHOUT_CENTS = re.compile(r"(?P<sign>-?) ?(?P<digits>\d+|\d{1,3}(?:[., '’]\d{3})+)[.,](?:--?|—)", re.ASCII)
# Most cells are like this, and need no further look.
_SIMPLE = re.compile(r"-?\d{1,19}(?:([.,])\d\d?)?", re.ASCII)
_PLAIN = re.compile(r"-?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def _digits(decimal: str, group: str) -> re.Pattern[str]:
    # The second form is the Indian grouping, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?=[{decimal}]?\d)({grouped}|\d*)(?:[{decimal}](\d*))?(?:[eE]([-+]?\d{{1,3}}))?", re.ASCII)


_POINT, _COMMA = _digits(".", ","), _digits(",", ".")


class Number(NamedTuple):
    """A cell's value under each decimal mark; NaN where it cannot be read with that one."""

    point: float
    comma: float
    unit: str = ""


@functools.lru_cache(CACHED_CELLS)
def parse_number(cell: str) -> Number | None:
    if simple := _SIMPLE.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return Number(math.nan if simple[1] == "," else value, math.nan if simple[1] == "." else value)
    text = cell.translate(_PLAIN_FORMS).lstrip("'")
    units = _UNIT.findall(text)
    # Taking a unit out of the middle would join the digits of 5%5.
    if units and _INNER_UNIT.search(text):
        return None
    text = _UNIT.sub("", text).strip()
    # Accounts write nothing as "$ -", and no cents as "120.-". The latter has no other decimal mark.
    if units and units != ["%"] and text == "-":
        text = "0"
    elif whole := _WITHOUT_CENTS.fullmatch(text):
        text = whole["sign"] + re.sub(r"\D", "", whole["digits"])
    signed = _SIGNED.fullmatch(text)
    if not signed or len(units) > 1 or (signed["sign"] and signed["trailing"]):
        return None
    sign = "-" if signed["bracketed"] or "-" in (signed["sign"], signed["trailing"]) else ""
    digits = (signed["bracketed"] or signed["plain"]).strip()
    # The shift goes in the exponent, so that 12.3% is exactly the number 0.123.
    point, comma = (_value(sign, form.fullmatch(digits), -2 if "%" in units else 0) for form in (_POINT, _COMMA))
    return None if math.isnan(point) and math.isnan(comma) else Number(point, comma, "".join(units))


def is_plain_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell))


def _value(sign: str, match: re.Match[str] | None, shift: int) -> float:
    if not match:
        return math.nan
    whole = "".join(filter(str.isdigit, match[1]))
    value = float(f"{sign}{whole}.{match[2] or 0}e{int(match[3] or 0) + shift}")
    return value if math.isfinite(value) else math.nan
