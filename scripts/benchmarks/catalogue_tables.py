"""A simulated retailer's daily sales, for timing only."""

import numpy as np
import pandas as pd


def daily_catalogue(series: int, days: int = 730, seed: int = 0) -> pd.DataFrame:
    """Counts from under one a day to hundreds, with a week, a year, a wandering level and promotions that are not in
    the table. A tenth of the products are launched during the history."""
    random, times = np.random.default_rng(seed), pd.date_range("2023-01-01", periods=days)
    week = np.array([-0.15, -0.15, -0.1, 0, 0.15, 0.35, -0.1])[times.day_of_week] * random.uniform(0, 2, (series, 1))
    year = random.uniform(0, 0.4, (series, 1)) * np.sin(np.arange(days) / 58.13 + random.normal(0, 1, (series, 1)))
    level = random.normal(1.5, 1.5, (series, 1)) + random.normal(0, 0.015, (series, days)).cumsum(axis=1)
    promoted = (random.random((series, days // 7 + 1)) < 0.05).repeat(7, axis=1)[:, :days]
    units = random.poisson(np.exp(level + week + year + 0.6 * promoted + random.normal(0, 0.15, (series, days))))
    launch = random.integers(0, days - 30, (series, 1)) * (random.random((series, 1)) < 0.1)
    products, places = np.nonzero(np.arange(days) >= launch)
    names = pd.Index([f"P{product:06}" for product in range(series)])
    return pd.DataFrame({"series": names[products], "time": times[places], "y": units[products, places]})
