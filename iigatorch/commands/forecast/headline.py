"""A total in words: its size, its range and its change on the year before."""

import math

import pandas as pd

from iigatorch.commands.forecast.plan_sections import plan_and_revenue
from iigatorch.commands.forecast.results import FIRST_YEAR, HORIZON, Results
from iigatorch.core.formats import BLANK, counted, sensible_step

# A headline names the planned drivers if they move the total by the first share, and then each with the second.
_NOTABLE_MOVE, _NAMED_MOVE, _MOST_NAMED = 0.05, 0.01, 4


def headline(results: Results) -> str:
    panel, count = results.panel, len(results.bottom.series)
    subject = (f"Across {counted(count, 'series')}, " if panel.series_names else "") + panel.target_name
    is_one_value = count == len(results.bottom.asked) == 1
    verb = "at" if is_one_value else "to average" if panel.is_rate else "to total"
    answer = f"{subject} is forecast {verb} {described(results, results.totals[(), HORIZON].iloc[0], HORIZON)}."
    if FIRST_YEAR in results.spans:
        answer += f" It starts with {described(results, results.totals[(), FIRST_YEAR].iloc[0], FIRST_YEAR)}."
    answer += _planned_drivers(results.planned_moves)
    answer += plan_and_revenue(results, step_of(results, results.totals[(), HORIZON].iloc[0]))
    if sway := results.end.sway(results.model.device):
        answer += f" {sway.described(results.bottom, results.total_until)}"
    return answer


def _planned_drivers(moves: pd.Series) -> str:
    named = moves[moves.abs().nlargest(_MOST_NAMED).loc[lambda sizes: sizes >= _NAMED_MOVE].index]
    if not len(named) or max(abs(moves.sum()), named.abs().max()) <= _NOTABLE_MOVE:
        return ""
    parts = [f'{move:+.0%} from "{name}"' for name, move in named.items()]
    return f" Against usual values and no promotions, the planned drivers bring {', '.join(parts)}."


def described(results: Results, total: pd.Series, span: str) -> str:
    """As in: 1,240 (80% range: 1,150 to 1,330) for 2025-01 to 2025-06, up 3.1% on the same months a year earlier"""
    value, bounds = with_range(results, total)
    text = value + (f" ({results.levels[0]:g}% range: {bounds})" if bounds else "")
    calendar, (period,) = results.panel.calendar, results.period_names(span)
    is_single = len(results.spans[span].columns[0]) == 1
    periods = calendar.name + "s" * (not is_single)
    text += f" for {periods} {period}" if calendar.unit == "number" and not calendar.counts_years else f" for {period}"
    if (change := changed(results, total)) == BLANK:
        return text
    earlier = "the year before" if calendar.name == "year" else f"the same {periods} a year earlier"
    if not change.strip("+-0.% points"):
        return f"{text}, level with {earlier}"
    return f"{text}, {'down' if change.startswith('-') else 'up'} {change.lstrip('+-')} on {earlier}"


def with_range(results: Results, total: pd.Series) -> tuple[str, str]:
    """The forecast and its first range, in the digits that the range leaves meaningful."""
    amounts, step = results.amounts, step_of(results, total)
    bounds = [amounts(total[f"{side}_{level:g}"], step) for level in results.levels[:1] for side in ("lo", "hi")]
    return amounts(total["forecast"], step), " to ".join(bounds)


def step_of(results: Results, total: pd.Series) -> float | None:
    widths = [total[f"hi_{level:g}"] - total[f"lo_{level:g}"] for level in results.levels[:1]]
    return sensible_step(total["forecast"], sum(widths) / 2)


def changed(results: Results, total: pd.Series) -> str:
    """In percent, or in points for what is a percentage itself."""
    if math.isnan(total["change"]):
        return BLANK
    if results.panel.unit == "%":
        return results.amounts.difference(total["forecast"] - total["year_before"], 1e-3)
    return f"{total['change']:+,.1%}"
