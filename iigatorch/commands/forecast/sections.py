"""The parts of a forecast's report that show its numbers."""

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.headline import changed, described, step_of, with_range
from iigatorch.commands.forecast.results import EACH, HORIZON, Names, Results
from iigatorch.core.formats import BLANK, Amounts, sensible_step
from iigatorch.forecasting.charts import forecast_chart
from iigatorch.forecasting.totals.spans import longer_periods
from iigatorch.reporting.explorer import Entry, Explorer
from iigatorch.reporting.forecast_charts import parts_chart, shown_history
from iigatorch.reporting.report import Section
from iigatorch.series.keys import label_of
from iigatorch.series.time.values import labels

_MOST_CHANGES, _MOST_UNFOLDED, _MOST_LISTED = 10, 31, 2000
_MOST_IN_BRIEF = 6
_MOST_GROUPS, _MOST_BY_PERIOD = 30, 360
# A part below this share of the forecast in every period is not shown.
_NEGLIGIBLE_PART = 1e-3
_PART_NOTES = {
    "seasons": "Seasons are all the patterns that repeat.",
    "drivers": "Drivers count against their average of the latest year, and promotions against none.",
}


def by_period(results: Results) -> Section:
    table, amounts, panel = results.totals[(), EACH], results.amounts, results.panel
    step = step_of(results, table.loc[:, "forecast":].abs().median())

    def column(name: str) -> pd.Series:
        return table[name].map(lambda value: amounts(value, step))

    shown = pd.DataFrame({"Forecast": column("forecast")})
    for level in results.levels:
        shown[f"{level:g}% range"] = column(f"lo_{level:g}") + " to " + column(f"hi_{level:g}")
    if table["change"].notna().any():
        shown["On a year earlier"] = [changed(results, row) for _, row in table.iterrows()]
    shown.insert(0, panel.time.title, results.period_names(EACH), allow_duplicates=True)
    title = "All series, by period" if panel.series_names else "Forecast"
    return Section(
        title, tables=[shown], in_terminal=not panel.series_names, is_folded=len(shown) > _MOST_UNFOLDED, most_rows=1000
    )


def calendar_totals(results: Results) -> list[Section]:
    """The years, quarters and months that the history and the horizon fill."""
    parts = []
    for span in longer_periods(results.panel.calendar):
        table = results.totals[(), span]
        shown = _totals_table(results, table, "Period", results.period_names(span))
        for name, values in results.further_totals[(), span].items():
            shown[str(name).replace("_", " ").capitalize()] = [
                (results.amounts if name == "plan" else Amounts())(value, sensible_step(value, 0)) for value in values
            ]
        shown["Already known"] = [
            results.amounts(row["known"], step_of(results, row)) if row["known"] else BLANK
            for _, row in table.iterrows()
        ]
        parts.append(shown[table["complete"]])
    if not any(map(len, parts)):
        return []
    shown = pd.concat(parts).fillna(BLANK)
    kind = "calendar" if results.panel.fiscal_start == 1 else "fiscal"
    title = f"{'Means' if results.panel.is_rate else 'Totals'} by {kind} period"
    return [Section(title, tables=[shown.loc[:, (shown != BLANK).any()]], in_terminal=not results.panel.series_names)]


def largest_changes(results: Results) -> Section:
    """For each level of the series keys. Without a year to compare with, the largest forecasts."""
    tables, span, names = [], results.compared_span, results.panel.series_names
    has_changes = results.totals[(), span]["year_before"].notna().any()
    for by in sorted((by for by, own in results.totals if by and own == span), key=lambda by: by == names):
        table = results.totals[by, span]
        # Where each store lies in one region, the stores' own table would repeat that of both columns.
        if by != names and len(table) == len(results.totals[names, span]):
            continue
        sizes = (table["forecast"] - table["year_before"].fillna(0)).abs()
        tables.append(_series_table(results, by, table.loc[sizes.nlargest(_MOST_CHANGES).index]))
    notes = [f"For {results.period_names(span)[0]}. totals.csv has them all, and forecast.csv each period."]
    title = "Largest changes" if has_changes else "Largest series"
    brief = Section(title, [f"For {results.period_names(span)[0]}."], [tables[-1][:_MOST_IN_BRIEF]])
    return Section(title, notes, tables, brief=brief)


def by_level(results: Results) -> list[Section]:
    """For each level, its groups over the horizon, and then by ever shorter periods, as far as a page has room."""
    found = []
    for level in results.panel.level_groups:
        whole = results.totals[level, HORIZON]
        largest = whole["forecast"].abs().nlargest(_MOST_GROUPS).index
        name, tables = " and ".join(level), [_series_table(results, level, whole.loc[largest])]
        for span in (*longer_periods(results.panel.calendar), EACH):
            table, periods = results.totals[level, span], np.array(results.period_names(span))
            table = table[(table.index // len(periods)).isin(largest) & table.get("complete", True)]
            if len(table):
                tables.append(_series_table(results, level, table[:_MOST_BY_PERIOD]))
                tables[-1].insert(1, "Period", periods[tables[-1].index % len(periods)], allow_duplicates=True)
        some = f"The {len(largest)} largest of {len(whole):,} groups" if len(largest) < len(whole) else "Each group"
        notes = [f"{some} for {results.period_names(HORIZON)[0]}, and then by period. totals.csv has every figure."]
        title = f"{'Means' if results.panel.is_rate else 'Totals'} by {name}"
        found.append(Section(title, notes, tables, in_terminal=False, is_folded=True, most_rows=_MOST_BY_PERIOD))
    return found


def every_series(results: Results) -> Section:
    """What a reader without scripts has in place of the search."""
    names = results.panel.series_names
    totals = results.totals[names, HORIZON]
    table = _series_table(
        results, names, totals.loc[totals["forecast"].abs().nlargest(_MOST_LISTED).index.sort_values()]
    )
    figure = forecast_chart(results.model.state_, results.prediction)
    notes = [f"For {results.period_names(HORIZON)[0]}. The charts show the largest series."]
    if len(table) < len(totals):
        notes.append(f"The table lists the {len(table):,} largest of {len(totals):,}. totals.csv has them all.")
    return Section("Every series", notes, [table], [figure], in_terminal=False, is_folded=True, most_rows=len(table))


def search(results: Results) -> Section:
    panel, prediction, bottom = results.panel, results.prediction, results.bottom
    ends = panel.calendar.positions(panel.next_ordinals, bottom.ordinals[0])
    span, names = results.compared_span, panel.series_names
    verb, totals = "Mean" if panel.is_rate else "Total", results.totals[names, span]
    summaries = {bottom.series[row]: f"{verb}: {described(results, total, span)}." for row, total in totals.iterrows()}
    numbers, entries = prediction.table.loc[:, "forecast":].to_numpy(), []
    for index, rows in pd.Series(prediction.owners).groupby(prediction.owners).indices.items():
        history = panel[index].target[-shown_history(len(rows)) :]
        past, future = ends[index] + np.arange(-len(history), 0), ends[index] + prediction.steps[rows]
        summary = summaries.get(index, "It is left out of the totals.")
        odd = ends[index] - panel.lengths[index] + results.model.state_.outlier_places(index)
        entries.append(Entry(panel.labels[index], summary, past, future, history, odd, numbers[rows]))
    entries.sort(key=lambda entry: -np.abs(entry.numbers[:, 0]).sum())
    fan = results.fan
    past = (bottom.starts.min() + np.arange(len(fan.history)))[fan.shown]
    summary = f"{verb}: {described(results, results.totals[(), span].iloc[0], span)}."
    history, odd = fan.history[fan.shown], past[fan.is_odd[fan.shown]]
    entries.append(Entry("All series together", summary, past, bottom.asked, history, odd, fan.forecast.to_numpy()))
    columns = np.arange(max(entry.future.max() for entry in entries) + 1)
    times = np.array(labels(panel.calendar.times(bottom.ordinals[0] + panel.calendar.step * columns)), dtype=object)
    times[: min(entry.past.min(initial=len(times)) for entry in entries)] = ""
    return Section(
        "Find a series", in_terminal=False, explorer=Explorer(times.tolist(), results.levels, panel.unit, entries)
    )


def why(results: Results) -> list[Section]:
    """Nothing, if there is only a trend."""
    parts, amounts, total = results.parts, results.amounts, results.totals[(), HORIZON].iloc[0]
    is_shown = parts.abs().max() > _NEGLIGIBLE_PART * parts.sum(axis=1).abs().max()
    added = parts.loc[:, is_shown].drop(columns="trend", errors="ignore")
    if not added.shape[1]:
        return []
    # The trend takes up the rounding, so that the table adds up as it is shown.
    step = step_of(results, total) or 1.0
    sums, forecast = step * (added.agg("mean" if results.panel.is_rate else "sum") / step).round(), total["forecast"]
    cells = [amounts(forecast - sums.sum(), step), *(amounts.difference(value, step) for value in sums)]
    shown = pd.DataFrame({
        "Part": ["Trend", *sums.index.str.capitalize(), "Forecast"],
        results.period_names(HORIZON)[0]: [*cells, amounts(forecast, step)],
    })  # fmt: skip
    notes = [_PART_NOTES[name] for name in added if name in _PART_NOTES]
    figure = parts_chart(results.fan.future_times, parts[["trend", *added]], amounts.unit)
    return [Section("Why this forecast", notes, [shown], [figure], in_terminal=False)]


def _series_table(results: Results, by: Names, table: pd.DataFrame) -> pd.DataFrame:
    names = [label_of(key) for key in table.iloc[:, : len(by)].itertuples(index=False)]
    return _totals_table(results, table, " / ".join(by), names)


def _totals_table(results: Results, table: pd.DataFrame, title: str, names: list[str]) -> pd.DataFrame:
    rows = [
        [*with_range(results, row), results.amounts(row["year_before"], step_of(results, row)), changed(results, row)]
        for _, row in table.iterrows()
    ]
    first = "".join(f"{level:g}% range" for level in results.levels[:1])
    shown = pd.DataFrame(rows, table.index, ["Forecast", first, "A year earlier", "Change"])
    shown = shown.loc[:, ~shown.isin(["", BLANK]).all()]
    shown.insert(0, title, names, allow_duplicates=True)
    return shown
