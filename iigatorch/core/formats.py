"""How numbers and text are written for a reader."""

import math
from dataclasses import dataclass

UNDEFINED, BLANK = "undefined", "–"
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
"""A spreadsheet runs text that starts with one of these."""


def number(value: float | None, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands separators."""
    if value is None or math.isnan(value):
        return UNDEFINED
    if not value or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}" if value else "0"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def percent(fraction: float | None) -> str:
    return UNDEFINED if fraction is None or math.isnan(fraction) else f"{fraction:.1%}"


@dataclass(frozen=True)
class Amounts:
    """Values in the input's own unit. Percentages are held as fractions."""

    unit: str = ""

    @property
    def factor(self) -> int:
        return 100 if self.unit == "%" else 1

    @property
    def affixes(self) -> tuple[str, str]:
        """A currency's sign goes before the number, and its name after."""
        if self.unit in ("%", "元"):
            return "", self.unit
        return ("", f" {self.unit}") if self.unit.isalpha() else (self.unit, "")

    def __call__(self, value: float, step: float | None = None) -> str:
        """Rounded to a multiple of `step`, a power of ten, or else to four digits."""
        if math.isnan(value):
            return BLANK
        value *= self.factor
        text = number(abs(value), 1 if value % 1 == 0 and abs(value) < 1e4 else 4)
        if step is not None and 1e-6 <= step * self.factor < 1e12:
            decimals = -round(math.log10(step * self.factor))
            value = round(value, decimals)
            text = f"{abs(value):,.{max(0, decimals)}f}"
        return "-" * int(value < 0) + text.join(self.affixes)

    def difference(self, value: float, step: float | None = None) -> str:
        return "+" * int(value > 0) + self(value, step).replace("%", " points")


def sensible_step(value: float, half_width: float) -> float | None:
    """The power of ten that shows two digits of the range, and from three to six of the value."""
    if not (size := max(abs(value), half_width)):
        return None
    leading = math.floor(math.log10(size))
    by_range = math.floor(math.log10(half_width)) - 1 if half_width > 0 else leading - 3
    return 10.0 ** max(leading - 5, min(leading - 2, by_range))


def plus_minus(mean: float, deviation: float, digits: int = 3) -> str:
    return number(mean, digits) + ("" if math.isnan(deviation) else f" ± {number(deviation, 2)}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"
