"""The report, the metrics and the files of a forecast."""

from functools import partial

import numpy as np
import pandas as pd

from iigatorch.commands.effects import clear_drivers, effects_section, many_effects_section
from iigatorch.commands.forecast import sections
from iigatorch.commands.forecast.accuracy import Accuracy
from iigatorch.commands.forecast.exceptions import Exceptions
from iigatorch.commands.forecast.headline import changed, headline
from iigatorch.commands.forecast.lifts import lifts_section
from iigatorch.commands.forecast.plan_sections import edits_sections, stock_sections
from iigatorch.commands.forecast.previous import WORKBOOK
from iigatorch.commands.forecast.results import HORIZON, Results
from iigatorch.commands.forecast.tracking import Tracking
from iigatorch.commands.forecast.workbook import cut_sheets, with_dates, workbook
from iigatorch.commands.job import Outcome
from iigatorch.core.errors import Doubt, quoted
from iigatorch.core.formats import counted
from iigatorch.evaluation.effects import alike_drivers
from iigatorch.forecasting.findings import ended_items
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.forecasting.predict.lifts import lifts_table
from iigatorch.forecasting.totals.tables import outlier_excess
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.forecast_charts import fan_chart, loss_chart
from iigatorch.reporting.report import Report, Section

_VISIBLE_CHANGE = 0.005
_MOST_ENDED = 2000
_TABLES = (
    "forecast",
    "totals",
    "explanation",
    "backtest",
    "models",
    "effects",
    "lifts",
    "outliers",
    "shifts",
    "future_drivers",
)
FORECAST_FILES = (*(f"{name}.csv" for name in _TABLES), WORKBOOK)


def forecast_outcome(results: Results, source: str, tracking: Tracking | None = None) -> Outcome:
    model, panel, prediction, state = results.model, results.panel, results.prediction, results.model.state_
    assert results.trials is not None
    accuracy, effects, lifts = accuracy_of(results), results.trials.table(), lifts_table(state, results.trials.effects)
    exceptions, stock = Exceptions(results, accuracy, tracking), results.stock and results.stock.table(results.edits)
    findings = tracking.sections() if tracking else []
    findings += [*stock_sections(results, stock), *edits_sections(results), *exceptions.sections()]
    findings += [sections.largest_changes(results), sections.search(results)] if panel.series_names else []
    findings += [*sections.calendar_totals(results), sections.by_period(results), *sections.by_level(results)]
    findings += [*sections.why(results), *accuracy.sections(), *_drivers(results, effects, lifts)]
    if panel.series_names and len(ended := ended_items(state, tracking.previous.ended if tracking else ())):
        findings.append(
            Section(
                "Probably ended", ["shifts.csv has the chances."], [ended], in_terminal=False, most_rows=_MOST_ENDED
            )
        )
    if model.failures:
        left_out = pd.DataFrame(model.failures.items(), columns=["Series", "Reason"])
        findings.append(Section("Series left out", tables=[left_out]))
    search = state.optimizer if isinstance(state.optimizer, str) else type(state.optimizer).__name__
    about = state.model.describe(panel, state.settings, search)
    steps = {"search": "generation", "finetune": "epoch"}
    curves = {steps.get(stage, stage): curve for stage, curve in median_curves(model).items()}
    figures = [loss_chart(curves)] if curves else []
    details = [sections.every_series(results)] if panel.series_names else []
    training = [about.sentence, f"It ran on {model.device}."]
    models = model.models(accuracy.drivers_known)
    details.append(_models_section(models))
    details.append(Section("Training", training, figures=figures, in_terminal=False, is_folded=True))
    title, doubts = f"Forecast of {panel.target_name}, from {source}", doubts_of(results)
    doubts += cut_sheets(
        Forecasts=(prediction.table, "forecast.csv"),
        Totals=(results.all_totals, "totals.csv"),
        Backtest=(accuracy.backtest, "backtest.csv"),
    )
    report = Report(title, headline(results), fan_chart([results.fan]), findings, details, doubts, fits_a_screen=True)
    metrics = {
        "total": results.totals[(), HORIZON].iloc[0].to_dict(),
        "topology": list(about.topology),
        "runs": about.members,
        "series": len(panel),
        "period": panel.calendar.name,
        "season_length": state.model.season_length,
        "drivers": panel.encoding.names,
        "drivers_forecast": prediction.assumed,
        "backtest": accuracy.summary.to_dict(orient="index"),
        "backtest_bias": accuracy.bias,
        "failures": model.failures,
        "device": str(model.device),
    } | ({"tracking": tracking.scores} if tracking else {})
    parts = results.parts.assign(forecast=results.fan.forecast["forecast"].to_numpy())
    parts.insert(0, "period", results.times(results.bottom.asked))
    tables = (
        results.table,
        results.all_totals,
        parts,
        accuracy.backtest,
        models,
        effects,
        lifts,
        model.outliers(),
        model.shifts(),
        prediction.drivers,
    )
    files = {f"{name}.csv": to_csv(table) for name, table in zip(_TABLES, tables, strict=True)}
    files |= {"tracking.csv": to_csv(tracking.table)} if tracking else {}
    edits = results.plan.table() if results.plan else None
    further = {
        "Exceptions": exceptions.table,
        "Stock": stock,
        "Edits": edits if edits is not None and len(edits) else None,
    }
    lists = {name: table for name, table in further.items() if table is not None}
    files |= {f"{name.lower()}.csv": to_csv(table) for name, table in lists.items()}
    book = partial(workbook, results, with_dates(results), results.all_totals, accuracy.backtest, lists)
    return Outcome(report, metrics, files, {WORKBOOK: book})


def accuracy_of(results: Results) -> Accuracy:
    return Accuracy(results, 2 * len(results.prediction.assumed) <= len(results.panel.encoding.drivers))


def doubts_of(results: Results) -> list[str]:
    """Those that no warning has given."""
    panel, bottom, doubts = results.panel, results.bottom, accuracy_of(results).doubts()
    if panel.failures:
        doubts.append(f"The total lacks {counted(len(panel.failures), 'series')}: {quoted(panel.failures, 5)}.")
    (earlier,) = results.spans[results.compared_span].earlier
    # An item that borrows has zeros before its launch. One that takes another's place changes nothing.
    borrows = np.isin(bottom.series, list(panel.items.loan_of.keys() - set(panel.items.handovers[:, 1].tolist())))
    if (
        len(earlier)
        and (is_new := (bottom.starts > earlier[0]) | (borrows & (bottom.actual[:, earlier[0]] == 0))).any()
    ):
        names = quoted((panel.labels[index] for index in bottom.series[is_new]), 5)
        share = np.abs(results.end.forecasts[is_new]).sum() / (np.abs(results.end.forecasts).sum() or 1)
        doubts.append(
            Doubt(f"The change is not like for like, because the year before lacks all or some of {names}.", share)
        )
    columns, excess = outlier_excess(results.model.state_, bottom)
    total = results.totals[(), results.compared_span].iloc[0]
    if len(earlier) and (odd := excess[np.isin(columns, earlier)].sum()):
        before = total["year_before"] - odd / (len(earlier) * len(bottom.series) if panel.is_rate else 1)
        usual = pd.Series({"forecast": total["forecast"], "year_before": before})
        usual["change"] = (total["forecast"] - before) / abs(before) if before else np.nan
        if (sway := abs(usual["change"] - total["change"])) > _VISIBLE_CHANGE:
            text = f"The year before has odd periods. Without them, the change is {changed(results, usual)}."
            doubts.append(Doubt(text, sway))
    return doubts


def _drivers(results: Results, effects: pd.DataFrame, lifts: pd.DataFrame) -> list[Section]:
    """A promotion is not held for long, so its lifts take the place of its lasting effect."""
    panel, encoding = results.panel, results.panel.encoding
    clear = clear_drivers(effects) if len(effects) else []
    found = lifts_section(panel, lifts, clear)
    promoted = [name for name in lifts["name"][lifts["kind"] == "promotion"].unique() if name in clear]
    if not len(effects := effects[~effects["driver"].isin(promoted)]):
        return found
    if panel.series_names:
        return [many_effects_section(results.amounts, panel.target_name, effects), *found]
    alike = alike_drivers(panel[0].drivers[:, : len(encoding.owners)], np.array(encoding.names)[encoding.owners])
    return [effects_section(results.amounts, panel.target_name, effects, alike), *found]


def median_curves(model: Forecaster) -> dict[str, np.ndarray]:
    return {stage: np.median(curves, axis=0) for stage, curves in model.state_.fits.curves.items()}


def _models_section(models: pd.DataFrame) -> Section:
    shown = pd.DataFrame({
        "Model": models["model"],
        "Weight": models["weight"].map("{:.0%}".format),
        "MASE": [f"{mase:.3f}" if np.isfinite(mase) else "" for mase in models["mase"]],
    })  # fmt: skip
    text = (
        "The forecast combines these models, with weights that they earned in the backtests. "
        "MASE is each one's own error there, and lower is better."
    )
    return Section("Models", [text], [shown], in_terminal=False, is_folded=True)
