"""The service that stock levels reach on simulated items, and the stock that car parts need beside the normal formula.

python scripts/benchmarks/stock.py DEMAND_FOLDER [--first 100] [--count 3]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from demand_tasks import tasks
from scipy.special import ndtri

from iigatorch import Forecaster

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import stocked

SERVICE_LEVELS = (0.9, 0.95)
# The frequency, the periods of history, and the lead time. Orders are placed every period.
SHAPES = {"months": ("MS", 48, 2), "weeks": ("W-MON", 156, 3), "days": ("D", 365, 6)}
_TRIED_LEVELS = (0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def simulated(seeds: range) -> pd.DataFrame:
    rows = []
    for kind in stocked.KINDS:
        for shape, (frequency, periods, lead_time) in SHAPES.items():
            for seed in seeds:
                table, futures = stocked.catalogue(seed, kind, 40, frequency, periods, lead_time + 1)
                model = Forecaster().fit(table, "units", "time", "item")
                for level in SERVICE_LEVELS:
                    levels = model.stock(lead_time, level)["order_up_to"]
                    rows.append((kind, shape, level, *stocked.judged(levels, futures, level)))
    table = pd.DataFrame(rows, columns=["kind", "shape", "wanted", "reached", "lowest", "stock"])
    return table.groupby(["kind", "shape", "wanted"]).agg({"reached": "mean", "lowest": "min", "stock": "mean"})


def car_parts(folder: Path) -> pd.DataFrame:
    """The mean level at which each way reaches a service, over the last four quarters. The formula is
    n·mean + z·deviation·√n of the history, rounded like ours."""
    table = next(task for task in tasks(folder) if task.name == "carparts").table
    times, rows = np.sort(table["time"].unique()), []
    for first in range(len(times) - 12, len(times), 3):
        past = table[table["time"] < times[first]]
        demand = table[table["time"].isin(times[first : first + 3])].groupby("series")["y"].sum()
        model, history = Forecaster().fit(past, "y", "time", "series", horizon=3), past.groupby("series")["y"]
        for level in _TRIED_LEVELS:
            ours = model.stock(2, level).set_index("series")["order_up_to"].reindex(demand.index)
            normal = (3 * history.mean() + ndtri(level) * np.sqrt(3) * history.std()).round()
            rows += [
                (name, level, (demand <= own).mean(), own.mean()) for name, own in (("ours", ours), ("normal", normal))
            ]
    curves = pd.DataFrame(rows, columns=["way", "wanted", "reached", "stock"]).groupby(["way", "wanted"]).mean()
    print(curves.unstack("way").round(3))
    needed = {way: np.interp(SERVICE_LEVELS, own["reached"], own["stock"]) for way, own in curves.groupby("way")}
    return pd.DataFrame(needed, SERVICE_LEVELS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=3)
    options = parser.parse_args()
    print(simulated(range(options.first, options.first + options.count)).unstack().round(3).to_string(), flush=True)
    print(f"The mean level for an equal service:\n{car_parts(options.folder).round(2)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
