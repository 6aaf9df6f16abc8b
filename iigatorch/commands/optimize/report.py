"""What `iigatorch optimize` says about its result."""

from itertools import combinations

import numpy as np
import pandas as pd

from iigatorch.commands.job import Outcome
from iigatorch.core.errors import listing
from iigatorch.core.formats import Amounts, counted, number, sensible_step
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import Chart, chart, figure_files, shared_legend
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.response_charts import draw_front, draw_optimum
from iigatorch.tabular.optimum.search import Optimum, described, shown

_DEVIATIONS_FOR_95 = 1.96
_MOST_PANELS, _SHOWN_POINTS = 6, 7
_ABOUT_RANGES = "± gives the range that should hold 95% of new runs at those inputs."


def optimum_outcome(optimum: Optimum, next_runs: pd.DataFrame) -> Outcome:
    goal, table = optimum.goal, optimum.table
    is_front = len(goal.signs) > 1
    aims = " and ".join(f"{'highest' if sign < 0 else 'lowest'} {name}" for name, sign in goal.signs.items())
    figure = _front_chart(optimum) if is_front else _optimum_chart(optimum)
    if is_front:
        answer = f"{counted(len(table), 'point')} trade the {aims} against each other."
        some = table.iloc[np.unique(np.linspace(0, len(table) - 1, _SHOWN_POINTS).round().astype(int))]
        found = Section(
            "Along the front", [f"optimum.csv has every point. {_ABOUT_RANGES}"], [_readable(optimum, some)]
        )
    else:
        answer, found = _single(optimum, aims)
    findings = [found, *_observed(optimum)]
    about_next = (
        "The first confirms the optimum. The others are where something better could lie."
        if not is_front
        else "These are spread over the front that the model could hope for."
    )
    findings.append(
        Section(
            "Runs worth trying next",
            [f"{about_next} Add their results to the table, and train again."],
            [_readable(optimum, next_runs)],
        )
    )
    metrics = {
        "objectives": {name: "maximize" if sign < 0 else "minimize" for name, sign in goal.signs.items()},
        "points": len(table),
    }
    files = {"optimum.csv": to_csv(table), "next_runs.csv": to_csv(next_runs)}
    files |= figure_files({"optimum": figure} if figure else {})
    return Outcome(Report(f"Inputs for the {aims}", answer, figure, findings), metrics, files)


def _single(optimum: Optimum, aims: str) -> tuple[str, Section]:
    goal, (name,), best = optimum.goal, optimum.goal.signs, optimum.table.iloc[0]
    margin = _DEVIATIONS_FOR_95 * best[f"{name}_std"]
    low, mean, high = (Amounts()(best[name] + side * margin, sensible_step(best[name], margin)) for side in (-1, 0, 1))
    inputs = {own: best[own] for own in goal.model.encoding.names}
    answer = f"The {aims} is expected at {described(inputs)}: about {mean}, with a 95% range of {low} to {high}."
    rows, at_edge = [], []
    for choice, gene in zip(goal.space.choices, optimum.genes[0], strict=True):
        allowed = (
            listing(choice.levels, 5)
            if choice.levels
            else " to ".join(dict.fromkeys(map(shown, (choice.low, choice.high))))
        )
        rows.append([choice.driver.name, shown(best[choice.driver.name]), allowed])
        if choice.high > choice.low and not 0.002 < gene / choice.last_gene < 0.998:
            at_edge.append(choice.driver.name)
    notes = [f"At an end of its range, so something better may lie beyond: {listing(at_edge)}."] * bool(at_edge)
    others = [f"{own} {_with_margin(best[own], best[f'{own}_std'])}" for own in goal.model.targets if own != name]
    notes += [f"Also predicted there: {listing(others)}. {_ABOUT_RANGES}"] * bool(others)
    return answer, Section("The best inputs", notes, [pd.DataFrame(rows, columns=["Input", "Best", "Allowed"])])


def _observed(optimum: Optimum) -> list[Section]:
    model, notes = optimum.goal.model, []
    if (observed := model.observed) is None:
        return []
    for name, row in optimum.best_rows.items():
        inputs = {own: values[0] for own, values in optimum.goal.space.decoded(observed.inputs[[row]]).items()}
        seen = observed.targets[row, model.targets.index(name)]
        notes.append(f"The best {name} within these limits was {number(seen)}, at {described(inputs)}.")
    return [Section("Beside the rows observed", notes or ["No training row meets the ranges and constraints."])]


def _readable(optimum: Optimum, table: pd.DataFrame) -> pd.DataFrame:
    model = optimum.goal.model
    columns = {name: table[name].map(shown).tolist() for name in model.encoding.names}
    return pd.DataFrame(
        columns | {name: list(map(_with_margin, table[name], table[f"{name}_std"])) for name in model.targets}
    ).drop_duplicates(list(columns))


def _with_margin(mean: float, deviation: float) -> str:
    step = sensible_step(mean, margin := _DEVIATIONS_FOR_95 * deviation)
    return f"{Amounts()(mean, step)} ± {Amounts()(margin, step)}"


def _observed_values(optimum: Optimum, names: tuple[str, str]) -> np.ndarray | None:
    goal, observed = optimum.goal, optimum.goal.model.observed
    if observed is None:
        return None
    values = goal.space.decoded(observed.inputs) | dict(zip(goal.model.targets, observed.targets.T, strict=True))
    return np.column_stack([values[name] for name in names])


def _front_chart(optimum: Optimum) -> Chart:
    table, pairs = optimum.table, list(combinations(optimum.goal.signs, 2))[:_MOST_PANELS]
    with chart(len(pairs), height=4.2) as (figure, panels):
        for axes, pair in zip(panels, pairs, strict=True):
            deviations = table.reindex(columns=[f"{name}_std" for name in pair], fill_value=0.0).to_numpy()
            draw_front(
                axes,
                pair,
                table[list(pair)].to_numpy(),
                _DEVIATIONS_FOR_95 * deviations,
                _observed_values(optimum, pair),
            )
        shared_legend(figure, panels[0])
    return figure


def _optimum_chart(optimum: Optimum) -> Chart | None:
    (target,), best, encoding = optimum.goal.signs, optimum.table.iloc[0], optimum.goal.model.encoding
    if not (names := [name for name in encoding.names if name not in encoding.text_names][:_MOST_PANELS]):
        return None
    with chart(len(names), height=2.6 + 0.5 * (len(names) < 4), columns=3) as (figure, panels):
        for axes, name in zip(panels, names, strict=True):
            margin = _DEVIATIONS_FOR_95 * best[f"{target}_std"]
            draw_optimum(
                axes, target, name, _observed_values(optimum, (name, target)), (best[name], best[target]), margin
            )
        shared_legend(figure, panels[0])
    return figure
