"""Simulated drivers that carry over, and effects that only an item's siblings show.

python scripts/benchmarks/drivers.py [--first 100] [--count 8]
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from iigatorch import Forecaster

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import driven

CARRIED = {
    "heat, hours": driven.heat,
    "heat, days": partial(driven.heat, frequency="D", periods=730, half_life=3.0, horizon=28),
    "advertising, days": partial(driven.advertising, frequency="D", periods=500, half_life=10.0, horizon=28),
    "advertising, weeks": driven.advertising,
    "advertising, weeks without a season": partial(driven.advertising, swing=0),
    "advertising, months": partial(driven.advertising, frequency="MS", periods=96, half_life=2.0, horizon=12),
}
BORROWED = {"days": ("D", 200), "weeks": ("W-MON", 104), "months": ("MS", 48)}


def error(table: pd.DataFrame) -> float:
    """Against the future without noise."""
    forecast = Forecaster().fit(table.drop(columns="truth"), "sales").predict()["forecast"].to_numpy()
    return float(np.abs(forecast / table["truth"][-len(forecast) :] - 1).mean())


def misses(seed: int, frequency: str, periods: int) -> dict[str, float]:
    """The largest among twelve slow movers, and those of an item that was never promoted."""
    table = driven.priced(seed, [200] * 6 + [0.8] * 12, frequency, periods)
    lifts = Forecaster().fit(table, "sales", series="item").lifts()
    lift, elasticity = (
        (lifts.dropna(subset=name).set_index("item")[name] - truth)
        .abs()
        .reindex(table["item"].unique(), fill_value=abs(truth))
        for name, truth in (("during", 0.4), ("elasticity", -1.5))
    )
    slow = {"slow movers' lift": lift[6:].max(), "their elasticity": elasticity[6:].max()}
    return slow | {"never promoted": lift.iloc[0]}


def is_warned(seed: int, frequency: str, periods: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Forecaster().fit(driven.stretch_budget(seed, frequency, periods).drop(columns="truth"), "sales").predict()
    return any('follows "budget"' in str(own.message) for own in caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=8)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    errors = pd.DataFrame({name: [error(table(seed)) for seed in seeds] for name, table in CARRIED.items()})
    print(errors.agg(["mean", "max"]).T.to_string(float_format="{:.2%}".format))
    for name, shape in BORROWED.items():
        print(name, pd.DataFrame([misses(seed, *shape) for seed in seeds]).agg(["mean", "max"]).round(2), sep="\n")
        print(f"A stretched budget is warned of in {sum(is_warned(seed, *shape) for seed in seeds)} of {len(seeds)}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
