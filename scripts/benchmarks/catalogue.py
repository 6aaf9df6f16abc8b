"""The time to forecast many series, beside AutoETS and one LightGBM, and a whole catalogue from file to report.

python scripts/benchmarks/catalogue.py FOLDER [--tables pasta_days ...]
python scripts/benchmarks/catalogue.py --command 30000 [--days 730]
"""

import argparse
import contextlib
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from catalogue_tables import daily_catalogue
from published_tasks import pasta
from threadpoolctl import threadpool_limits
from timing import fastest, median_seconds

from iigatorch import Forecaster

_NIXTLA = {"id_col": "series", "time_col": "time", "target_col": "y"}
_HORIZONS, _SEASONS = {"D": 28, "W-WED": 13, "MS": 12}, {"D": 7, "W-WED": 52, "MS": 12}


def ours(table: pd.DataFrame, frequency: str) -> pd.DataFrame:
    return Forecaster().fit(table, "y", "time", "series", horizon=_HORIZONS[frequency]).predict()


def auto_ets(table: pd.DataFrame, frequency: str) -> pd.DataFrame:
    from statsforecast import StatsForecast, models

    model = StatsForecast([models.AutoETS(season_length=_SEASONS[frequency])], frequency)
    return model.forecast(_HORIZONS[frequency], table, level=[80], **_NIXTLA)


def lightgbm(table: pd.DataFrame, frequency: str) -> pd.DataFrame:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    model = MLForecast(
        [LGBMRegressor(n_estimators=300, verbosity=-1, n_jobs=1)],
        frequency,
        lags=[1, 2, 3, 7, 14, 21, 28],
        lag_transforms={1: [RollingMean(7), RollingMean(28)]},
        date_features=["dayofweek", "month"],
    )
    return model.fit(table, **_NIXTLA).predict(_HORIZONS[frequency])


def side_by_side(folder: Path, wanted: list[str] | None) -> None:
    """Each on one core, after a warm-up on a few series. The peers need a value in every period, so all get zeros."""
    torch.set_num_threads(1)
    days, weeks = (table.fillna({"y": 0}) for table in pasta(folder))
    months = days.groupby(["series", days["time"].dt.to_period("M").dt.start_time])["y"].sum().reset_index()
    tables = {"pasta_days": (days, "D"), "pasta_weeks": (weeks, "W-WED"), "pasta_months": (months, "MS")}
    tables["simulated"] = (daily_catalogue(3000), "D")
    for name in wanted or tables:
        table, frequency = tables[name]
        contestants = (ours, lightgbm) if name == "simulated" else (ours, auto_ets, lightgbm)
        with threadpool_limits(1):
            for contestant in contestants:
                contestant(table[table["series"].isin(table["series"].unique()[:2])], frequency)
            calls = {own.__name__: partial(own, table, frequency) for own in contestants}
            # Only the months are short enough to repeat.
            seconds = (
                median_seconds(calls) if frequency == "MS" else {own: round(fastest(calls[own], 1), 1) for own in calls}
            )
        print(f"{name}, {table['series'].nunique():,} series, in seconds: {seconds}", flush=True)


def peak_bytes(command: list[str], folder: str) -> int:
    """Of the command and its worker processes together, which are looked at once a second."""
    import psutil

    running, peak = psutil.Popen(command, cwd=folder), 0
    while running.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(one.memory_info().rss for one in [running, *running.children(recursive=True)]))
        time.sleep(1)
    if running.returncode:
        raise subprocess.CalledProcessError(running.returncode, command)
    return max(peak, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)


def whole_command(series: int, days: int, settings: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        daily_catalogue(series, days).to_csv(Path(folder, "sales.csv"), index=False)
        command = [sys.executable, "-m", "iigatorch", "forecast", "sales.csv", "horizon=28", "output_dir=run"]
        started = time.perf_counter()
        peak = peak_bytes([*command, *settings], folder)
        minutes = (time.perf_counter() - started) / 60
        print({path.name: f"{path.stat().st_size / 1e6:.1f} MB" for path in Path(folder, "run").iterdir()})
        print(f"{series:,} series: {minutes:.1f} minutes and {peak / 1e9:.1f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--tables", nargs="+")
    parser.add_argument("--command", type=int, metavar="SERIES")
    parser.add_argument("--days", type=int, default=730)
    parser.add_argument("--settings", nargs="+", default=[], help="for the command, such as lead_time=7")
    options = parser.parse_args()
    if options.command:
        whole_command(options.command, options.days, options.settings)
    else:
        side_by_side(options.folder, options.tables)
