"""The sheets of forecast.xlsx."""

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.results import EACH, REVENUES, Results
from iigatorch.commands.forecast.summary import summary_tables
from iigatorch.commands.glossary import glossary
from iigatorch.forecasting.combine.backtests import BACKTEST_METRICS
from iigatorch.reporting.planning_sheets import PlanGrid, Summary
from iigatorch.reporting.report import Report
from iigatorch.reporting.workbook import MOST_ROWS, PERCENT, Sheet, number_format, to_xlsx
from iigatorch.series.time.values import labels

_COLUMNS = (
    "lo_80 and hi_80 bound the range that should hold 80% of outcomes, and so on. Forecasts add up, but bounds do not: "
    "take a total's range from the Totals sheet.",
    "In Totals, a blank series column or attribute stands for all its values. known is the part that has already "
    "happened, and complete says whether the history and the horizon fill the period.",
)


def workbook(
    results: Results,
    forecasts: pd.DataFrame,
    totals: pd.DataFrame,
    backtest: pd.DataFrame,
    lists: dict[str, pd.DataFrame],
    report: Report,
) -> bytes:
    """`lists` are further sheets, by name."""
    unit, fan = results.panel.unit, results.fan

    def in_units(table: pd.DataFrame) -> dict[str, str]:
        form = number_format(table["forecast"].to_numpy(), unit)
        numbers = table.loc[:, "forecast":].select_dtypes("float").columns.difference(list(REVENUES.values()))
        return dict.fromkeys(numbers, form) | {"change": PERCENT}

    past = (results.bottom.starts.min() + np.arange(len(fan.history)))[fan.shown]
    chart = pd.concat([pd.DataFrame({"history": fan.history[fan.shown]}), fan.forecast], ignore_index=True)
    formats = dict.fromkeys(chart, in_units(chart)["forecast"])
    chart.insert(0, "period", results.times(np.r_[past, results.bottom.asked]))
    sheets = [
        Sheet("Forecasts", forecasts, in_units(forecasts)),
        Sheet("Totals", totals, in_units(totals)),
        Sheet("Chart", chart, formats, fan.title),
        Sheet("Backtest", backtest, {"mape": PERCENT}),
    ]
    notes = [report.answer, *report.doubts, *report.notes, *_COLUMNS, glossary(BACKTEST_METRICS)]
    summary = Summary(report.title, report.answer, report.doubts, summary_tables(results))
    sheets.append(Sheet("Notes", pd.DataFrame({report.title: notes})))
    return to_xlsx(sheets, summary, _plan(results), [Sheet(name, table) for name, table in lists.items()])


def _plan(results: Results) -> PlanGrid:
    """The series that count towards the totals."""
    bottom, panel = results.bottom, results.panel
    (compared,), each = results.spans[results.compared_span].earlier, results.spans[EACH].earlier
    earlier = compared if len(compared) else np.concatenate(each)
    keys = panel.with_attributes(pd.DataFrame(index=range(len(bottom.series))), bottom.series)
    keys = panel.labelled(keys, bottom.series)

    def where_they_happen(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.where(bottom.occurrences[:, columns] > 0, values, np.nan)

    forecasts = where_they_happen(results.end.forecasts + bottom.actual[:, bottom.asked], bottom.asked)
    figures = np.full_like(forecasts, np.nan)
    if plan := results.plan:
        figures = np.where(plan.is_ahead, plan.figures, np.nan)[np.ix_(bottom.series, bottom.asked - plan.first)]
    return PlanGrid(
        keys if panel.series_names else pd.DataFrame({"": [panel.target_name]}),
        results.period_names(EACH),
        np.where(np.isnan(figures), forecasts, figures),
        np.isfinite(figures),
        labels(results.times(earlier)) if len(earlier) else [],
        where_they_happen(bottom.actual[:, earlier], earlier),
        len(compared),
        panel.is_rate,
        number_format(forecasts, panel.unit),
        _outline(results),
    )


def _outline(results: Results) -> list[int]:
    """The plan's key columns that have subtotals: the first group, and each further one that divides those before."""
    panel, series = results.panel, results.bottom.series
    names, found, count = [*panel.series_names, *panel.items.attributes], list[str](), 1
    for (name,) in (level for level in panel.items.levels if len(level) == 1):
        if count < (groups := len(panel.groups((*found, name), series).keys)) < len(series):
            found, count = [*found, name], groups
    return [names.index(name) for name in found]


def cut_sheets(**tables: tuple[pd.DataFrame, str]) -> list[str]:
    """A warning for each sheet that Excel cannot hold, given its table and the file that has it whole."""
    return [
        f"The workbook's {sheet} sheet has only the first {MOST_ROWS:,} of {len(table):,} rows, which is Excel's "
        f"limit. {file} has them all."
        for sheet, (table, file) in tables.items()
        if len(table) > MOST_ROWS
    ]


def with_dates(results: Results) -> pd.DataFrame:
    """The forecasts, with real dates also where the input had text, or a year and a month."""
    panel, prediction = results.panel, results.prediction
    table, place = results.table.copy(), len(panel.series_names)
    times = panel.times(prediction.owners, prediction.steps)
    if panel.time.parts == ("time",):
        table[table.columns[place]] = times
    elif "date" not in table:
        table.insert(place + len(panel.time.names), "date", times)
    return table
