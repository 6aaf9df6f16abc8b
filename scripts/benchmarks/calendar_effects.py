"""Simulated holidays and events, beside their true effects; and what looking for them costs where there are none.

python scripts/benchmarks/calendar_effects.py [countries] [events] [none] [--seeds 8]
"""

import argparse
import functools
import itertools
import warnings
from dataclasses import replace
from typing import Any

import holidays
import numpy as np
import pandas as pd

from iigatorch import DataWarning, Forecaster
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.regressors import CalendarRegressors

COUNTRIES = ("US", "DE-BY", "GB-ENG", "RO", "GR", "SA", "TR", "IL", "CN", "JP", "VN", "IN")
# The periods in a year, and in the horizon.
FREQUENCIES = {"D": (365.25, 56), "W-MON": (52.18, 26), "MS": (12, 12)}


def usual_sales(times: pd.DatetimeIndex, year: float, random: np.random.Generator) -> np.ndarray:
    """A season, a wandering level and, in days, a weekly pattern."""
    t = np.arange(len(times))
    walk = random.normal(0, 0.05 / year**0.5, len(t)).cumsum()
    logs = walk + random.uniform(0.05, 0.3) * np.sin(2 * np.pi * (t / year + random.random()))
    return 10 ** random.uniform(2, 4) * np.exp(logs + (year > 100) * random.normal(0, 0.2, 7)[times.day_of_week])


def countries(_: int) -> None:
    """Three years of days with 8% noise. Each holiday multiplies sales by its own factor, and the fourth year is
    forecast. The error is that of the effect: the forecast's miss over the true distance from the usual sales."""
    days, rows = pd.date_range("2022-01-01", "2025-12-31"), {}
    is_past = days.year < 2025
    for seed, code in enumerate(COUNTRIES):
        random, (country, _, region) = np.random.default_rng(seed), code.partition("-")
        table = holidays.country_holidays(country, region or None, range(2022, 2026), observed=False, language="en_US")
        names = pd.Series([table.get_list(day) for day in days.date], days).explode().str.removesuffix(" (estimated)")
        years = names.index.year.to_series().groupby(names.to_numpy()).nunique()
        factors = {name: random.choice([0.3, 0.5, 1.7, 2.5]) for name in years.index[years == 4]}
        usual, factor = usual_sales(days, 365.25, random), names.map(factors).groupby(level=0).prod().to_numpy(float)
        history = pd.DataFrame({"day": days, "y": usual * factor * random.lognormal(0, 0.08, len(days))})[is_past]
        forecast = Forecaster(holidays=code, backtests=0).fit(history).predict(horizon=365)["forecast"].to_numpy()
        usual, factor = usual[~is_past], factor[~is_past]
        # The level wanders, and no forecast can know where to.
        level = pd.Series(np.where(factor == 1, forecast / usual, np.nan)).rolling(29, 1, center=True).median()
        found = (forecast / usual / level)[factor != 1]
        errors = np.abs(found - factor[factor != 1]) / np.abs(factor[factor != 1] - 1)
        rows[code] = {"holidays": len(errors), "mean error": errors.mean(), "worst": errors.max()}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format), flush=True)


def events(seeds: int) -> None:
    """A fair that was seen twice doubles sales for a period, or for five days, with 5% noise."""
    for frequency, (year, horizon) in FREQUENCIES.items():
        errors = []
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            times = pd.date_range("2021-01-04", periods=round(3 * year) + horizon, freq=frequency)
            starts = [*(round(year * (own + random.uniform(0.1, 0.4))) for own in (0.5, 2)), len(times) - horizon // 2]
            during = np.add.outer(starts, np.arange(5 if frequency == "D" else 1))
            values = usual_sales(times, year, random) * random.lognormal(0, 0.05, len(times))
            values[during] *= 2
            fairs = pd.DataFrame({"event": "fair", "from": times[during[:, 0]], "to": times[during[:, -1] + 1]})
            fairs["to"] -= pd.Timedelta(days=1)
            model = Forecaster(backtests=0).fit(pd.DataFrame({"t": times, "y": values})[:-horizon], events=fairs)
            errors.append(model.lifts().set_index("name")["during"]["fair"] - 1)
        misses = np.abs(errors)
        print(f"{frequency}: the lift of 100% is missed by {misses.mean():.1%}, at worst {misses.max():.1%}")


class _WithoutCalendarEffects(Forecaster):
    def fit_panel(self, panel: Panel, *others: Any) -> Forecaster:
        return super().fit_panel(replace(panel, regressors=CalendarRegressors()), *others)


def _error(table: pd.DataFrame, future: np.ndarray, model: Forecaster, events: pd.DataFrame | None = None) -> float:
    found = model.fit(table, "value", "t", "variable", events=events).predict(horizon=future.shape[1])
    return np.abs(found["forecast"].to_numpy().reshape(future.shape) / future - 1).mean()


def none(seeds: int) -> None:
    """The absolute error over that without looking for any calendar effect. Every second table has six series."""
    ratios: dict[str, list[float]] = {"the dates alone": [], "a country and events": []}
    for (frequency, (year, horizon)), seed in itertools.product(FREQUENCIES.items(), range(seeds)):
        random, count = np.random.default_rng(seed), 6 if seed % 2 and frequency != "D" else 1
        times = pd.date_range("2019-01-07", periods=round(random.uniform(2.5, 5) * year) + horizon, freq=frequency)
        values = np.array([usual_sales(times, year, random) for _ in range(count)])
        values *= np.exp(random.uniform(0.03, 0.2) * random.standard_t(6, values.shape))
        table = (
            pd.DataFrame(values[:, :-horizon].T, times[:-horizon].rename("t")).melt(ignore_index=False).reset_index()
        )
        dates = times[[*random.choice(len(times) - horizon, 4), -horizon // 2]]
        fairs = pd.DataFrame({"event": "fair", "from": dates, "to": dates + pd.Timedelta(days=4)})

        error = functools.partial(_error, table, values[:, -horizon:])
        without = error(_WithoutCalendarEffects(backtests=0))
        ratios["the dates alone"].append(error(Forecaster(backtests=0)) / without)
        named = Forecaster(holidays=COUNTRIES[seed % len(COUNTRIES)], backtests=0)
        ratios["a country and events"].append(error(named, fairs) / without)
    for name, own in ratios.items():
        print(f"With {name}: {np.exp(np.log(own).mean()):.4f}, at worst {max(own):.3f}, in {len(own)} tables")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (countries, events, none)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for name in options.parts:
        parts[name](options.seeds)
