"""Several plans for one forecaster, side by side."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.headline import changed, step_of, with_range
from iigatorch.commands.forecast.previous import WORKBOOK
from iigatorch.commands.forecast.report import accuracy_of, doubts_of
from iigatorch.commands.forecast.results import EACH, HORIZON, Results
from iigatorch.commands.forecast.workbook import cut_sheets, with_dates, workbook
from iigatorch.commands.job import Outcome
from iigatorch.core.errors import Doubt, InputError
from iigatorch.core.formats import BLANK
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.forecast_charts import scenario_chart
from iigatorch.reporting.report import Report, Section


def scenarios_outcome(paths: Sequence[str], forecast: Callable[[str], Results]) -> Outcome:
    """The first is the one that the others are compared with."""
    scenarios = {name: _named(name, partial(forecast, path)) for name, path in zip(_names(paths), paths, strict=True)}
    (base_name, base), *others = scenarios.items()
    for name, other in others:
        pairs = ((base.prediction.owners, other.prediction.owners), (base.prediction.steps, other.prediction.steps))
        if not all(np.array_equal(*pair) for pair in pairs):
            raise InputError(
                f'The scenarios "{base_name}" and "{name}" cover different periods or series. Give them the same '
                "rows, or set horizon to forecast them all equally far."
            )
    accuracy, totals = accuracy_of(base), {name: own.totals[(), HORIZON].iloc[0] for name, own in scenarios.items()}

    def stacked(table_of: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        tables = {
            name: table_of(own).rename(columns={"scenario": "scenario (input)"}) for name, own in scenarios.items()
        }
        return pd.concat(tables, names=["scenario", None]).reset_index(level=0)

    wide = _side_by_side({name: own.prediction.table["forecast"] for name, own in scenarios.items()})
    all_totals = stacked(lambda own: own.all_totals)
    tables = {
        "scenarios": base.panel.labelled(wide, base.prediction.owners, base.prediction.steps),
        "predictions": stacked(lambda own: own.table),
        "totals": all_totals,
    }
    cut = cut_sheets(Forecasts=(tables["predictions"], "predictions.csv"), Totals=(all_totals, "totals.csv"))
    report = Report(
        f"Scenarios for {base.panel.target_name}",
        _answer(base, totals),
        scenario_chart({name: own.fan for name, own in scenarios.items()}),
        [_totals(base, totals), _by_period(scenarios), *accuracy.sections()],
        doubts=doubts_of(base) + cut,
    )

    def book(final: Report) -> bytes:
        which = f'The chart, the tables on the sheet Summary and the sheet Plan show only "{base_name}".'
        final = replace(final, doubts=[which, *final.doubts])
        return workbook(base, stacked(with_dates), all_totals, accuracy.backtest, {}, final)

    metrics = {"scenarios": {name: total.to_dict() for name, total in totals.items()}}
    return Outcome(report, metrics, {f"{name}.csv": to_csv(table) for name, table in tables.items()}, {WORKBOOK: book})


def _names(paths: Sequence[str]) -> list[str]:
    """As short as tells them apart."""
    for names in ([Path(path).stem for path in paths], [Path(path).name for path in paths], list(paths)):
        if len(set(names)) == len(paths):
            return names
    raise InputError("scenarios names the same file twice.")


def _named(name: str, forecast: Callable[[], Results]) -> Results:
    """With the scenario's name before each of its warnings and errors."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = forecast()
    except InputError as error:
        raise InputError(f'Scenario "{name}": {error}') from None
    for warning in caught:
        sway = getattr(getattr(warning.message, "args", [""])[0], "sway", 1.0)
        warnings.warn(Doubt(f'Scenario "{name}": {warning.message}', sway), warning.category, stacklevel=1)
    return results


def _side_by_side(forecasts: dict[str, pd.Series]) -> pd.DataFrame:
    (base_name, base), *others = forecasts.items()
    return pd.DataFrame(forecasts | {f"{name} minus {base_name}": own - base for name, own in others})


def _difference(results: Results, total: pd.Series, base: pd.Series) -> str:
    gap = total["forecast"] - base["forecast"]
    share = f" ({gap / abs(base['forecast']):+,.1%})" if base["forecast"] and results.panel.unit != "%" else ""
    return results.amounts.difference(gap, step_of(results, base)) + share


def _answer(results: Results, totals: dict[str, pd.Series]) -> str:
    (name, base), *others = totals.items()
    value, bounds = with_range(results, base)
    verb, ranges = (
        "average" if results.panel.is_rate else "total",
        f" ({results.levels[0]:g}% range: {bounds})" if bounds else "",
    )
    gaps = ", ".join(f'"{other}" gives {_difference(results, total, base)}' for other, total in others)
    return (
        f'Under "{name}", {results.panel.target_name} is forecast to {verb} {value}{ranges} for '
        f"{results.period_names(HORIZON)[0]}. Against that, {gaps}."
    )


def _totals(results: Results, totals: dict[str, pd.Series]) -> Section:
    base_name, base = next(iter(totals.items()))
    rows = [
        [
            name,
            *with_range(results, total),
            BLANK if total is base else _difference(results, total, base),
            changed(results, total),
        ]
        for name, total in totals.items()
    ]
    first = "".join(f"{level:g}% range" for level in results.levels[:1])
    shown = pd.DataFrame(rows, columns=["Scenario", "Forecast", first, f"Against {base_name}", "On a year earlier"])
    note = "The scenarios share most of their uncertainty, so a difference can be real though their ranges overlap."
    return Section("Scenarios", [note], [shown.loc[:, ~shown.isin(["", BLANK]).all()]])


def _by_period(scenarios: dict[str, Results]) -> Section:
    base = next(iter(scenarios.values()))
    wide = _side_by_side({name: own.totals[(), EACH]["forecast"] for name, own in scenarios.items()})
    amounts, step = base.amounts, step_of(base, base.fan.forecast.abs().median())
    shown = pd.DataFrame({
        name: [amounts(value, step) if name in scenarios else amounts.difference(value, step) for value in values]
        for name, values in wide.items()
    })  # fmt: skip
    shown.insert(0, base.panel.time.title, base.period_names(EACH), allow_duplicates=True)
    return Section("By period", ["scenarios.csv has every series."] if base.panel.series_names else [], [shown])
