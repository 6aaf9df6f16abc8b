"""Simulated catalogues whose items start, change and end, beside their futures without noise.

python scripts/benchmarks/lives.py [--first 0] [--count 500] [--jobs 2]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from catalogues import Catalogue, verdict


def forecast(seed: int) -> pd.DataFrame:
    catalogue = Catalogue(seed)
    items = catalogue.forecast()
    if (outcome := verdict(items)) != "right":
        print(f"Seed {seed}: {outcome}", file=sys.stderr, flush=True)
    for category, own in items.groupby("category"):
        if verdict(own) == "wrong":
            print(f"Seed {seed}, {category}: wrong", file=sys.stderr, flush=True)
    return items.assign(seed=seed, frequency=catalogue.frequency, is_told=catalogue.is_told)


def summary(items: pd.DataFrame) -> None:
    for name, keys in (("Totals", ["seed"]), ("Categories", ["seed", "category"])):
        groups = items.groupby(keys)
        errors = (groups["forecast"].sum() / groups["truth"].sum() - 1).abs()
        print(name, groups.apply(verdict).value_counts().to_dict(), f"median error {errors.median():.1%}")
    # An item that dies is measured against its catalogue's usual item.
    usual = items.groupby("seed")["truth"].transform("median")
    size = np.maximum(items["truth"], usual * items["fate"].isin(["fade-out", "replaced"]))
    errors = ((items["forecast"] - items["truth"]).abs() / size)[size >= 1]
    by_fate = errors.groupby([items["fate"], items["is_told"]]).agg(["median", lambda own: own.quantile(0.9)])
    print(by_fate.set_axis(["median", "9th decile"], axis=1).unstack().to_string(float_format="{:.0%}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    summary(pd.concat(Parallel(options.jobs)(map(delayed(forecast), seeds)), ignore_index=True))


if __name__ == "__main__":
    main()
