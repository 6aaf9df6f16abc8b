"""What `iigatorch train` says about any model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.glossary import glossary, shown_metric, title_of
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.train.trainers import TrainingResult
from iigatorch.core.errors import listing
from iigatorch.core.formats import counted
from iigatorch.reporting.figures import single
from iigatorch.reporting.report import Section
from iigatorch.reporting.training_charts import curves_chart, draw_search, draw_tuning

SIMPLE_METHODS = {
    "linear": "linear model",
    "last_value": "last value",
    "logistic": "logistic regression",
    "commonest": "commonest class",
}
_KERNELS = {"fused": "fused", "torch": "plain torch", "compiled": "torch.compile"}


def held_out_rows(metrics: dict[str, Any]) -> str:
    return counted(metrics["rows"]["test"], "cross-validated row" if metrics["folds"] else "test row")


def accuracy_section(
    found: Mapping[str, Any], shown: Sequence[Sequence[str]], folds: int | None, of: str = ""
) -> Section:
    """One table for each list of metrics."""
    spread, tables = found["test_spread"], []
    for names in shown:
        rows = [
            ["network, mean of runs", *(shown_metric(name, found["test"][name]) for name in names)],
            ["a single run", *(shown_metric(name, spread[name]["mean"], spread[name]["std"]) for name in names)],
        ]
        if all(np.isnan(spread[name]["std"]) for name in names):
            rows = [["network", *rows[0][1:]]]
        rows += [
            [title, *(shown_metric(name, found[key][name]) for name in names)]
            for key, title in SIMPLE_METHODS.items()
            if key in found
        ]
        tables.append(pd.DataFrame(rows, columns=["", *map(title_of, names)]))
    title = "Accuracy by cross-validation" if folds else "Accuracy on the test rows"
    notes = [f"The model was trained on every row. These errors are from {folds} others, which each left out some."]
    meanings = glossary(name for names in shown for name in names)
    return Section(title + f": {of}" * bool(of), [*notes * bool(folds), meanings], tables)


def training_section(job: RecipeJob, trained: TrainingResult, metrics: dict[str, Any]) -> Section:
    curves = curves_chart(trained.curves, by_fitness=True)
    return Section("Training", _training_notes(job, metrics), figures=[curves], is_folded=True)


def training_figures(trained: TrainingResult) -> dict[str, Any]:
    return {"search": single(draw_search, trained.curves, True), "finetune": single(draw_tuning, trained.curves)}


def _training_notes(job: RecipeJob, metrics: dict[str, Any]) -> list[str]:
    gamma = metrics.get("gamma", {}).get("mean", np.nan)
    shapes = listing("-".join(map(str, shape)) for shape in metrics.get("topologies", [metrics["topology"]]))
    notes = [
        f"{counted(metrics['runs'], 'run')} of {shapes} networks on "
        f"{counted(metrics['rows']['train'], 'row')}, from {listing(metrics['drivers'], 10)}.",
        f"{type(job.optimizer).__name__}: {counted(metrics['evaluations'], 'evaluation')} per run, "
        f"{metrics['scored']:,.0f} of them scored, by the "
        f"{_KERNELS[metrics['kernel']]} kernel on {metrics['devices']['search']}.",
    ]
    if set(metrics["search_stop_reasons"]) != {"budget"}:
        notes[-1] += f" Stopped by: {_counted(metrics['search_stop_reasons'])}."
    if job.finetune.epoch_limit:
        effective = "" if np.isnan(gamma) else f", γ = {gamma:.1f}"
        notes.append(
            f"{type(job.finetune).__name__}: "
            f"{metrics['epochs']['mean']:.0f} epochs on average{effective}, on {metrics['device']}. "
            f"Stopped by: {_counted(metrics['stop_reasons'])}."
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


def _counted(reasons: dict[str, int]) -> str:
    return listing(f"{reason} ({count})" for reason, count in reasons.items())
