"""What the backtests say of a forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.results import Results
from iigatorch.commands.forecast.tracking import leaning
from iigatorch.commands.glossary import glossary
from iigatorch.core.errors import Doubt
from iigatorch.core.formats import counted, number, percent
from iigatorch.forecasting.combine.backtests import BACKTEST_METRICS
from iigatorch.forecasting.forecaster import OURS, Forecaster
from iigatorch.forecasting.predict.backtests import backtest_rows
from iigatorch.reporting.forecast_charts import backtest_chart
from iigatorch.reporting.report import Section

_SIMPLE_NAMES = {
    "last value": "repeating the last value",
    "last season": "repeating the last season",
    "drift": "a straight line from the first value through the last",
    "linear": "a linear model",
}
# A smaller lead is a tie.
_LEAST_LEAD = 0.01
# A backtest is drawn if its series make up this share of the total.
_MOST_OF_THE_TOTAL = 0.9


@dataclass(frozen=True)
class Accuracy:
    results: Results
    drivers_known: bool

    @property
    def model(self) -> Forecaster:
        return self.results.model

    @cached_property
    def backtest(self) -> pd.DataFrame:
        return self.model.backtest(self.drivers_known)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Means over the series."""
        return self.backtest.groupby("method", sort=False)[list(BACKTEST_METRICS)].mean()

    def doubts(self) -> list[str]:
        if self.summary.empty:
            return ["There was no backtest, so the accuracy is not known and the ranges are not calibrated."]
        ours, simple = self._errors[OURS], self._errors.drop(OURS)
        if simple.min() >= ours * (1 - _LEAST_LEAD):
            return []
        name, lead = _SIMPLE_NAMES[simple.idxmin()], 1 - simple.min() / ours
        text = f"A simple method did better on past periods: the error of {name} was {lead:.0%} smaller."
        return [Doubt(text, lead * self.summary["mae"][OURS] * len(self.results.panel) / self.results.panel.size)]

    @property
    def bias(self) -> float:
        """Forecasts less what happened, as a share of that."""
        size = self._past["actual"].abs().sum()
        return float(self._past["miss"].sum() / size) if size else np.nan

    def sections(self) -> list[Section]:
        if self.summary.empty:
            return []
        state, backtest, panel = self.model.state_, self.backtest, self.model.state_.panel
        nearest = _SIMPLE_NAMES[self._errors.drop(OURS).idxmin()]
        is_tied = self._errors.drop(OURS).min() < self._errors[OURS] * (1 + _LEAST_LEAD)
        whole = " on the whole" * bool(panel.series_names)
        ahead_of_all = f"No simple method did better{whole}. The nearest was {nearest}."
        verdict = f"It tied with {nearest}." if is_tied else ahead_of_all
        verdict = "" if self.doubts() else verdict
        if not np.isnan(self.bias):
            error = self._past["miss"].abs().sum() / self._past["actual"].abs().sum()
            verdict = (
                f"Past forecasts missed by {percent(error)}, and in sum were {leaning(self.bias)}. {verdict}".strip()
            )
        if panel.series_names:
            is_ours = backtest["method"] == OURS
            errors = backtest["mae"].groupby([is_ours.cumsum(), is_ours]).min().unstack()
            beaten = (errors[False] < errors[True]).sum()
            verdict += f" Taken singly, {beaten:,} of {len(errors):,} series had a simple method ahead." * bool(beaten)
        count, ahead = int(state.fits.backtests.count.max()), int(state.fits.backtests.ahead.max())
        drivers = f", with the drivers {'known' if self.drivers_known else 'forecast too'}"
        method = (
            f"Each method forecast up to {counted(ahead, panel.calendar.name)} ahead from "
            f"{counted(count, 'earlier point')}{drivers if panel.encoding.drivers else ''}. "
            f"Lower is better{'; these are means over the series' if panel.series_names else ''}."
        )
        shown = {
            name.upper(): self.summary[name].map(percent if name == "mape" else number) for name in BACKTEST_METRICS
        }
        table = pd.DataFrame(shown).rename_axis("Method").reset_index()
        title, notes = "Accuracy on past periods", [verdict, method, glossary(BACKTEST_METRICS)]
        return [Section(title, notes, [table], self._charts(), brief=Section(title, [verdict]))]

    @cached_property
    def _past(self) -> pd.DataFrame:
        """The backtests of the series that count, in the bottom level's columns."""
        bottom, rows = self.results.bottom, backtest_rows(self.model.state_, self.drivers_known)
        rows = rows[rows["owner"].isin(bottom.series) & rows["actual"].notna()]
        ends = bottom.ends[np.searchsorted(bottom.series, rows["owner"])]
        return rows.assign(first=ends + rows["first"], step=ends + rows["step"], miss=rows["forecast"] - rows["actual"])

    def _charts(self) -> list[Any]:
        fan, bottom, paths = self.results.fan, self.results.bottom, []
        for _, rows in self._past.groupby("first"):
            sums = rows.groupby("step")[["actual", "miss"]].sum()
            sums = sums[sums.index < bottom.starts.min() + len(fan.history)]
            places = sums.index.to_numpy() - bottom.starts.min()
            if len(sums) and abs(sums["actual"].sum()) >= _MOST_OF_THE_TOTAL * abs(bottom.actual[:, sums.index].sum()):
                paths.append(
                    (places, fan.history[places] + sums["miss"] / (len(bottom.series) if bottom.panel.is_rate else 1))
                )
        return [backtest_chart(fan, paths)] if paths else []

    @property
    def _errors(self) -> pd.Series:
        """Series of different sizes are compared by MASE."""
        is_scaled = self.model.state_.panel.series_names and self.summary["mase"].notna().all()
        return self.summary["mase" if is_scaled else "mae"]
