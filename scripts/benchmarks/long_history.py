"""Time and memory for long daily histories, beside Prophet.

python scripts/benchmarks/long_history.py
"""

import logging
import resource
import warnings

import numpy as np
import pandas as pd
from timing import fastest

from iigatorch import DataWarning, Forecaster

DRIVERS = ["price", "weather", "adverts"]


def daily_sales(days: int) -> pd.DataFrame:
    """Simulated, for timing only."""
    random, t = np.random.default_rng(0), np.arange(days)
    drivers = random.normal(size=(days, len(DRIVERS)))
    sales = 200 + t / 50 + 20 * (t % 7 > 4) + 30 * np.sin(2 * np.pi * t / 365.25) + drivers @ [-8, 4, 2]
    table = pd.DataFrame(drivers, columns=DRIVERS)
    return table.assign(ds=pd.date_range("1970-01-01", periods=days), y=sales + random.normal(0, 5, days))


def prophet_fit(table: pd.DataFrame) -> None:
    from prophet import Prophet

    logging.disable(logging.INFO)
    model = Prophet()
    for name in DRIVERS:
        model.add_regressor(name)
    model.fit(table)


def main() -> None:
    for days in (400, 4000, 20_000):
        table = daily_sales(days)
        seconds = fastest(lambda table=table: Forecaster().fit(table, "y", "ds", horizon=28), 3)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{days:,} days: {seconds:.2f} s with backtests, {peak:.2f} GB at most so far", flush=True)
    table = daily_sales(4000)
    print(f"Prophet, 4,000 days: {fastest(lambda: prophet_fit(table), 3):.2f} s for one fit")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
