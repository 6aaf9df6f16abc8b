"""What `iigatorch tune` adds to the winner's result."""

from dataclasses import replace
from typing import Any

from iigatorch.commands.glossary import glossary
from iigatorch.commands.job import Outcome
from iigatorch.commands.tune.scoring import Scoring
from iigatorch.core.errors import listing
from iigatorch.core.formats import counted, number
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files
from iigatorch.reporting.report import Section
from iigatorch.reporting.training_charts import trials_chart
from iigatorch.search.space import Range, Space
from iigatorch.tuning import TuneResult

_SHOWN_TRIALS = 5
# Of a range's genes.
_EDGE = 0.02


def with_trials(outcome: Outcome, found: TuneResult, space: Space, scoring: Scoring, has_figures: bool) -> Outcome:
    trials = found.trials
    values = {key: trials.iloc[:, 1 + place].to_numpy() for place, key in enumerate(space.ranges)}
    logarithmic = [key for key, own in space.ranges.items() if own.is_logarithmic]
    chart = trials_chart(scoring.measure.partition(",")[0], trials["loss"].to_numpy(), values, logarithmic)
    shown = trials.nsmallest(_SHOWN_TRIALS, "loss").drop(columns="error").map(_shown)
    notes = [
        f"The loss is the {scoring.measure} on {scoring.rows}. It flatters the best trial, which was picked by it. "
        "The test rows had no say.",
        glossary([scoring.metric]),
    ]
    if at_edge := [key for key, own in space.ranges.items() if _is_at_an_end(found.best[key], own)]:
        notes.append(f"At an end of its range, so something better may lie beyond: {listing(at_edge)}.")
    best = ", ".join(f"{key}={_shown(value)}" for key, value in found.best.items())
    report = replace(
        outcome.report,
        answer=f"The best of {counted(len(trials), 'trial')} has {best}. {outcome.report.answer}",
        findings=[Section("The best trials", notes, [shown], [chart]), *outcome.report.findings],
    )
    files = {"trials.csv": to_csv(trials)} | (figure_files({"trials": chart}) if has_figures else {})
    failed = int(trials["error"].notna().sum())
    summary = {
        "best": found.best,
        "loss": found.loss,
        "metric": scoring.metric,
        "trials": len(trials),
        "failed": failed,
    }
    return replace(outcome, report=report, metrics=outcome.metrics | {"tuning": summary}, files=outcome.files | files)


def _shown(value: Any) -> str:
    return number(value) if isinstance(value, float) else str(value)


def _is_at_an_end(value: Any, own: Range) -> bool:
    return not own.choices and own.count > 2 and not own.number(_EDGE) < value < own.number(1 - _EDGE)
