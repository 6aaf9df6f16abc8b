"""Five tasks of fev-bench, beside the published results of the pretrained model Chronos-2.

python scripts/benchmarks/published.py FOLDER [--tasks epf_np tourism ...]
"""

import argparse
import json
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from published_tasks import Task, tasks
from variants import TOGETHER, variants

from iigatorch import DataWarning, Forecaster

DECILES = ["lo_80", "lo_60", "lo_40", "lo_20", "forecast", "hi_20", "hi_40", "hi_60", "hi_80"]


def measure(task: Task, **settings: object) -> pd.DataFrame:
    """A row for the forecaster, and one for each of its models alone."""
    naive = np.mean([task.losses(past, future, task.last_season(past))[0] for past, future in task.splits()])
    assert abs(naive - task.naive_mase) < 1e-4, f"{task.name} is not the published task"
    scores = defaultdict(list)
    for past, future in task.splits():
        model = Forecaster(point="median", **settings).fit(
            past, "y", "time", "series", gaps="unknown", horizon=task.horizon
        )
        for name, variant in variants(model).items():
            forecast = variant.predict(future.drop(columns="y"), (20, 40, 60, 80))
            rows = future[["series", "time", "y"]].merge(forecast, how="left", on=["series", "time"])
            covered = rows["y"].between(rows["lo_80"], rows["hi_80"])[rows["y"].notna()].mean()
            scores[name].append([*task.losses(past, future, rows[DECILES].to_numpy()), covered])
    table = pd.DataFrame({name: np.mean(own, axis=0) for name, own in scores.items()}, ["MASE", "SQL", "cover 80"]).T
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
