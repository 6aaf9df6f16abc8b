"""The report and the files of `iigatorch train`, for a target of amounts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.dataset import Dataset
from iigatorch.commands.job import Outcome
from iigatorch.commands.predictions import prediction_table
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.train.drivers import Drivers
from iigatorch.commands.train.held_out import HeldOut
from iigatorch.commands.train.sections import accuracy_section, held_out_rows, training_figures, training_section
from iigatorch.commands.train.trainers import TrainingResult
from iigatorch.core.formats import number, percent
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files, single
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.training_charts import (
    draw_errors,
    draw_inclusion,
    draw_samples,
    draw_scatter,
    fit_chart,
)
from iigatorch.series.time.values import axis_values
from iigatorch.tabular.export import Exportable
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.responses import Explanation
from iigatorch.tabular.table_models import TableModel

Parts = dict[str, tuple[np.ndarray, np.ndarray]]
"""Actual and predicted values, by the part of the rows."""
_SHOWN_METRICS = (("mape", "rmse", "nse", "mae"), ("r2", "mbe", "rpd"))


def regression_outcome(
    job: RecipeJob, prepared: Prepared, trained: TrainingResult, held_out: HeldOut, metrics: dict[str, Any]
) -> Outcome:
    data, model = prepared.data, trained.model
    inputs = trained.rows.encoding.matrix(data.frame[data.training])
    part = "test" if held_out.rows.any() else "train"
    errors = np.array([own[part]["rmse"] for own in metrics.get("targets", {"": metrics}).values()])
    drivers = Drivers(Explanation(trained.rows, inputs), np.square(errors) / data.actual[data.training].var(axis=0))
    explaining = [drivers.figures(place) if job.figures is not False else {} for place in range(len(errors))]
    sections = [drivers.section(place, own) for place, own in enumerate(explaining)]
    report = _report(job, prepared, trained, held_out, metrics, sections)

    if isinstance(model, TableModel):
        model = replace(model, observed=Observed.of(inputs, data.actual[data.training], errors))
    columns = {"actual": data.actual} | trained.rows.prediction_columns(data.frame)
    if held_out.folds:
        columns["cross_validated"] = np.where(held_out.rows[:, None], held_out.runs.mean(axis=0), np.nan)
    table = prediction_table(data.frame[data.table.labels], data.table.targets, columns, data.split_names)
    files = {"model.safetensors": model.to_bytes(), "predictions.csv": to_csv(table)}
    files["importance.csv"] = to_csv(drivers.importance)
    if isinstance(model, Exportable):
        files["formula.txt"] = model.to_formula(trained.typical_run).encode()
        files["network.m"] = model.to_matlab("network", trained.typical_run).encode()
    if job.figures is not False:
        files |= figure_files(_figures(data, trained, held_out, metrics, explaining))
    return Outcome(report, metrics, files)


def _report(
    job: RecipeJob,
    prepared: Prepared,
    trained: TrainingResult,
    held_out: HeldOut,
    metrics: dict[str, Any],
    drivers: Sequence[Section],
) -> Report:
    data, predicted = prepared.data, trained.runs
    target = data.table.targets[0]
    times = axis_values(data.times) if data.is_one_series else None
    by_target = metrics.get("targets", {target: metrics})
    findings = [
        accuracy_section(found, _SHOWN_METRICS, held_out.folds, name * (len(by_target) > 1))
        for name, found in by_target.items()
        if held_out.rows.any()
    ]
    for name, found in by_target.items():
        errors = (found["train"]["rmse"], found["test"]["rmse"], job.finetune)
        job.warn_of_overfitting({f"the model of {name}": errors}, found["linear"]["rmse"])
    if caveats := job.caveats(data):
        findings.append(Section("Keep in mind", caveats))
    if (future := data.split_names == "future").any():
        places = data.frame.index if data.times is None else data.times.astype(str)
        values = map(number, predicted[:, future, 0].mean(axis=0))
        findings.append(
            Section(
                "Rows without a target",
                tables=[pd.DataFrame(zip(places[future], values, strict=True), columns=["Row", "Predicted"])],
            )
        )
    if trained.inclusion:
        findings.append(trained.inclusion.section())
    findings += drivers
    return Report(
        f"Model of {target}, from {data.table.name}",
        _answer(target, metrics),
        fit_chart(
            target,
            data.actual[:, 0],
            predicted[..., 0],
            data.test,
            times,
            _with_r2(_parts(data, trained, held_out, 0), metrics, target),
        ),
        findings,
        [training_section(job, trained, metrics)],
    )


def _figures(
    data: Dataset,
    trained: TrainingResult,
    held_out: HeldOut,
    metrics: dict[str, Any],
    explaining: Sequence[dict[str, Any]],
) -> dict[str, Any]:
    """Each on its own, for a paper. Those of a later target end in its place among the targets: scatter_2."""
    figures = training_figures(trained)
    if trained.inclusion:
        figures["inclusion"] = single(draw_inclusion, trained.inclusion.shown.iloc[-1].to_dict())
    for place, target in enumerate(data.table.targets):
        parts = _parts(data, trained, held_out, place)
        errors = {name: predicted - actual for name, (actual, predicted) in parts.items()}
        own = {f"samples_{name}": single(draw_samples, target, name, *part) for name, part in parts.items()}
        own["scatter"] = single(draw_scatter, target, _with_r2(parts, metrics, target))
        own["error_histogram"] = single(draw_errors, target, errors)
        figures |= {name + f"_{place + 1}" * bool(place): figure for name, figure in (own | explaining[place]).items()}
    return figures


def _parts(data: Dataset, trained: TrainingResult, held_out: HeldOut, target: int) -> Parts:
    parts = (("train", data.training, trained.runs), ("test", held_out.rows, held_out.runs))
    return {
        name: (data.actual[rows, target], runs[:, rows, target].mean(axis=0))
        for name, rows, runs in parts
        if rows.any()
    }


def _with_r2(parts: Parts, metrics: dict[str, Any], target: str) -> Parts:
    found = metrics.get("targets", {target: metrics})[target]
    words = {"train": "training", "test": "cross-validated" if metrics["folds"] else "test"}
    return {f"{words[name]}, R² = {number(found[name]['r2'], 3)}": part for name, part in parts.items()}


def _answer(target: str, metrics: dict[str, Any]) -> str:
    if not metrics["rows"]["test"]:
        return f"The network was trained on every row of {target}, so its accuracy on new rows is not known."
    metric, show = ("mae", number) if np.isnan(metrics["test"]["mape"]) else ("mape", percent)
    ours, linear = metrics["test"][metric], metrics["linear"][metric]
    sentences = [f"On {held_out_rows(metrics)}, the network misses {target} by {show(ours)} on average."]
    if "last_value" in metrics and (last := metrics["last_value"][metric]) <= ours:
        sentences.append(f"Repeating the last value does better, at {show(last)}, so the network adds nothing.")
    verdict = "A linear model does better, at" if linear < ours else "A linear model misses by"
    return " ".join([*sentences, f"{verdict} {show(linear)}."])
