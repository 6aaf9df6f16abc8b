"""Accuracy on real demand, from hourly to monthly, beside the standard tools.

python scripts/benchmarks/demand.py FOLDER [--tasks bikes utility ...]
"""

import argparse
import json
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pretrained
from caching import cached
from demand_peers import peer_forecast, peers_for
from demand_tasks import Task, tasks
from variants import TOGETHER, variants

from iigatorch import Forecaster


@cached(ignore=["task"])
def peer_error(name: str, task_name: str, task: Task) -> float:
    return float(np.mean([task.error(*split, peer_forecast(name, task, *split)) for split in task.splits()]))


def pretrained_result(task: Task) -> dict[str, float]:
    """A squared error is scored on the mean of the deciles, and an absolute one on their median."""
    errors, seconds = [], 0.0
    for past, future in task.splits():
        deciles, taken = pretrained.deciles(past, future.drop(columns="y"), task.frequency)
        point = deciles[pretrained.DECILES].mean(axis=1) if task.squared else deciles["0.5"]
        errors.append(task.error(past, future, deciles.assign(forecast=point)))
        seconds += taken
    return {pretrained.NAME: float(np.mean(errors)), "its seconds": seconds}


def fitted(task: Task, past: pd.DataFrame, **settings: object) -> Forecaster:
    model = Forecaster(**{"holidays": task.country, "point": "mean" if task.squared else "median"} | settings)
    return model.fit(past, "y", "time", "series", gaps="unknown", horizon=task.horizon)


def measure(task: Task, **settings: object) -> dict[str, float]:
    """With the errors of each model alone. The time is that of the fit and one forecast."""
    seconds, errors, rows = 0.0, defaultdict(list), []
    for past, future in task.splits():
        started = time.perf_counter()
        model = fitted(task, past, **settings)
        model.predict(future.drop(columns="y"))
        seconds += time.perf_counter() - started
        forecasts = {name: own.predict(future.drop(columns="y")) for name, own in variants(model).items()}
        for name, forecast in forecasts.items():
            errors["error" if name == TOGETHER else name].append(task.error(past, future, forecast))
        rows.append(future.dropna(subset="y").merge(forecasts[TOGETHER], on=["series", "time"]))
    table = pd.concat(rows)
    covered = {f"cover {n}": table["y"].between(table[f"lo_{n}"], table[f"hi_{n}"]).mean() for n in (80, 95)}
    bias = table["forecast"].sum() / table["y"].sum() - 1
    means = {name: np.mean(own) for name, own in errors.items()}
    return {**means, **covered, "bias": bias, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--settings", type=json.loads, default={}, help='for ablations, such as {"pool": false}')
    options, found = parser.parse_args(), {}
    for task in tasks(options.folder):
        if options.tasks is None or task.name in options.tasks:
            peers = pd.Series({name: peer_error(name, task.name, task) for name in peers_for(task)})
            ours = measure(task, **options.settings)
            found[task.name] = {
                "best peer": peers.idxmin(),
                "its error": peers.min(),
                "ratio": ours["error"] / peers.min(),
                **ours,
                **pretrained_result(task),
            }
            print(
                task.name, {name: round(float(value), 3) for name, value in ours.items()}, file=sys.stderr, flush=True
            )
    table = pd.DataFrame(found).T.infer_objects()
    print(table.to_string(float_format="{:.3f}".format))
    print(f"Geometric mean over the best peer: {np.exp(np.log(table['ratio']).mean()):.3f}")
    print(f"Over {pretrained.NAME}: {np.exp(np.log(table['error'] / table[pretrained.NAME]).mean()):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
