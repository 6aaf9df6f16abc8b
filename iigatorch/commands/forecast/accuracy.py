"""What the backtests say of a forecast."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from iigatorch.commands.glossary import glossary
from iigatorch.core.formats import counted, number, percent
from iigatorch.forecasting.fit.weigh import BACKTEST_METRICS
from iigatorch.forecasting.forecaster import OURS, Forecaster
from iigatorch.reporting.report import Section

_SIMPLE_NAMES = {
    "last value": "repeating the last value",
    "last season": "repeating the last season",
    "drift": "a straight line from the first value through the last",
    "linear": "a linear model",
}
# A smaller lead is a tie.
_LEAST_LEAD = 1e-3


@dataclass(frozen=True)
class Accuracy:
    model: Forecaster
    drivers_known: bool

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
        return [
            f"A simple method did better on past periods: {_SIMPLE_NAMES[simple.idxmin()]} missed by "
            f"{1 - simple.min() / ours:.0%} less than this model."
        ]

    def sections(self) -> list[Section]:
        if self.summary.empty:
            return []
        state, backtest, panel = self.model.state_, self.backtest, self.model.state_.panel
        nearest = _SIMPLE_NAMES[self._errors.drop(OURS).idxmin()]
        verdict = (
            f"The best was {nearest}." if self.doubts() else f"No simple method did better. The nearest was {nearest}."
        )
        if panel.series_names:
            is_ours = backtest["method"] == OURS
            errors = backtest["mae"].groupby([is_ours.cumsum(), is_ours]).min().unstack()
            beaten = (errors[False] < errors[True]).sum()
            verdict += f" For {beaten:,} of {len(errors):,} series, one of them did better." if beaten else ""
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
        return [Section("Accuracy on past periods", [verdict, method, glossary(BACKTEST_METRICS)], [table])]

    @property
    def _errors(self) -> pd.Series:
        """Series of different sizes are compared by MASE."""
        is_scaled = self.model.state_.panel.series_names and self.summary["mase"].notna().all()
        return self.summary["mase" if is_scaled else "mae"]
