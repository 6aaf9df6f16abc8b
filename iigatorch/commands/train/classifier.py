"""The report and the files of `iigatorch train`, for a target of classes."""

from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.dataset import Dataset
from iigatorch.commands.job import Outcome
from iigatorch.commands.predictions import prediction_table
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.train.held_out import HeldOut
from iigatorch.commands.train.sections import accuracy_section, held_out_rows, training_figures, training_section
from iigatorch.commands.train.trainers import TrainingResult
from iigatorch.core.formats import percent
from iigatorch.evaluation.metrics import CLASS_METRICS, confusion
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files, single
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.training_charts import draw_confusion
from iigatorch.tabular.responses import Explanation

_MOST_CLASSES_ON_SCREEN, _MOST_DRIVERS_SHOWN = 6, 12


def classifier_outcome(
    job: RecipeJob, prepared: Prepared, trained: TrainingResult, held_out: HeldOut, metrics: dict[str, Any]
) -> Outcome:
    data = prepared.data
    target, classes = data.table.targets[0], list(data.table.classes or ())
    names = list(map(str, classes))
    is_tested = bool(held_out.rows.any())
    rows, runs = (held_out.rows, held_out.runs) if is_tested else (data.training, trained.runs)
    counts = confusion(data.actual[rows], runs[:, rows].mean(axis=0))
    matrix = pd.DataFrame(counts, pd.Index(names, name="actual"), names).reset_index(allow_duplicates=True)
    title = f"Classes of the {held_out_rows(metrics) if is_tested else 'training rows'}"
    chart = single(draw_confusion, title, names, counts)
    importance = _importance(data, trained)

    findings = [accuracy_section(metrics, [CLASS_METRICS], held_out.folds)] if is_tested else []
    about = "A row is an actual class, and a column a predicted one."
    findings.append(Section(title, [about], [matrix], in_terminal=len(names) <= _MOST_CLASSES_ON_SCREEN))
    if caveats := job.caveats(data):
        findings.append(Section("Keep in mind", caveats))
    shown = importance[:_MOST_DRIVERS_SHOWN]
    about = "A share is the part of the probabilities' variance that goes with the driver. It proves no cause."
    findings.append(
        Section("Drivers", [about], [pd.DataFrame({"Driver": shown["driver"], "Share": shown["share"].map(percent)})])
    )
    details = [training_section(job, trained, metrics)]
    report = Report(
        f"Classifier of {target}, from {data.table.name}", _answer(target, metrics), chart, findings, details
    )

    columns = {"actual": data.frame[[target]].to_numpy(object)} | trained.rows.prediction_columns(data.frame)
    if held_out.folds:
        likeliest = np.array(classes, dtype=object)[held_out.runs.mean(axis=0).argmax(axis=1)]
        columns["cross_validated"] = np.where(held_out.rows, likeliest, np.nan)[:, None]
    files = {
        "model.safetensors": trained.model.to_bytes(),
        "predictions.csv": to_csv(prediction_table(data.frame[data.table.labels], [target], columns, data.split_names)),
        "confusion.csv": to_csv(matrix),
        "importance.csv": to_csv(importance),
    }
    if job.figures is not False:
        files |= figure_files(training_figures(trained) | {"confusion": chart})
    return Outcome(report, metrics | {"classes": classes, "confusion": counts.tolist()}, files)


def _importance(data: Dataset, trained: TrainingResult) -> pd.DataFrame:
    """The mean over the classes, each weighted by how much its probability varies."""
    encoding = trained.rows.encoding
    shares = Explanation(trained.rows, encoding.matrix(data.frame[data.training])).shares
    variance = trained.runs[:, data.training].mean(axis=0).var(axis=0)
    weight = variance / variance.sum().clip(min=1e-300)
    table = pd.DataFrame(
        {"driver": encoding.names, "share": shares.value @ weight, "share_std": shares.spread @ weight}
    )
    return table.sort_values("share", ascending=False, kind="stable")


def _answer(target: str, metrics: dict[str, Any]) -> str:
    if not metrics["rows"]["test"]:
        return f"The network was trained on every row of {target}, so its accuracy on new rows is not known."
    ours, logistic, commonest = (metrics[name]["accuracy"] for name in ("test", "logistic", "commonest"))
    verdict = "does better, at" if logistic > ours else "gets"
    return (
        f"On {held_out_rows(metrics)}, the network gets {percent(ours)} of {target} right. Logistic regression "
        f"{verdict} {percent(logistic)}, and always naming the commonest class gets {percent(commonest)}."
    )
