"""Simulated items whose demand has a known distribution, to judge stock levels by."""

import numpy as np
import pandas as pd

KINDS = ("smooth", "seasonal", "lumpy")


def catalogue(seed, kind, items=40, frequency="MS", periods=48, ahead=3, draws=4000):
    """The table, and for each item draws of its demand over the next periods."""
    random, steps = np.random.default_rng(seed), np.arange(periods + ahead)
    season = {"MS": 12, "W-MON": 52, "D": 7}[frequency]
    parts, futures = [], []
    for item in range(items):
        shape = (draws, len(steps))
        if kind == "lumpy":
            has_sale = random.random(shape) < random.uniform(0.15, 0.6)
            sales = has_sale * (1 + random.negative_binomial(2, 2 / (2 + random.uniform(2, 15)), shape))
        else:
            swing = random.uniform(0.2, 0.6) * (kind == "seasonal")
            mean = np.exp(random.uniform(3, 6) + swing * np.sin(2 * np.pi * (steps / season + random.random() / 4)))
            spread = random.uniform(0.08, 0.3)
            sales = random.poisson(mean * random.gamma(spread**-2, spread**2, shape))
        times = pd.date_range("2020-01-06", periods=periods, freq=frequency)
        parts.append(pd.DataFrame({"item": f"i{item:03}", "time": times, "units": sales[0, :periods]}))
        futures.append(sales[:, periods:].sum(axis=1))
    return pd.concat(parts, ignore_index=True), np.array(futures)


def judged(levels, futures, service_level):
    """The mean and the lowest chance of not running out, and the stock over that of the true quantiles."""
    reached = (futures <= np.asarray(levels)[:, None]).mean(axis=1)
    return reached.mean(), reached.min(), np.sum(levels) / np.quantile(futures, service_level, axis=1).sum()
