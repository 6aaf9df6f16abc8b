"""What the backtests say of a forecast."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.results import Results
from iigatorch.commands.forecast.tracking import errors_by_group, leaning
from iigatorch.commands.glossary import glossary, shown_metric
from iigatorch.core.errors import Doubt
from iigatorch.core.formats import counted, percent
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
        size = self.past["actual"].abs().sum()
        return float(self.past["miss"].sum() / size) if size else np.nan

    def sections(self) -> list[Section]:
        if self.summary.empty:
            return []
        state, panel = self.model.state_, self.model.state_.panel
        rival = self._errors.drop(OURS).idxmin()
        lead = self._errors[rival] / max(self._errors[OURS], np.finfo(float).tiny) - 1
        by_how_much = f"{lead:.0%} more" if lead < 1 else "over twice as much"
        verdict = f"The best simple method, {_SIMPLE_NAMES[rival]}, missed by {by_how_much}."
        verdict = verdict if lead > _LEAST_LEAD else f"It tied with {_SIMPLE_NAMES[rival]}."
        verdict = "" if self.doubts() else verdict
        if not np.isnan(self.bias):
            error = self.past["miss"].abs().sum() / self.past["actual"].abs().sum()
            missed = f"Past forecasts missed by {percent(error)} of what happened"
            verdict = f"{missed}, and in sum were {leaning(self.bias)}. {verdict}".strip()
        count, ahead = int(state.fits.backtests.count.max()), int(state.fits.backtests.ahead.max())
        drivers = f", with the drivers {'known' if self.drivers_known else 'forecast too'}"
        method = (
            f"Each method forecast up to {counted(ahead, panel.calendar.name)} ahead from "
            f"{counted(count, 'earlier point')}{drivers if panel.encoding.drivers else ''}. "
            f"Lower is better{'; these are means over the series' if panel.series_names else ''}."
        )
        shown = {name.upper(): self.summary[name].map(partial(shown_metric, name)) for name in BACKTEST_METRICS}
        table = pd.DataFrame(shown).rename_axis("Method").reset_index()
        title, notes = "Accuracy on past periods", [verdict, method, glossary(BACKTEST_METRICS)]
        return [
            Section(
                title,
                notes,
                [table, *errors_by_group(panel, self.past)],
                self._charts(),
                brief=Section(title, [verdict]),
            )
        ]

    @cached_property
    def past(self) -> pd.DataFrame:
        """The backtests of the series that count, in the bottom level's columns."""
        bottom, rows = self.results.bottom, backtest_rows(self.model.state_, self.drivers_known)
        rows = rows[rows["owner"].isin(bottom.series) & rows["actual"].notna()]
        ends = bottom.ends[np.searchsorted(bottom.series, rows["owner"])]
        return rows.assign(first=ends + rows["first"], step=ends + rows["step"], miss=rows["forecast"] - rows["actual"])

    def _charts(self) -> list[Any]:
        fan, bottom, paths = self.results.fan, self.results.bottom, []
        for _, rows in self.past.groupby("first"):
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
