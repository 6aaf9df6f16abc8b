"""Simulated histories that end badly, beside their futures without noise.

python scripts/benchmarks/odd_ends.py [kinds] [sweep] [alarms] [unrelated] [--seeds 6]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from iigatorch import DataWarning, Forecaster
from iigatorch.core.errors import DataNote

# The periods in a year, and in the horizon.
FREQUENCIES = {"MS": (12, 12), "W": (52.18, 26), "D": (365.25, 28)}


@dataclass
class Sales:
    """Arrays are [series, periods], and hold the horizon too."""

    frequency: str
    truth: np.ndarray
    values: np.ndarray
    end: int
    random: np.random.Generator

    @classmethod
    def drawn(cls, seed: int, series: int = 1, noise: float | None = None) -> "Sales":
        """Three or four years with a season, a size and a noise of their own. The seed also picks the frequency."""
        random, frequency = np.random.default_rng(seed), list(FREQUENCIES)[seed % len(FREQUENCIES)]
        year, horizon = FREQUENCIES[frequency]
        end = round(year * random.uniform(3, 4))
        t = np.arange(end + horizon)
        season = 1 + random.uniform(0.1, 0.3) * np.sin(2 * np.pi * (t / year + random.random()))
        truth = 10 ** random.uniform(2, 4) * random.uniform(1, 3, (series, 1)) * season
        deviation = noise or random.uniform(0.02, 0.06)
        values = truth * random.lognormal(-(deviation**2) / 2, deviation, truth.shape)
        return cls(frequency, truth, values, end, random)

    def scale(self, periods: slice | np.ndarray, factor: float, lasts: bool = False, series: int | None = None) -> None:
        for array in (self.values, self.truth)[: 1 + lasts]:
            array[:series, periods] *= factor

    def forecast(self, **settings: object) -> tuple[pd.Series, pd.DataFrame, bool]:
        """The total, the forecasts, and whether a warning named data.until."""
        times = pd.date_range("2018-01-01", periods=self.end, freq=self.frequency)
        table = pd.DataFrame(self.values[:, : self.end].T, times.rename("t")).melt(ignore_index=False).reset_index()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("ignore", DataNote)
            model = Forecaster(**settings).fit(table, "value", "t", "variable", horizon=self.values.shape[1] - self.end)
            total = model.totals().iloc[0]
        return total, model.predict(), any("data.until" in str(warning.message) for warning in caught)

    @property
    def future(self) -> np.ndarray:
        return self.truth[:, self.end :]


def _closure(sales: Sales, factor: float) -> None:
    start = sales.end - sales.random.integers(5, 14)
    sales.scale(slice(start, start + sales.random.integers(1, 4)), factor)


def _off_season(sales: Sales) -> None:
    phase = np.arange(sales.values.shape[1]) / FREQUENCIES[sales.frequency][0] + sales.random.random()
    sales.scale(phase % 1 < sales.random.uniform(0.3, 0.6), 0, lasts=True)


def _stock_outs(sales: Sales) -> None:
    length = 10 if sales.frequency == "D" else 2
    for end in range(sales.end, 4 * length, -sales.end // 5):
        sales.scale(slice(end - length, end), 0)


def _lumpy(sales: Sales) -> None:
    sales.values *= sales.random.lognormal(-0.25, 0.5**0.5, sales.values.shape)


def _after(sales: Sales, periods: int) -> slice:
    return slice(sales.end - periods, None)


# The series in each table, and what happens to them.
KINDS: dict[str, tuple[int, Callable[[Sales], None]]] = {
    "clean": (1, lambda s: None),
    "part-filled last period": (1, lambda s: s.scale(_after(s, 1), s.random.uniform(0.3, 0.75))),
    "the same in all series": (5, lambda s: s.scale(_after(s, 1), s.random.uniform(0.3, 0.75))),
    "closure of all series": (4, lambda s: _closure(s, 0.15)),
    "blank periods in all series": (4, lambda s: _closure(s, np.nan)),
    "off-season": (1, _off_season),
    "stock-out at the end": (1, _stock_outs),
    "ended items": (4, lambda s: s.scale(_after(s, 30 if s.frequency == "D" else 5), 0, True, series=2)),
    "step": (1, lambda s: s.scale(_after(s, s.random.integers(6, s.end // 2)), s.random.choice([0.4, 3]), True)),
    "shift three periods ago": (1, lambda s: s.scale(_after(s, 3), s.random.choice([0.6, 1.5]), True)),
    "lumpy items": (20, _lumpy),
}


def errors_by_kind(seeds: int) -> pd.DataFrame:
    rows = []
    for (name, (series, disturb)), seed in itertools.product(KINDS.items(), range(seeds)):
        disturb(sales := Sales.drawn(seed, series))
        total, _, is_named = sales.forecast()
        # A horizon that lies wholly out of season is measured against a usual one.
        size = max(sales.future.sum(), sales.truth.mean() * sales.future.size / 10)
        miss, width = (total["forecast"] - sales.future.sum()) / size, (total["hi_80"] - total["lo_80"]) / size
        rows.append({"kind": name, "bias": miss, "error": abs(miss), "width": width, "named": is_named})
    return pd.DataFrame(rows)


def kinds(seeds: int) -> None:
    by_kind = errors_by_kind(seeds).groupby("kind", sort=False)
    table = by_kind.mean().assign(worst=by_kind["error"].max(), width=by_kind["width"].median())
    print(table.to_string(float_format="{:.1%}".format), flush=True)


def sweep(seeds: int) -> None:
    """The last value goes from 1 to 0.3 of the expected, in steps of 0.05."""
    jumps, unremarked = [], []
    for seed in range(seeds):
        sales, found = Sales.drawn(seed), []
        for share in np.linspace(1, 0.3, 15):
            sales.values[0, sales.end - 1] = share * sales.truth[0, sales.end - 1]
            total, _, is_named = sales.forecast(backtests=0)
            found.append((total["forecast"], is_named))
        totals, is_named = np.array(found).T
        jumps.append(np.abs(np.diff(totals / totals[0])).max())
        unremarked.append(np.abs(totals / totals[0] - 1)[is_named == 0].max())
    print(f"Largest move in one step: {max(jumps):.1%}. Largest without a warning: {max(unremarked):.1%}", flush=True)


def alarms(seeds: int) -> None:
    noises = np.resize([0.02, 0.05, 0.1, 0.2], 10 * seeds)
    count = sum(Sales.drawn(seed, noise=noise).forecast(backtests=0)[2] for seed, noise in enumerate(noises))
    print(f"Clean histories with a warning of their end: {count} of {len(noises)}", flush=True)


def unrelated(seeds: int) -> None:
    """Monthly series, each with its own size, season, noise and wandering level."""
    errors = np.zeros(2)
    for seed in range(4 * seeds):
        sales = Sales.drawn(len(FREQUENCIES) * seed, 10)
        (count, periods), random, t = sales.truth.shape, sales.random, np.arange(sales.truth.shape[1])
        waves = np.sin(2 * np.pi * (t * random.integers(1, 3, (count, 1)) / 12 + random.random((count, 1))))
        walks = random.normal(0, random.uniform(0, 0.03, (count, 1)), (count, periods)).cumsum(axis=1)
        sales.truth = np.exp(random.uniform(4, 9, (count, 1)) + random.uniform(0, 0.4, (count, 1)) * waves + walks)
        sales.values = sales.truth * random.lognormal(0, random.uniform(0.02, 0.2, (count, 1)), (count, periods))
        for place, pool in enumerate((True, False)):
            forecasts = sales.forecast(pool=pool, backtests=2)[1]["forecast"].to_numpy().reshape(count, -1)
            errors[place] += np.abs(forecasts / sales.future - 1).mean()
    print(f"Unrelated series, error with pooling over that without: {errors[0] / errors[1]:.3f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kinds, sweep, alarms, unrelated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for name in options.parts:
        parts[name](options.seeds)
