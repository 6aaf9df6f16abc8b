"""Forecast accuracy and ranges beside the standard tools.

python scripts/benchmarks/forecasting.py [main] [further] [development] [noise] [cycles] [ablation] [speed]
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import forecast_cases as sets
import numpy as np
import pandas as pd
from forecast_cases import Case
from forecast_peers import LEVELS, peer_forecast

from iigatorch import DataWarning, Forecaster

PEERS = ["AutoARIMA", "AutoETS", "AutoTheta", "ridge", "ARIMA mean", "combination"]


def our_forecasts(
    cases: list[Case], levels: Sequence[float] = LEVELS, *, pool: bool, **options: Any
) -> list[pd.DataFrame]:
    """Cases of one shape go in as the series of one table. Origins of one series must not be pooled: each would see
    the others' futures."""
    groups, found = defaultdict(list), {}
    for index, case in enumerate(cases):
        groups[case.season, len(case.future), tuple(case.history)].append(index)
    for (season, horizon, _), indices in groups.items():
        history, future = (
            pd.concat(getattr(cases[i], part).assign(case=i) for i in indices) for part in ("history", "future")
        )
        model = Forecaster(season, pool=pool, **{"point": "median"} | options)
        model.fit(history, "y", "t", "case", horizon=horizon)
        found |= dict(list(model.predict(future.drop(columns="y"), levels).groupby("case")))
    return [found[index] for index in range(len(cases))]


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def rows_of(cases: list[Case], forecasts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One row for each forecast period, with its errors."""
    parts = []
    for case, forecast in zip(cases, forecasts, strict=True):
        actual, past = case.future["y"].to_numpy(), case.history["y"].to_numpy()
        part = {
            "series": case.series,
            "error": np.abs(forecast["forecast"].to_numpy() - actual),
            "naive": np.abs(actual - past[-1]),
        }
        part["mase"] = part["error"] / np.abs(past[case.season :] - past[: -case.season]).mean()
        for level in LEVELS if "lo_80" in forecast else []:
            low, high = forecast[f"lo_{level}"].to_numpy(), forecast[f"hi_{level}"].to_numpy()
            outside = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
            part |= {f"cover {level}": outside == 0, f"interval {level}": high - low + outside * 200 / (100 - level)}
        parts.append(pd.DataFrame(part))
    return pd.concat(parts)


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """Errors and interval scores are relative to each series' MAE of repeating the last value."""
    means = rows.groupby("series").mean()
    found = {"score": geometric_mean(means["error"] / means["naive"]), "MASE": means["mase"].mean()}
    for level in LEVELS if "cover 80" in rows else []:
        found[f"cover {level}"] = rows[f"cover {level}"].mean()
        found[f"interval {level}"] = geometric_mean(means[f"interval {level}"] / means["naive"])
    return found


def compare(
    title: str, cases: Iterable[Case], peers: list[str], variants: dict[str, dict[str, Any]] | None = None
) -> None:
    cases = list(cases)
    forecasts = {
        name: our_forecasts(cases, pool=False, **options) for name, options in (variants or {"iigatorch": {}}).items()
    }
    forecasts |= {name: [peer_forecast(name, case) for case in cases] for name in peers}
    table = pd.DataFrame({name: summary(rows_of(cases, found)) for name, found in forecasts.items()}).T
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)


def ablation() -> None:
    # Backtests only calibrate the ranges, so the forecasts are those of the defaults.
    variants = {
        f"{search}, {hidden} hidden units": {"optimizer": optimizer, "hidden": hidden, "backtests": 0}
        for search, optimizer in (("IIGA", "iiga"), ("no search", "none"))
        for hidden in (3, 0)
    }
    for name, specs in (("main", sets.MAIN), ("further", sets.FURTHER)):
        compare(f"Ablation, {name} series", sets.with_drivers(specs), [], variants)


def monthly_panel(series: int, months: int, drivers: int) -> pd.DataFrame:
    """Simulated sales, for timing only."""
    random, t = np.random.default_rng(0), np.arange(months)
    x = random.normal(size=(series, months, drivers))
    y = 100 + t / 2 + 10 * np.sin(t * np.pi / 6) + (x * random.normal(0, 3, (series, 1, drivers))).sum(axis=2)
    y += random.normal(size=y.shape).cumsum(axis=1) + random.normal(0, 2, y.shape)
    table = {
        "unique_id": np.repeat(range(series), months),
        "ds": np.tile(pd.date_range("2015-01-01", periods=months, freq="MS"), series),
    }
    return pd.DataFrame(table | {"y": y.ravel()} | {f"x{index}": x[..., index].ravel() for index in range(drivers)})


def speed() -> None:
    from statsforecast import StatsForecast
    from statsforecast.models import AutoARIMA

    panel = monthly_panel(100, 66, 3)
    history, future = panel[panel["ds"] < "2020"], panel[panel["ds"] >= "2020"].drop(columns="y")
    peer = StatsForecast([AutoARIMA(season_length=12)], freq="MS", n_jobs=2)

    def ours(count: int) -> None:
        model = Forecaster().fit(history[: 60 * count], "y", "ds", "unique_id", horizon=6)
        model.predict(future[: 6 * count])

    print()
    for name, work in {
        "AutoARIMA, 100 series, two processes": lambda: peer.forecast(df=history, X_df=future, h=6, level=LEVELS),
        "iigatorch, one series, first call": lambda: ours(1),
        "iigatorch, one series, warm": lambda: ours(1),
        "iigatorch, 100 series": lambda: ours(100),
    }.items():
        started = time.perf_counter()
        work()
        print(f"{name}: {time.perf_counter() - started:.2f} s", flush=True)


def cycles() -> None:
    cases = list(sets.cyclic())
    found = {
        "iigatorch": our_forecasts(cases, pool=False, backtests=0),
        "mean": [case.future.assign(forecast=case.history["y"].mean()) for case in cases],
    }
    errors = {name: rows_of(cases, own).groupby("series")["error"].mean() for name, own in found.items()}
    print(f"\nCycles, MAE\n{pd.DataFrame(errors).round(1)}")


PARTS = {
    "speed": speed,
    "main": lambda: compare("With drivers", sets.with_drivers(sets.MAIN), PEERS),
    "further": lambda: compare("With drivers, further series", sets.with_drivers(sets.FURTHER), PEERS),
    "development": lambda: compare("With drivers, development series", sets.with_drivers(sets.DEVELOPMENT), PEERS),
    "noise": lambda: compare("Noise for drivers", sets.with_drivers(sets.MAIN + sets.FURTHER, noise=True), PEERS[1:3]),
    "cycles": cycles,
    "ablation": ablation,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
