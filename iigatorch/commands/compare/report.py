"""The tables, figures and words of a comparison."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from iigatorch.commands.compare.methods import Method
from iigatorch.commands.glossary import HALVED, glossary, shown_metric, title_of
from iigatorch.commands.job import Outcome
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.core.errors import listing
from iigatorch.core.formats import counted, number, plus_minus
from iigatorch.evaluation.metrics import CLASS_METRICS, METRICS
from iigatorch.evaluation.significance import pairwise_tests
from iigatorch.networks.criteria import MSE
from iigatorch.reporting.exports import to_csv, to_latex, to_markdown
from iigatorch.reporting.figures import figure_files, single, to_png
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.training_charts import box_chart, curves_chart, draw_boxes, draw_search, draw_tuning
from iigatorch.search.stopping import may_stop
from iigatorch.training.fit import Fit

COMPARISON_FILES = (
    "comparison.csv", "comparison.md", "comparison.tex", "significance.csv", "runs.csv", "convergence.png",
    "boxplots.png",
)  # fmt: skip
_SIGNIFICANT = 0.05
_NOT_APPLICABLE = "–"
_SPOKEN = {
    "none": "no search",
    "random": "random search",
    "linear": "a linear model",
    "last value": "the last value",
    "logistic": "logistic regression",
    "commonest": "the commonest class",
}


class Measures(NamedTuple):
    tested: str
    """The metric on which methods are ranked and tested. Lower is better."""
    spoken: str
    tables: tuple[tuple[str, ...], ...]


_OF_AMOUNTS = Measures("rmse", "RMSE", (("mape", "rmse", "nse"), ("mae", "mse", "sse"), ("r2", "mbe", "rpd")))
_OF_CLASSES = Measures("log_loss", "log loss", (CLASS_METRICS,))


@dataclass(frozen=True)
class Comparison:
    runs: pd.DataFrame
    """One row for each method, split and run."""
    fits: dict[str, Fit]
    """Of the first split."""
    prepared: Prepared
    budget: int
    counts_scored: bool
    splits: int
    methods: list[Method]


def compare_outcome(job: RecipeJob, comparison: Comparison) -> Outcome:
    runs, data = comparison.runs, comparison.prepared.data
    reference = runs["method"].iloc[0]
    by_name = {method.name: method for method in comparison.methods}
    summary = summarise(runs)
    summary["finetune"] = [by_name[name].finetune_name if name in by_name else "none" for name in summary.index]
    measures = _OF_CLASSES if data.table.classes else _OF_AMOUNTS
    tests = {
        quantity: pairwise_tests(_comparable(runs, quantity), reference)
        for quantity in (measures.tested, "search_loss")
    }
    accuracy, effort, *others = _tables(summary, tests, measures, shown_metric)
    samples = {
        f"Test {measures.spoken}": _samples(runs, measures.tested),
        "Loss after the search": _samples(runs, "search_loss"),
    }
    methods = {name: fit.training_curves for name, fit in comparison.fits.items()}
    boxes, curves = box_chart(samples), curves_chart(methods)
    about_tests = (
        f"Mean ± deviation over {counted(job.runs, 'run')} on {counted(comparison.splits, 'split')}. "
        f"p is from a rank test of {measures.spoken} against {reference}, with Holm's correction."
    )
    budget = comparison.budget
    devices = sorted({device for fit in comparison.fits.values() for device in fit.devices.values()})
    spent = f"scored about {budget:,} candidates" if comparison.counts_scored else f"had {budget:,} loss evaluations"
    spent += " at most" * any(may_stop(method.optimizer) for method in comparison.methods)
    about_effort = (
        f"Each search {spent} per run, its first population included. A child that copies its parent is an evaluation, "
        "but is not scored. Here p tests the search loss. Epochs are those of the runs that reached the goal. "
        f"Seconds are for all runs together, on {' and '.join(devices)}."
    )
    findings = [
        Section("Accuracy on the test rows", [about_tests, glossary(measures.tables[0])], [accuracy]),
        Section("Training", [about_effort, *[HALVED] * (comparison.prepared.criterion == MSE)], [effort]),
    ]
    if comparison.prepared.criterion == MSE:
        scale = comparison.prepared.target_scaling.spread[0]
        seen = np.sqrt(summary["train_loss_mean"]) * scale
        errors = {name: (seen[name], summary["rmse_mean"][name], own.finetune) for name, own in by_name.items()}
        job.warn_of_overfitting(errors, summary["rmse_mean"]["linear"])
    if caveats := job.caveats(data):
        findings.append(Section("Keep in mind", caveats))
    if inclusion := comparison.prepared.inclusion:
        findings.append(inclusion.section())
    drivers = f"The networks and the regression used {listing(comparison.prepared.encoding.names, 30)}"
    drivers += " on the first split." if comparison.splits > 1 else "."
    further = glossary(name for names in measures.tables[1:] for name in names)
    findings.append(
        Section("Further errors, and the drivers", [f"{further} {drivers}".strip()], others, in_terminal=False)
    )
    report = Report(
        f"Comparison of methods for {data.table.targets[0]}, from {data.table.name}",
        _answer(summary, tests[measures.tested], by_name, measures),
        boxes,
        findings,
        [Section("Convergence", ["The median and the middle half of the runs."], figures=[curves], in_terminal=False)],
    )
    # Papers give shares as fractions.
    tables = _tables(summary, tests, measures, lambda _, mean, deviation: plus_minus(mean, deviation))
    files = {
        "comparison.csv": to_csv(summary.reset_index()),
        "comparison.md": "\n".join(map(to_markdown, tables)).encode(),
        "comparison.tex": "\n".join(map(to_latex, tables)).encode(),
        "significance.csv": to_csv(pd.concat(tests, names=["quantity"]).reset_index(level=0)),
        "runs.csv": to_csv(runs),
        "convergence.png": to_png(curves),
        "boxplots.png": to_png(boxes),
    }
    if job.figures is not False:
        boxplots = zip((f"test_{measures.tested}", "search_loss"), samples.items(), strict=True)
        figures = {name: single(draw_boxes, *panel) for name, panel in boxplots}
        files |= figure_files(
            figures | {"search": single(draw_search, methods, False), "finetune": single(draw_tuning, methods)}
        )
    metrics: dict[str, object] = {"runs": job.runs, "splits": comparison.splits, "evaluations": comparison.budget}
    metrics |= {"devices": {name: fit.devices for name, fit in comparison.fits.items()}}
    metrics |= {"budget": "scored" if comparison.counts_scored else "evaluations"}
    return Outcome(report, metrics | {"methods": summary.to_dict(orient="index")}, files)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.groupby("method", sort=False)
    summary = groups[
        [*(name for name in (*METRICS, *CLASS_METRICS) if name in runs), "search_loss", "train_loss", "epochs_to_goal"]
    ].agg(["mean", "std"])
    summary.columns = ["_".join(name) for name in summary.columns]
    return summary.assign(
        reached_goal=groups["epochs_to_goal"].count(),
        runs=groups.size(),
        evaluations=groups["evaluations"].mean(),
        scored=groups["scored"].mean(),
        seconds=groups["seconds"].mean(),
    )


def _samples(runs: pd.DataFrame, quantity: str) -> dict[str, np.ndarray]:
    groups = runs.groupby("method", sort=False)[quantity]
    return {name: values.to_numpy(float) for name, values in groups if values.notna().any()}


def _comparable(runs: pd.DataFrame, quantity: str) -> dict[str, np.ndarray]:
    """Relative to its split's median, so that a hard split does not decide the ranks."""
    typical = runs.groupby("split")[quantity].transform("median")
    return _samples(runs.assign(**{quantity: runs[quantity] / typical.where(typical > 0, 1)}), quantity)


def _tables(
    summary: pd.DataFrame, tests: dict[str, pd.DataFrame], measures: Measures, show: Callable[[str, float, float], str]
) -> list[pd.DataFrame]:
    def column(quantity: str) -> pd.Series:
        return summary.apply(lambda row: show(quantity, row[f"{quantity}_mean"], row[f"{quantity}_std"]), axis=1)

    def p_values(quantity: str) -> pd.Series:
        found = tests[quantity].set_index("second")["p_holm"].map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
        return found.reindex(summary.index).fillna(_NOT_APPLICABLE)

    accuracy, *others = ({title_of(name): column(name) for name in names} for names in measures.tables)
    accuracy["p"] = p_values(measures.tested)
    effort = {
        "Search loss": column("search_loss"),
        "p": p_values("search_loss"),
        "Scored": summary["scored"].map("{:,.0f}".format),
        "At goal": summary["reached_goal"].astype(str) + "/" + summary["runs"].astype(str),
        "Epochs": column("epochs_to_goal").where(summary["reached_goal"] > 0, _NOT_APPLICABLE),
        "Seconds": summary["seconds"].map("{:.2f}".format),
    }
    tables = [pd.DataFrame(accuracy), pd.DataFrame(effort)[summary["seconds"].notna()], *map(pd.DataFrame, others)]
    # A name such as ga+gd says it already, and a simple method has no fine-tuner.
    titles = {
        name: f"{name}+{tuner}"
        for name, tuner in summary["finetune"][summary["seconds"].notna()].items()
        if not name.endswith(f"+{tuner}")
    }
    return [table.rename(index=titles).rename_axis("Method").reset_index() for table in tables]


def _answer(summary: pd.DataFrame, tests: pd.DataFrame, methods: dict[str, Method], measures: Measures) -> str:
    """A network method is called by its search alone only if nothing else sets it apart from the first."""
    first = next(iter(methods.values()))
    unlike = [name for name, method in methods.items() if not method.differs_only_in_search(first)]

    def spoken(name: str) -> str:
        if name not in unlike:
            return _SPOKEN.get(name, name)
        return name if "+" in name else f"{name}+{methods[name].finetune_name}"

    means = summary[f"{measures.tested}_mean"]
    best = means.idxmin()
    clear = tests[tests["p_holm"] < _SIGNIFICANT]
    is_lower = clear["chance_first_is_lower"] > 0.5
    sides = {"better": clear["second"][is_lower], "worse": clear["second"][~is_lower]}
    verdicts = [f"{side} than {' or '.join(map(spoken, names))}" for side, names in sides.items() if len(names)]
    verdict = (
        f"is significantly {', and '.join(verdicts)}" if verdicts else "differs significantly from no other method"
    )
    answer = f"The lowest mean test {measures.spoken}, {number(means[best])}, comes from {spoken(best)}; "
    answer += f"{spoken(first.name)} {verdict}."
    if named := [spoken(name) for name in unlike if name in (best, *clear["second"])]:
        answer += f" The fine-tuning differs too for {listing(named)}, so the search may not be the cause."
    return answer
