"""All series of the M1, M3 and Tourism competitions, beside published results.

python scripts/benchmarks/competitions.py [--settings '{"point": "median"}']
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
from forecast_cases import competition
from forecasting import geometric_mean, our_forecasts, rows_of

from iigatorch import DataWarning

# The best MASE of the 21 models in autogluon/fev, benchmarks/chronos_zeroshot (August 2026), and TiRex's WQL there.
PUBLISHED = {
    ("M1", "yearly"): (3.486, 0.131),
    ("M1", "quarterly"): (1.661, 0.100),
    ("M1", "monthly"): (1.052, 0.132),
    ("M3", "yearly"): (2.610, 0.126),
    ("M3", "quarterly"): (1.119, 0.070),
    ("M3", "monthly"): (0.829, 0.090),
    ("Tourism", "quarterly"): (1.597, 0.059),
    ("Tourism", "monthly"): (1.429, 0.075),
}
DECILES = ["lo_80", "lo_60", "lo_40", "lo_20", "forecast", "hi_20", "hi_40", "hi_60", "hi_80"]


def weighted_quantile_loss(actual: np.ndarray, forecasts: pd.DataFrame) -> float:
    """Twice the mean pinball loss at the deciles, summed and divided by the sum of actual values."""
    misses, probabilities = actual[:, None] - forecasts[DECILES].to_numpy(), np.arange(1, 10) / 10
    return float(2 * np.maximum(probabilities * misses, (probabilities - 1) * misses).mean(axis=1).sum() / actual.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=json.loads, default={})
    settings, found = parser.parse_args().settings, {}
    for name, (best_mase, tirex_wql) in PUBLISHED.items():
        cases = list(competition(*name))
        forecasts = our_forecasts(cases, levels=(20, 40, 60, 80, 95), **{"pool": True, "point": "auto"} | settings)
        rows = rows_of(cases, forecasts)
        mase = rows.groupby("series")["mase"].mean().mean()
        wql = weighted_quantile_loss(np.concatenate([case.future["y"] for case in cases]), pd.concat(forecasts))
        found[name] = {"MASE": mase, "over best": mase / best_mase, "WQL": wql, "over TiRex": wql / tirex_wql}
        found[name] |= {"periods": len(rows), **rows[["cover 80", "cover 95"]].mean()}
        print(*name, {key: round(float(value), 3) for key, value in found[name].items()}, flush=True)
    table = pd.DataFrame(found).T
    covered = np.average(table[["cover 80", "cover 95"]], axis=0, weights=table["periods"])
    print(f"MASE over the best: {geometric_mean(table['over best']):.3f}")
    print(f"WQL over TiRex's: {geometric_mean(table['over TiRex']):.3f}")
    print(f"Covered: {covered[0]:.1%} and {covered[1]:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
