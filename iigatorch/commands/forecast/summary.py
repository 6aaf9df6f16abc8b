"""The tables of the workbook's sheet Summary."""

import pandas as pd

from iigatorch.commands.forecast.results import EACH, Names, Results
from iigatorch.forecasting.totals.spans import longer_periods
from iigatorch.reporting.planning_sheets import CHANGE
from iigatorch.reporting.workbook import number_format
from iigatorch.series.keys import label_of

_MOST_PERIODS, _MOST_SERIES = 14, 20
Table = tuple[pd.DataFrame, list[str]]


def summary_tables(results: Results) -> list[Table]:
    """For one page: the totals by the shortest period that fits, and the largest series."""
    spans = (EACH, *reversed(longer_periods(results.panel.calendar)))
    tables = []
    for span in [span for span in spans if len(results.totals[(), span]) <= _MOST_PERIODS][:1]:
        totals = results.totals[(), span]
        rows = totals.index if span == EACH else totals.index[totals["complete"]]
        if len(rows):
            tables.append(_table(results, (), span, "Period", pd.Series(results.period_names(span))[rows]))
    if by := results.panel.series_names:
        span = results.compared_span
        totals = results.totals[by, span]
        largest = totals.loc[totals["forecast"].abs().nlargest(_MOST_SERIES).index]
        keys = largest.iloc[:, : len(by)].itertuples(index=False)
        some = f"The {len(largest)} largest of {len(totals):,}" if len(largest) < len(totals) else " / ".join(by)
        title = f"{some}, {results.period_names(span)[0]}"
        tables.append(_table(results, by, span, title, pd.Series(map(label_of, keys), largest.index)))
    return tables


def _table(results: Results, by: Names, span: str, title: str, names: pd.Series) -> Table:
    """The rows of these totals that have a name."""
    titles = {"forecast": "Forecast"}
    for level in results.levels[:1]:
        titles |= {f"lo_{level:g}": f"{level:g}% low", f"hi_{level:g}": f"{level:g}% high"}
    titles |= {"year_before": "A year earlier", "change": "Change"}
    totals = results.totals[by, span][list(titles)].join(results.further_totals[by, span]).loc[names.index]
    # The page has room for one revenue.
    money = {"plan_revenue": "Plan's revenue"} if "plan_revenue" in totals else {"revenue": "Revenue"}
    titles |= {"plan": "Plan"} | money
    numbers = totals.filter(titles).dropna(axis=1, how="all")
    in_units = number_format(totals["forecast"].to_numpy(), results.panel.unit)
    own = {"change": CHANGE} | {name: number_format(numbers[name].to_numpy()) for name in money if name in numbers}
    formats = [own.get(name, in_units) for name in numbers]
    return pd.concat([names.rename(title), numbers.rename(columns=titles)], axis=1), formats
