"""The sheets of forecast.xlsx."""

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.results import Results
from iigatorch.commands.glossary import glossary
from iigatorch.forecasting.fit.weigh import BACKTEST_METRICS
from iigatorch.reporting.report import Report
from iigatorch.reporting.workbook import MOST_ROWS, PERCENT, Sheet, number_format, to_xlsx

_COLUMNS = (
    "lo_80 and hi_80 bound the range that should hold 80% of outcomes, and so on. Forecasts add up, but bounds do not: "
    "take a total's range from the Totals sheet.",
    "In Totals, a blank series column stands for all its values. known is the part that has already happened, and "
    "complete says whether the history and the horizon fill the period.",
)


def workbook(
    results: Results, forecasts: pd.DataFrame, totals: pd.DataFrame, backtest: pd.DataFrame, report: Report
) -> bytes:
    unit, fan = results.panel.unit, results.fan

    def in_units(table: pd.DataFrame) -> dict[str, str]:
        form = number_format(table["forecast"].to_numpy(), unit)
        return dict.fromkeys(table.loc[:, "forecast":].select_dtypes("float"), form) | {"change": PERCENT}

    past = (results.ledger.starts.min() + np.arange(len(fan.history)))[fan.shown]
    chart = pd.concat([pd.DataFrame({"history": fan.history[fan.shown]}), fan.forecast], ignore_index=True)
    formats = dict.fromkeys(chart, in_units(chart)["forecast"])
    chart.insert(0, "period", results.times(np.r_[past, results.ledger.asked]))
    sheets = [
        Sheet("Forecasts", forecasts, in_units(forecasts)),
        Sheet("Totals", totals, in_units(totals)),
        Sheet("Chart", chart, formats, fan.title),
        Sheet("Backtest", backtest, {"mape": PERCENT}),
    ]
    notes = [report.answer, *report.doubts, *report.notes, *_COLUMNS, glossary(BACKTEST_METRICS)]
    return to_xlsx([*sheets, Sheet("Notes", pd.DataFrame({report.title: notes}))])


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
    table, place = prediction.table.copy(), len(panel.series_names)
    times = panel.times(prediction.owners, prediction.steps)
    if panel.time.parts == ("time",):
        table[table.columns[place]] = times
    elif "date" not in table:
        table.insert(place + len(panel.time.names), "date", times)
    return table
