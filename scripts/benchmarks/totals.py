"""The total of all series beside a direct forecast of their sum, on the demand and published tasks with several series.

python scripts/benchmarks/totals.py DEMAND_FOLDER PUBLISHED_FOLDER [--tasks walmart retail ...]
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import demand_tasks
import numpy as np
import pandas as pd
import published_tasks
from forecasting import geometric_mean

from iigatorch import Forecaster

Task = demand_tasks.Task | published_tasks.Task
# A task with fewer windows also gets those halfway between them, since each window has only one total.
_ENOUGH_WINDOWS = 10


def rolling_splits(task: Task) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    times = task.table["time"].drop_duplicates().sort_values().to_numpy()
    for half_windows in range(2, 2 * task.windows + 2, 1 + (task.windows >= _ENOUGH_WINDOWS)):
        start = len(times) - half_windows * task.horizon // 2
        yield (
            task.table[task.table["time"] < times[start]],
            task.table[task.table["time"].isin(times[start:][: task.horizon])],
        )


def summed(table: pd.DataFrame) -> pd.Series:
    """With a line across one series' gap. It is unknown where all are."""
    wide = table.pivot(index="time", columns="series", values="y")
    return wide.interpolate(limit_direction="both").sum(axis=1).where(wide.notna().any(axis=1))


def interval_score(actual: float, total: pd.Series) -> float:
    """Of the 80% range: its width, and ten times the distance by which it was missed."""
    return total["hi_80"] - total["lo_80"] + 10 * max(total["lo_80"] - actual, actual - total["hi_80"], 0)


def measure(task: Task, past: pd.DataFrame, future: pd.DataFrame) -> dict[str, float]:
    """Both are fitted at the defaults. Subtotals are left out of the sum, and so is any series that ends early."""
    model, direct = (Forecaster(holidays=getattr(task, "country", None)) for _ in range(2))
    model.fit(past, "y", "time", "series", gaps="unknown", horizon=task.horizon)
    plan = future.drop(columns="y")
    by_series = model.totals(plan, by="series").set_index("series")
    past, future = (part[part["series"].isin(by_series.index)] for part in (past, future))
    direct.fit(summed(past).rename("y").reset_index(), "y", "time", gaps="unknown", horizon=task.horizon)
    actual, times = summed(future), plan[["time"]].drop_duplicates()
    found = {}
    for name, own, given in (("ours", model, plan), ("direct", direct, times)):
        total = own.totals(given).iloc[0]
        each = own.totals(given, period="each").set_index("time").reindex(actual.index)
        # A period that is unknown counts as forecast.
        misses = (each["forecast"] - actual).fillna(0)
        happened = total["forecast"] - misses.sum()
        found |= {
            f"{name} error": abs(misses.sum()),
            f"{name} by period": misses.abs().sum(),
            f"{name} interval": interval_score(happened, total),
            f"{name} miss": misses.sum(),
            f"{name} cover": total["lo_80"] <= happened <= total["hi_80"],
            f"{name} cover by period": actual.between(each["lo_80"], each["hi_80"])[actual.notna()].mean(),
        }
    whole = future.groupby("series")["y"].agg(["sum", "count"]).query("count == @task.horizon").join(by_series)
    return found | {
        "actual": actual.sum(),
        "cover by series": whole["sum"].between(whole["lo_80"], whole["hi_80"]).mean(),
    }


def summary(windows: pd.DataFrame) -> dict[str, float]:
    means = windows.astype(float).mean()
    found = {name: means[f"ours {name}"] / means[f"direct {name}"] for name in ("error", "by period", "interval")}
    found |= {"bias": means["ours miss"] / means["actual"], "direct bias": means["direct miss"] / means["actual"]}
    return found | means[["ours cover", "ours cover by period", "cover by series"]].to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demand", type=Path)
    parser.add_argument("published", type=Path)
    parser.add_argument("--tasks", nargs="+")
    options, found = parser.parse_args(), {}
    for task in (*demand_tasks.tasks(options.demand), *published_tasks.tasks(options.published)):
        if task.table["series"].nunique() > 1 and task.name in (options.tasks or [task.name]):
            found[task.name] = summary(pd.DataFrame(measure(task, *split) for split in rolling_splits(task)))
            print(task.name, *(f"{value:.3f}" for value in found[task.name].values()), file=sys.stderr, flush=True)
    table = pd.DataFrame(found).T
    ratios = table.columns[:3]
    table.loc["mean"] = np.r_[table[ratios].apply(geometric_mean), table.drop(columns=ratios).mean()]
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
