"""What a report says of the plan, the revenue and the orders."""

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.results import HORIZON, Results
from iigatorch.core.formats import BLANK, Amounts, counted, sensible_step
from iigatorch.reporting.report import Section
from iigatorch.series.time.values import labels

_MOST_SHOWN, _MOST_IN_BRIEF = 30, 6


def plan_and_revenue(results: Results, step: float | None) -> str:
    """For the headline, whose total is rounded to `step`."""
    totals, text = results.further_totals[(), HORIZON].iloc[0], ""
    if results.prices:
        text += f" The revenue is {_money(totals['revenue'])}."
    if results.plan and results.plan.is_ahead.any():
        forecast = results.totals[(), HORIZON]["forecast"].iloc[0]
        change = f" ({(totals['plan'] - forecast) / abs(forecast):+.1%})" if forecast else ""
        money = f", with a revenue of {_money(totals['plan_revenue'])}" if results.prices else ""
        text += f" With your figures, the plan is {results.amounts(totals['plan'], step)}{change}{money}."
    return text


def _money(value: float) -> str:
    return Amounts()(value, sensible_step(value, 0))


def edits_sections(results: Results) -> list[Section]:
    if not results.plan or not results.plan.is_ahead.any():
        return []
    plan, panel = results.plan, results.panel
    owners, columns = np.nonzero(plan.is_ahead)
    count, largest = len(owners), np.argsort(-np.abs(plan.figures - plan.forecasts)[owners, columns], kind="stable")
    owners, columns = owners[largest[:_MOST_SHOWN]], columns[largest[:_MOST_SHOWN]]
    times = panel.period_times(plan.first + columns)
    shown = pd.DataFrame({
        "Series": [panel.labels[owner] for owner in owners],
        "Period": labels(times),
        "Forecast": map(results.amounts, plan.forecasts[owners, columns]),
        "Plan": map(results.amounts, plan.figures[owners, columns]),
        "Note": plan.notes[owners, columns],
    })  # fmt: skip
    shown = shown.loc[:, (shown != "").any()]
    notes = [f"edits.csv has {counted(count, 'figure')}. Each lasts until its period has passed."]
    return [Section("Your figures", notes, [shown], brief=Section("Your figures", notes, [shown[:_MOST_IN_BRIEF]]))]


def stock_sections(results: Results, stock: pd.DataFrame | None) -> list[Section]:
    if stock is None:
        return []
    titles = {"demand": "Demand", "safety_stock": "Safety stock", "order_up_to": "Order up to", "order": "Order"}
    rows = stock.sort_values(["order", "order_up_to"], ascending=False, kind="stable")[:_MOST_SHOWN]
    shown = pd.DataFrame({
        title: [results.amounts(value, 1 if abs(value) >= 10 or value % 1 == 0 else 0.1) for value in rows[name]]
        for name, title in titles.items()
    })  # fmt: skip
    shown.insert(0, "Series", [results.panel.labels[owner] or BLANK for owner in results.bottom.series[rows.index]])
    shown = shown.loc[:, (shown != BLANK).any()]
    text = "Demand is that of the lead time and the review period."
    text += "" if "Order" in shown else ' For orders, give data.items a column "on_hand".'
    notes = [f"{text} stock.csv has {counted(len(stock), 'row')}."]
    return [Section("What to order", notes, [shown], brief=Section("What to order", notes, [shown[:_MOST_IN_BRIEF]]))]
