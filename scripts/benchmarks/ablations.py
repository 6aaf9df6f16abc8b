"""The forecaster without each of its mechanisms in turn, over the forecaster with all of them.

python scripts/benchmarks/ablations.py DEMAND_FOLDER PUBLISHED_FOLDER [--only siblings total ...]
"""

import argparse
import warnings
from pathlib import Path

import demand_tasks
import numpy as np
import odd_ends
import pandas as pd
import published_tasks
import pytest
from totals import Task, summed

from iigatorch import DataWarning, Forecaster

# Those that take seconds. Each is scored on its last window.
_TASKS = ("bikes", "walmart", "jewelry", "juice", "cheese", "hospital", "retail", "pasta_weeks", "tourism")
_SEEDS = 3
# What each switch replaces, within iigatorch.forecasting.
SWITCHES = {
    "calendar effects": {"fit.pipeline.with_lifts": lambda folds, *_: folds},
    "shared calendar effects": {"adjust.lifts.estimation.common_effects": lambda _, columns: np.zeros(len(columns))},
    "responses to drivers": {"fit.pipeline.with_responses": lambda folds, *_: folds},
    "cleaning": {"fit.pipeline.with_anomalies": lambda folds, *_: folds},
    "common anomalies": {"fit.adjusting.common_anomalies": lambda *_: {}},
    "causes of zeros": {"adjust.cleaning.with_causes_of_zeros": lambda _, known, year: known.copy()},
    "anomalies by evidence": {"models.network.model._PERIODS_FOR_A_RESIDUAL": 0},
    "earlier episodes": {"adjust.persistence._updated": lambda chance, *_: chance},
    "cycles and returning dates": {
        "models.dynamic.model.cycle_periods": lambda *_: 0,
        "models.dynamic.model.returning_dates": lambda *_: 0,
    },
    "siblings": {"fit.pipeline.fit_siblings": lambda folds, *_: folds.siblings},
    "learnt prior": {"models.network.model.NetworkModel.learn_prior": lambda *_: None},
    "pooled network": {"fit.pipeline.suits_the_pooled_network": lambda *_: False},
    "its reach": {"models.pooled.fit._REACH": None},
    "total": {"fit.pipeline.series_to_reconcile": lambda *_: None},
}


def task_errors(task: Task) -> dict[tuple[str, str], float]:
    """The series' MASE, and the absolute error of their total by period."""
    *_, (past, future) = task.splits()
    model = Forecaster(holidays=getattr(task, "country", None))
    model.fit(past, "y", "time", "series", gaps="unknown", horizon=task.horizon)
    rows = future.merge(model.predict(future.drop(columns="y")), "left", ["series", "time"])
    mase = published_tasks.Task.losses(task, past, future, rows[["forecast"] * 9].to_numpy())[0]
    misses = summed(rows.assign(y=rows["forecast"] - rows["y"]))
    return {("series", task.name): mase, ("total", task.name): misses.abs().sum()}


def errors(tasks: list[Task]) -> pd.Series:
    odd = odd_ends.errors_by_kind(_SEEDS).groupby("kind")["error"].mean()
    found = {("odd", kind): error for kind, error in odd.items()}
    return pd.Series(found | {key: error for task in tasks for key, error in task_errors(task).items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demand", type=Path)
    parser.add_argument("published", type=Path)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    options = parser.parse_args()
    every = (*demand_tasks.tasks(options.demand), *published_tasks.tasks(options.published))
    tasks = [task for task in every if task.name in _TASKS]
    whole = errors(tasks)
    for name in options.only:
        with pytest.MonkeyPatch.context() as patch:
            for target, replacement in SWITCHES[name].items():
                patch.setattr(f"iigatorch.forecasting.{target}", replacement)
            ratios = errors(tasks) / whole
        parts = (
            f"{kind} {np.exp(np.log(own).mean()):.3f}, at worst {own.max():.2f} on {own.idxmax()[1]}"
            for kind, own in ratios.groupby(level=0)
        )
        print(f"Without {name}: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
