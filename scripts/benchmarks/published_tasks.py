"""Five tasks of fev-bench, rebuilt from their public originals in a given folder, with its windows and scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

PROBABILITIES = np.arange(1, 10) / 10


@dataclass(frozen=True)
class Task:
    """`table` has the columns series, time and y, then drivers whose future is known. A blank y is unknown."""

    name: str
    table: pd.DataFrame
    season: int
    horizon: int
    windows: int
    naive_mase: float
    """Published for repeating the last season. A rebuild is right if it gives this."""
    chronos_2: tuple[float, float]
    """Its published MASE and scaled quantile loss, from autogluon/fev (August 2026)."""

    def splits(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The last consecutive windows of each series, each with all the rows before it."""
        table = self.table.sort_values(["series", "time"], ignore_index=True)
        to_the_end = table.groupby("series").cumcount(ascending=False)
        for periods in range(self.windows * self.horizon, 0, -self.horizon):
            yield table[to_the_end >= periods], table[to_the_end.between(periods - self.horizon, periods - 1)]

    def losses(self, past: pd.DataFrame, future: pd.DataFrame, deciles: np.ndarray) -> tuple[float, float]:
        """MASE and scaled quantile loss of one window, from the nine deciles of each future row."""
        assert np.isfinite(deciles).all(), "a period has no forecast"
        scales = past.groupby("series")["y"].diff(self.season).abs().groupby(past["series"]).mean()
        misses = (future[["y"]].to_numpy() - deciles) / future["series"].map(scales[scales > 0]).to_numpy()[:, None]
        pinball = np.maximum(PROBABILITIES * misses, (PROBABILITIES - 1) * misses)
        return float(np.nanmean(np.abs(misses[:, 4]))), float(2 * np.nanmean(pinball))

    def last_season(self, past: pd.DataFrame) -> np.ndarray:
        rows = [np.resize(y.ffill().fillna(0)[-self.season :], self.horizon) for _, y in past.groupby("series")["y"]]
        return np.concatenate(rows)[:, None].repeat(len(PROBABILITIES), axis=1)


def pasta(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By day and by week. The file also has each product's promotions, which fev-bench leaves out."""
    sales = pd.read_csv(folder / "pasta.csv.gz", parse_dates=["DATE"], index_col="DATE").filter(like="QTY")
    return _stacked(sales.asfreq("D")), _stacked(sales.resample("W-WED").sum()[:-1])


def tasks(folder: Path) -> Iterator[Task]:
    days, weeks = pasta(folder)
    yield Task("pasta_days", days, 7, 28, 10, 0.9949, (0.6889, 0.5567))
    yield Task("pasta_weeks", weeks, 1, 13, 10, 1.1617, (0.7539, 0.6161))
    yield Task("epf_np", _prices(folder / "epf_np.csv.gz"), 24, 24, 20, 1.7613, (0.8502, 0.6581))
    yield Task("epf_pjm", _prices(folder / "epf_pjm.csv.gz"), 24, 24, 20, 0.5812, (0.4719, 0.3816))
    trips = pd.read_csv(folder / "tourism.csv", index_col=0, parse_dates=True)
    yield Task("tourism", _stacked(trips), 4, 8, 2, 1.0995, (0.8549, 0.6770))


def _stacked(wide: pd.DataFrame) -> pd.DataFrame:
    named = wide.rename(columns=str).rename_axis(index="time", columns="series")
    return named.melt(value_name="y", ignore_index=False).reset_index()


def _prices(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, parse_dates=["date"]).rename(columns=str.strip)
    return table.rename(columns={"date": "time", "OT": "y"}).assign(series="price")
