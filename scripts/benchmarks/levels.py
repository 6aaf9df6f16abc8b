"""Each level's error, beside summing the series, forecasting the level alone, and hierarchicalforecast's MinT.

python scripts/benchmarks/levels.py DEMAND_FOLDER PUBLISHED_FOLDER [--tasks tourism ...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import demand_tasks
import numpy as np
import pandas as pd
import published_tasks
from caching import cached

from iigatorch import Forecaster

Level = tuple[str, ...]


@dataclass(frozen=True)
class Task:
    """`table` has the columns series, time and y, any drivers, and the groups. Every series has every period."""

    name: str
    table: pd.DataFrame
    groups: Level
    frequency: str
    season: int
    horizon: int
    windows: int

    @property
    def levels(self) -> list[Level]:
        both = (
            [self.groups]
            if len(self.groups) > 1 and self.table.groupby(list(self.groups)).ngroups < self.table["series"].nunique()
            else []
        )
        return [(), *((name,) for name in self.groups), *both, ("series",)]

    @property
    def items(self) -> pd.DataFrame:
        return self.table[["series", *self.groups]].drop_duplicates()

    def splits(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Windows that overlap by half."""
        times = np.sort(self.table["time"].unique())
        for window in range(self.windows):
            start = len(times) - self.horizon - window * (self.horizon // 2)
            yield (
                self.table[self.table["time"] < times[start]],
                self.table[self.table["time"].isin(times[start:][: self.horizon])],
            )

    def error(self, level: Level, past: pd.DataFrame, future: pd.DataFrame, forecast: pd.DataFrame) -> float:
        """The mean MASE of the level's groups."""
        history, actual, found = (
            summed(table, level).pivot(index="time", columns="series", values="y") for table in (past, future, forecast)
        )
        scales = history.diff(self.season).abs().mean()
        return float(((found - actual).abs().mean(skipna=False) / scales[scales > 0]).dropna().mean())


def summed(table: pd.DataFrame, level: Level) -> pd.DataFrame:
    names = (
        table[list(level)].astype(str).agg("/".join, axis=1) if len(level) > 1 else table[level[0]] if level else "all"
    )
    return table.assign(series=names).groupby(["series", "time"])["y"].sum().reset_index()


def tasks(demand: Path, published: Path) -> Iterator[Task]:
    by_name = {task.name: task.table for task in (*demand_tasks.tasks(demand), *published_tasks.tasks(published))}
    trips = by_name["tourism"][by_name["tourism"]["series"].str.count("-") == 2]
    trips = trips.join(trips["series"].str.extract("(?P<state>.*)-(?P<purpose>.*)-"))
    yield Task("tourism", trips, ("purpose", "state"), "QE", 4, 4, 6)
    pasta = by_name["pasta_weeks"].assign(brand=by_name["pasta_weeks"]["series"].str[4:6])
    yield Task("pasta", pasta, ("brand",), "W-WED", 1, 13, 8)
    # MinT needs every period, so a few missing weeks lie on a line for all contestants.
    juice = by_name["juice"].set_index(["time", "series"]).unstack().asfreq("W-THU").interpolate(limit_direction="both")
    juice = juice.stack().reset_index()
    juice = juice.join(juice["series"].str.extract("(?P<store>.*)/(?P<brand>.*)"))
    # Neither MinT nor a level alone takes drivers, so only the first of these compares like with like.
    for name, table in (("juice", juice[["time", "series", "y", "store", "brand"]]), ("juice_with_plan", juice)):
        yield Task(name, table, ("store", "brand"), "W-THU", 1, 8, 6)


def ours(task: Task, past: pd.DataFrame, future: pd.DataFrame, groups: Level) -> pd.DataFrame:
    """With the drivers known."""
    past, plan = past.drop(columns=list(task.groups)), future.drop(columns=["y", *task.groups])
    model = Forecaster().fit(past, "y", "time", "series", items=task.items, groups=list(groups), horizon=task.horizon)
    return model.predict(plan, levels=()).rename(columns={"forecast": "y"})


def alone(task: Task, past: pd.DataFrame, level: Level) -> pd.DataFrame:
    model = Forecaster().fit(summed(past, level), "y", "time", "series", horizon=task.horizon)
    return model.predict(levels=()).rename(columns={"forecast": "y"})


@cached
def trace_minimisation(past: pd.DataFrame, levels: list[Level], frequency: str, horizon: int) -> pd.DataFrame:
    """AutoETS for every series and group, reconciled with the shrunk covariance. It takes no drivers."""
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate
    from statsforecast import StatsForecast, models

    table = past.rename(columns={"time": "ds"}).assign(all="all")
    groups = [name for level in levels for name in level if len(level) == 1]
    sums, summing, tags = aggregate(table, [["all", *level] for level in levels[:-1]] + [["all", *groups]])
    model = StatsForecast([models.AutoETS(season_length=4 if frequency == "QE" else 52)], frequency)
    base = model.forecast(horizon, sums, fitted=True)
    reconciler = HierarchicalReconciliation([MinTrace("mint_shrink")])
    found = reconciler.reconcile(Y_hat_df=base, Y_df=model.forecast_fitted_values(), S_df=summing, tags=tags)
    names = table[["all", *groups]].drop_duplicates()
    names.index = names.agg("/".join, axis=1)
    return found.join(names, "unique_id", "inner").assign(time=found["ds"], y=found.iloc[:, -1])


def measure(task: Task) -> pd.DataFrame:
    errors, seconds = defaultdict(list), defaultdict(float)
    for past, future in task.splits():
        sales = past[["time", "series", "y", *task.groups]]
        forecasts = {"MinT": trace_minimisation(sales, task.levels, task.frequency, task.horizon)}
        for name, groups in (("summed", ()), ("with groups", task.groups)):
            started = time.process_time()
            forecasts[name] = ours(task, past, future, groups)
            seconds[name] += time.process_time() - started
        for level in task.levels:
            title = " and ".join(level) or "total"
            for name, forecast in forecasts.items():
                errors[title, name].append(task.error(level, past, future, forecast))
            if level != ("series",):
                sums = (summed(table, level) for table in (past, future))
                errors[title, "alone"].append(task.error(("series",), *sums, alone(task, past, level)))
    print(f"{task.name}: groups take {seconds['with groups'] / seconds['summed']:.2f} times as long", flush=True)
    means = pd.Series({key: np.mean(own) for key, own in errors.items()})
    # With sort=False, pandas 2 puts values into the wrong cells.
    table = means.unstack().reindex(means.index.unique(0))
    return table.assign(ratio=table["with groups"] / table[["summed", "alone"]].min(axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demand", type=Path)
    parser.add_argument("published", type=Path)
    parser.add_argument("--tasks", nargs="+")
    options = parser.parse_args()
    for task in tasks(options.demand, options.published):
        if task.name in (options.tasks or [task.name]):
            print(measure(task).to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
