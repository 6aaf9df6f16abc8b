"""The items that need a look, largest impact first."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.accuracy import Accuracy
from iigatorch.commands.forecast.results import Results
from iigatorch.commands.forecast.tracking import Tracking
from iigatorch.core.formats import Amounts, counted
from iigatorch.forecasting.findings import notable_shifts
from iigatorch.reporting.report import Section

_MEANINGS = {
    "miss": "the previous forecast was off by over a tenth, and by more than its ranges allow",
    "bias": "the backtests were steadily too high or too low",
    "revision": "the forecast moved by over a fifth since the previous one",
    "doubtful end": "the history ends unusually, and that may or may not last",
    "ended": "sales have probably ended",
    "stock-out": "what is on hand and on order will not last until a new order arrives",
}
_LARGE_REVISION = 0.2
# A miss or a bias is over this share of the sales.
_LARGE_MISS = 0.1
_CLEAR_SIGNAL = 2.5
_MOST_SHOWN, _MOST_IN_BRIEF = 20, 5


@dataclass(frozen=True)
class Exceptions:
    results: Results
    accuracy: Accuracy
    tracking: Tracking | None

    @cached_property
    def _rows(self) -> pd.DataFrame:
        parts = [
            units.rename("impact").rename_axis("owner").reset_index().assign(reason=reason)
            for reason, units in self._found()
        ]
        rows = pd.concat(parts, ignore_index=True).astype({"owner": int, "impact": float})
        rows = rows[rows["owner"].isin(self.results.bottom.series) & (rows["impact"] > 0)]
        if prices := self.results.prices:
            known = pd.Series(prices.usual)
            rows["impact"] *= known.fillna(known.median()).fillna(1).to_numpy()[rows["owner"]]
        return rows.sort_values("impact", ascending=False, kind="stable", ignore_index=True)

    @property
    def table(self) -> pd.DataFrame:
        return self.results.panel.labelled(self._rows[["reason", "impact"]].copy(), self._rows["owner"].to_numpy())

    def sections(self) -> list[Section]:
        rows, panel = self._rows[:_MOST_SHOWN], self.results.panel
        if rows.empty or not panel.series_names:
            return []
        amounts = Amounts() if self.results.prices else self.results.amounts
        shown = pd.DataFrame({
            "Series": [panel.labels[owner] for owner in rows["owner"]],
            "Reason": rows["reason"],
            "Impact": [amounts(value, 1 if value >= 100 else None) for value in rows["impact"]],
        })  # fmt: skip
        measure = "money" if self.results.prices else panel.target_name
        gist = f"The impact is in {measure}. exceptions.csv has {counted(len(self._rows), 'row')}."

        def notes(reasons: pd.Series) -> list[str]:
            return [" ".join([*(f"{own.capitalize()}: {_MEANINGS[own]}." for own in reasons.unique()), gist])]

        title, top = "In need of a look", shown[:_MOST_IN_BRIEF]
        return [Section(title, notes(shown["Reason"]), [shown], brief=Section(title, notes(top["Reason"]), [top]))]

    def _found(self) -> Iterator[tuple[str, pd.Series]]:
        """Each reason with the units at stake, by series."""
        results, state = self.results, self.results.model.state_
        horizon, announced = len(results.bottom.asked), self.tracking.previous.ended if self.tracking else set()
        ends: dict[str, dict[int, float]] = {"ended": {}, "doubtful end": {}}
        for index, shift in notable_shifts(state):
            if index not in announced if shift.has_ended else shift.is_doubtful:
                ends["ended" if shift.has_ended else "doubtful end"][index] = horizon * state.shift_size(index, shift)
        yield from ((reason, pd.Series(sizes, dtype=float)) for reason, sizes in ends.items())

        # An end explains the misses and the revisions that it brings.
        others = {"bias": horizon * self._biases()}
        if self.tracking:
            others |= {
                "miss": self.tracking.unlikely_misses(_LARGE_MISS),
                "revision": self.tracking.revisions(_LARGE_REVISION),
            }
        stopped = [*ends["ended"], *announced, *np.flatnonzero(results.panel.has_ended)]
        yield from ((reason, sizes.drop(stopped, errors="ignore")) for reason, sizes in others.items())
        if results.stock:
            yield "stock-out", pd.Series(results.stock.shortfalls(results.edits), results.bottom.series)

    def _biases(self) -> pd.Series:
        """For one period. Each past period counts once, with the latest backtest that forecast it."""
        rows = self.accuracy.past.drop_duplicates(["owner", "step"], keep="last")
        by_series = rows.assign(size=rows["miss"].abs()).groupby("owner")
        means, periods = by_series[["miss", "size", "actual"]].mean().abs(), by_series.size()
        # The tracking signal, in units of its own deviation where misses are normal and independent.
        signal = means["miss"] / means["size"] * np.sqrt(2 * periods / np.pi)
        is_large = (means["miss"] > _LARGE_MISS * means["actual"]) & (means["actual"] > 0)
        return means["miss"][is_large & (signal > _CLEAR_SIGNAL)]
