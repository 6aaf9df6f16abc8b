"""Simulated tables whose drivers carry over, or are known best from siblings. `truth` is the target without noise."""

import numpy as np
import pandas as pd

SEASONS = {"h": 24, "D": 7, "W-MON": 52.18, "MS": 12}


def _running_mean(values, half_life):
    return pd.Series(values).ewm(halflife=half_life, adjust=False).mean().to_numpy()


def _table(random, frequency, truth, noise, horizon, **drivers):
    sales = truth * np.exp(noise * random.normal(size=len(truth)))
    sales[len(truth) - horizon :] = np.nan
    times = pd.date_range("2012-01-02", periods=len(truth), freq=frequency)
    return pd.DataFrame({"time": times, **drivers, "sales": sales, "truth": truth})


def heat(seed, frequency="h", periods=2400, half_life=12.0, horizon=72):
    """Above 20 degrees, the load follows the temperature's running mean, and more so by day."""
    random, steps = np.random.default_rng(seed), np.arange(periods + horizon)
    season = SEASONS[frequency]
    weather = _running_mean(np.r_[0, random.normal(size=len(steps) - 1)], 2 * half_life)
    wave = np.sin(2 * np.pi * steps / season - 2)
    temperature = 20 + 5 * weather / weather.std() + 4 * wave * (frequency == "h") + random.normal(size=len(steps))
    cooling = 2 * np.logaddexp(0, (_running_mean(temperature, half_life) - 20) / 2)
    truth = 600 + 60 * wave + cooling * (25 + 15 * wave * (frequency == "h"))
    return _table(random, frequency, truth, 0.015, horizon, temperature=temperature)


def advertising(seed, frequency="W-MON", periods=156, half_life=3.0, horizon=26, swing=40):
    """Bursts of spending, with diminishing returns."""
    random, steps = np.random.default_rng(seed), np.arange(periods + horizon)
    spending = (random.random(len(steps)) < 0.2) * random.gamma(2.0, 20.0, len(steps))
    stock = _running_mean(spending, half_life)
    truth = 800 + swing * np.sin(2 * np.pi * steps / SEASONS[frequency]) + 300 * np.log1p(stock / 10)
    return _table(random, frequency, truth, 0.02, horizon, spending=spending)


def priced(seed, levels, frequency="MS", periods=48, lifts=0.4, elasticity=-1.5):
    """Counts of items with these mean sales. The first has never been promoted, nor changed its price."""
    random, parts = np.random.default_rng(seed), []
    times = pd.date_range("2020-01-06", periods=periods, freq=frequency)
    for item, (level, lift) in enumerate(zip(levels, np.broadcast_to(lifts, len(levels)), strict=True)):
        price = 10 * np.exp(0.08 * random.normal(size=periods) * bool(item))
        promo = (random.random(periods) < 0.17) * bool(item)
        sales = random.poisson(level * (price / 10) ** elasticity * (1 + lift * promo))
        parts.append(
            pd.DataFrame({"item": f"i{item:02}", "time": times, "price": price, "promo": 1 * promo, "sales": sales})
        )
    return pd.concat(parts, ignore_index=True)


def stretch_budget(seed, frequency="MS", periods=48, horizon=12):
    """The budget has been near the sales, and is now 30% above them."""
    random, steps = np.random.default_rng(seed), np.arange(periods + horizon)
    level = np.exp(0.03 * random.normal(size=len(steps)).cumsum())
    truth = 1000 * level * (1 + 0.25 * np.sin(2 * np.pi * steps / SEASONS[frequency]))
    budget = truth * np.exp(0.02 * random.normal(size=len(steps))) * np.where(steps < periods, 1, 1.3)
    return _table(random, frequency, truth, 0.03, horizon, budget=budget)
