"""What `iigatorch train` says about its result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.dataset import Dataset
from iigatorch.commands.glossary import glossary, title_of
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.train.held_out import HeldOut
from iigatorch.commands.train.trainers import TrainingResult
from iigatorch.core.errors import listing
from iigatorch.core.formats import counted, number, percent, plus_minus
from iigatorch.reporting.figures import single
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.training_charts import (
    curves_chart,
    draw_errors,
    draw_inclusion,
    draw_samples,
    draw_scatter,
    draw_search,
    draw_tuning,
    fit_chart,
)
from iigatorch.series.time.values import axis_values

Parts = dict[str, tuple[np.ndarray, np.ndarray]]
"""Actual and predicted values, by the part of the rows."""
_SHOWN_METRICS = (("mape", "rmse", "nse", "mae"), ("r2", "mbe", "rpd"))
_KERNELS = {"fused": "fused", "torch": "plain torch", "compiled": "torch.compile"}


def train_report(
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
        _accuracy(name, found, len(by_target) > 1, held_out.folds)
        for name, found in by_target.items()
        if held_out.rows.any()
    ]
    for name, found in by_target.items():
        errors = (found["train"]["rmse"], found["test"]["rmse"])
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
        [
            Section(
                "Training",
                _training_notes(job, metrics),
                figures=[curves_chart(trained.curves, by_fitness=True)],
                is_folded=True,
            )
        ],
    )


def train_figures(
    data: Dataset,
    trained: TrainingResult,
    held_out: HeldOut,
    metrics: dict[str, Any],
    explaining: Sequence[dict[str, Any]],
) -> dict[str, Any]:
    """Each on its own, for a paper. Those of a later target end in its place among the targets: scatter_2."""
    figures = {"search": single(draw_search, trained.curves, True), "finetune": single(draw_tuning, trained.curves)}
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
    rows = counted(metrics["rows"]["test"], "cross-validated row" if metrics["folds"] else "test row")
    metric, show = ("mae", number) if np.isnan(metrics["test"]["mape"]) else ("mape", percent)
    ours, linear = metrics["test"][metric], metrics["linear"][metric]
    verdict = "A linear model does better, at" if linear < ours else "A linear model misses by"
    return f"On {rows}, the network misses {target} by {show(ours)} on average. {verdict} {show(linear)}."


def _accuracy(target: str, found: dict[str, Any], is_one_of_several: bool, folds: int | None) -> Section:
    spread, tables = found["test_spread"], []
    for names in _SHOWN_METRICS:
        rows = [
            ["network, mean of runs", *(number(found["test"][name]) for name in names)],
            ["a single run", *(plus_minus(spread[name]["mean"], spread[name]["std"]) for name in names)],
            ["linear model", *(number(found["linear"][name]) for name in names)],
        ]
        if np.isnan(spread["rmse"]["std"]):
            rows[:2] = [["network", *rows[0][1:]]]
        tables.append(pd.DataFrame(rows, columns=["", *map(title_of, names)]))
    title = (
        "Accuracy by cross-validation" if folds else "Accuracy on the test rows"
    ) + f": {target}" * is_one_of_several
    notes = [f"The model was trained on every row. These errors are from {folds} others, which each left out some."]
    return Section(title, [*notes * bool(folds), glossary(name for names in _SHOWN_METRICS for name in names)], tables)


def _training_notes(job: RecipeJob, metrics: dict[str, Any]) -> list[str]:
    stops = listing(f"{reason} ({count})" for reason, count in metrics["stop_reasons"].items())
    gamma = metrics.get("gamma", {}).get("mean", np.nan)
    shapes = listing("-".join(map(str, shape)) for shape in metrics.get("topologies", [metrics["topology"]]))
    notes = [
        f"{counted(metrics['runs'], 'run')} of {shapes} networks on "
        f"{counted(metrics['rows']['train'], 'row')}, from {listing(metrics['drivers'], 10)}.",
        f"{type(job.optimizer).__name__}: {counted(metrics['evaluations'], 'evaluation')} per run, "
        f"{metrics['scored']:,.0f} of them scored, by the "
        f"{_KERNELS[metrics['kernel']]} kernel on {metrics['devices']['search']}.",
    ]
    if job.finetune.epoch_limit:
        effective = "" if np.isnan(gamma) else f", γ = {gamma:.1f}"
        notes.append(
            f"{type(job.finetune).__name__}: "
            f"{metrics['epochs']['mean']:.0f} epochs on average{effective}, on {metrics['device']}. "
            f"Stopped by: {stops}."
        )
    if dropped := [name for name in metrics["grey_degrees"] if name not in metrics["drivers"]]:
        notes.insert(1, f"Grey relational analysis left out {listing(dropped)}.")
    if metrics["hidden_scores"]:
        notes.append(f"The hidden size was chosen on held-out rows from {listing(metrics['hidden_scores'], 20)}.")
    if "hidden_units" in metrics:
        notes.append(f"Pruning left {metrics['hidden_units']['mean']:.1f} hidden units on average.")
    if job.restarts:
        notes.append(f"A run took {metrics['attempts']['mean']:.1f} attempts on average.")
    return notes
