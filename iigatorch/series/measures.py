"""Labels that name what was measured, such as units, revenue or budget. Unlike measures must never share a total."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from iigatorch.tables.columns import words_of

ACTUAL, PLANNED, UNITS, SALES = "actual", "planned", "units", "sales"
_SCENARIOS = {ACTUAL: "actuals?|ist|real|réel|实际", PLANNED: "budget|plan|planned|target|forecast|fcst|soll|预算|计划"}
# The first that fits counts, so "unit price" is a price, and "sales units" are units.
_QUANTITIES = {
    "price": "prices?|preis|prix|precio|单价|价格",
    "cost": "costs?|cogs|kosten|成本",
    "profit": "profit|margin|marge|利润",
    "stock": "stock|inventory|bestand|库存",
    UNITS: "units?|quantity|qty|volume|pieces|pcs|menge|absatz|stück|cantidad|销量|数量",
    SALES: "sales|revenue|turnover|amount|value|umsatz|betrag|ventas|ventes|销售额|金额",
}
_FILLERS = r"net|gross|total|sold|in|per|eur|usd|gbp|\d+"
_KNOWN = re.compile("|".join([*_SCENARIOS.values(), *_QUANTITIES.values(), _FILLERS]))


class Measure(NamedTuple):
    scenario: str
    quantity: str
    unit: Hashable = ""

    @classmethod
    def of(cls, label: object) -> "Measure":
        def named_in(kinds: dict[str, str]) -> str:
            fitting = (
                kind for kind, pattern in kinds.items() for word in words_of(label) if re.fullmatch(pattern, word)
            )
            return next(fitting, "")

        return cls(named_in(_SCENARIOS), named_in(_QUANTITIES))


def like_the_sales(measures: Mapping[str, Measure]) -> tuple[str, ...]:
    """Of unlike measures, the labels of the one that is most likely the actual sales. Nothing if all are alike."""
    if len(set(measures.values())) < 2:
        return ()
    best = min(measures.values(), key=lambda own: (own.scenario == PLANNED, own.quantity not in ("", UNITS, SALES)))
    return tuple(label for label, measure in measures.items() if measure == best)


def measures_among(labels: Sequence[object]) -> dict[str, Measure]:
    """Of a column's distinct labels, if most say nothing else: "Budget" is a measure, and "Budget tyres" is not."""
    named = [label for label in labels if all(map(_KNOWN.fullmatch, words_of(label))) and any(Measure.of(label))]
    return {str(label): Measure.of(label) for label in labels} if 2 * len(named) > max(2, len(labels)) else {}
