"""Five tasks of fev-bench, beside the pretrained model Chronos-2: its published results, and a run of it.

python scripts/benchmarks/published.py FOLDER [--tasks epf_np tourism ...]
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
from published_tasks import Task, tasks
from variants import TOGETHER, variants

from iigatorch import DataWarning, Forecaster

DECILES = ["lo_80", "lo_60", "lo_40", "lo_20", "forecast", "hi_20", "hi_40", "hi_60", "hi_80"]


def scores_of(task: Task, past: pd.DataFrame, future: pd.DataFrame, deciles: pd.DataFrame) -> list[float]:
    """`deciles` has the series, the time and nine more columns."""
    values = future[["series", "time"]].merge(deciles, how="left").iloc[:, 2:].to_numpy()
    covered = future["y"].between(values[:, 0], values[:, -1])[future["y"].notna()].mean()
    return [*task.losses(past, future, values), covered]


def measure(task: Task, **settings: object) -> pd.DataFrame:
    """A row for the forecaster, one for each of its models alone, and one for the peer. Seconds are per window."""
    naive = np.mean([task.losses(past, future, task.last_season(past))[0] for past, future in task.splits()])
    assert abs(naive - task.naive_mase) < 1e-4, f"{task.name} is not the published task"
    scores, frequency = defaultdict(list), pd.DatetimeIndex(task.table["time"].unique()[:50], freq="infer").freqstr
    for past, future in task.splits():
        started = time.perf_counter()
        model = Forecaster(point="median", **settings)
        model.fit(past, "y", "time", "series", gaps="unknown", horizon=task.horizon)
        fit_seconds = time.perf_counter() - started
        for name, variant in variants(model).items():
            started = time.perf_counter()
            forecast = variant.predict(future.drop(columns="y"), (20, 40, 60, 80))
            seconds = fit_seconds + time.perf_counter() - started
            scores[name].append([*scores_of(task, past, future, forecast[["series", "time", *DECILES]]), seconds])
        deciles, seconds = pretrained.deciles(past, future.drop(columns="y"), frequency)
        scores[pretrained.NAME].append([*scores_of(task, past, future, deciles), seconds])
    means = {name: np.mean(own, axis=0) for name, own in scores.items()}
    table = pd.DataFrame(means, ["MASE", "SQL", "cover 80", "seconds"]).T
    table[["MASE over Chronos-2's", "SQL over Chronos-2's"]] = table[["MASE", "SQL"]] / list(task.chronos_2)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--settings", type=json.loads, default={})
    options, found = parser.parse_args(), {}
    for task in tasks(options.folder):
        if options.tasks is None or task.name in options.tasks:
            found[task.name] = measure(task, **options.settings)
            print(task.name, found[task.name].round(3).to_string(), file=sys.stderr, flush=True)
    table = pd.concat(found)
    print(table.to_string(float_format="{:.3f}".format))
    ratios = table.xs(TOGETHER, level=1).filter(like="over")
    print(f"Geometric means:\n{np.exp(np.log(ratios).mean()).round(3).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
