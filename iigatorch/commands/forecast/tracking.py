"""How good the previous forecast was, and what has changed since."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.forecast.previous import Previous
from iigatorch.commands.forecast.results import Results
from iigatorch.core.errors import listing
from iigatorch.core.formats import BLANK, counted, percent, sensible_step
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.findings import ended_series
from iigatorch.forecasting.totals.spans import year_earlier
from iigatorch.reporting.report import Section
from iigatorch.series.keys import label_of
from iigatorch.series.time.values import labels

_MOST_LISTED, _MOST_GROUPS = 10, 30


@dataclass(frozen=True)
class Tracking:
    results: Results
    previous: Previous

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series and period of either forecast."""
        panel, rows = self.results.panel, self._rows
        named = replace(
            panel, keys=tuple(self.previous.keys), next_ordinals=np.full(len(self.previous.keys), panel.first_ordinal)
        )
        return named.labelled(
            rows[["previous", "actual", "forecast", *["plan"] * bool(self.results.plan)]].copy(),
            rows["owner"].to_numpy(),
            rows["period"].to_numpy(),
        )

    @cached_property
    def scores(self) -> dict[str, Any]:
        """Errors are sums over the series and periods, as shares of what happened. NaN where there is none."""
        scored = self._scored
        compared = scored.dropna(subset="year_before")

        def share(misses: pd.Series, rows: pd.DataFrame) -> float:
            return float(misses.sum() / size) if (size := rows["actual"].abs().sum()) else np.nan

        found = {
            "periods": scored["period"].nunique(),
            "error": share(scored["miss"].abs(), scored),
            "bias": share(scored["miss"], scored),
            "held": {level: float(self._is_held(scored, level).mean()) for level in self._levels},
            "error_where_last_year_is_known": share(compared["miss"].abs(), compared),
            "error_of_last_year": share((compared["year_before"] - compared["actual"]).abs(), compared),
        }
        if len(edited := scored[scored["is_edited"]]):
            found["plan"] = {
                "error": share((scored["plan"] - scored["actual"]).abs(), scored),
                "bias": share(scored["plan"] - scored["actual"], scored),
                "edits": len(edited),
                "edits_that_helped": int(((edited["plan"] - edited["actual"]).abs() < edited["miss"].abs()).sum()),
            }
        return found

    def unlikely_misses(self, least_share: float) -> pd.Series:
        """Their sum, for each series that left the widest range more often than that range's level allows."""
        from scipy.special import bdtrc

        scored = self._scored
        if not self._levels:
            return scored["miss"][:0]
        level = max(self._levels, key=float)
        risk = 1 - float(level) / 100
        outside = (~self._is_held(scored, level)).groupby(scored["owner"]).agg(["sum", "size"])
        chance = bdtrc(outside["sum"] - 1, outside["size"], risk)
        sums = scored[["miss", "actual"]].abs().groupby(scored["owner"]).sum()
        return sums["miss"][(chance <= risk * (1 + 1e-9)) & (sums["miss"] > least_share * sums["actual"])]

    def revisions(self, least_share: float) -> pd.Series:
        """By series, over the periods that both forecasts have."""
        sums = self._counted.dropna(subset=["previous", "forecast"]).groupby("owner")[["previous", "forecast"]].sum()
        sizes = (sums["forecast"] - sums["previous"]).abs()
        return sizes[sizes > least_share * sums["previous"].abs()]

    def sections(self) -> list[Section]:
        found = [self._accuracy(), self._revisions()]
        gist = [note for section in found for note in section.notes[:1]]
        return [
            replace(found[0], brief=Section("Since the previous forecast", gist)),
            replace(found[1], in_terminal=False),
        ]

    @cached_property
    def _rows(self) -> pd.DataFrame:
        panel, prediction = self.results.panel, self.results.prediction
        ends = panel.calendar.positions(panel.next_ordinals, panel.first_ordinal)
        new = pd.DataFrame({"owner": prediction.owners, "period": self.results.periods})
        new = new.assign(forecast=prediction.table["forecast"].to_numpy()).drop_duplicates(["owner", "period"])
        rows = self.previous.rows.merge(new, how="outer", on=["owner", "period"], sort=True)
        owners, periods = rows["owner"].to_numpy(), rows["period"].to_numpy()

        def recorded(periods: np.ndarray) -> np.ndarray:
            own = owners.clip(max=len(panel) - 1)
            steps = periods - ends[own]
            is_known = (owners < len(panel)) & (-panel.lengths[own] <= steps) & (steps < 0)
            return np.where(is_known, panel.values[np.where(is_known, panel.extents[own, 1] + steps, 0), 0], np.nan)

        earlier = year_earlier(
            self.results.bottom, periods.clip(0, len(self.results.bottom.ordinals) - 1), keeps_weekdays=True
        )
        # A value from after the previous forecast was made would not be a fair rival.
        was_known = earlier < self.previous.rows.groupby("owner")["period"].min().reindex(owners).to_numpy()
        rows = rows.assign(actual=recorded(periods), year_before=np.where(was_known, recorded(earlier), np.nan))
        figures = self.results.plan.at(owners, periods) if self.results.plan else np.full(len(rows), np.nan)
        unedited = rows["forecast"].fillna(rows["previous"])
        return rows.assign(plan=np.where(np.isnan(figures), unedited, figures), is_edited=np.isfinite(figures))

    @cached_property
    def _counted(self) -> pd.DataFrame:
        """Without subtotals, which would count twice."""
        subtotals = self.results.model.state_.subtotals
        return self._rows if subtotals is None else self._rows[~self._rows["owner"].isin(subtotals[:, 0])]

    @cached_property
    def _scored(self) -> pd.DataFrame:
        scored = self._counted.dropna(subset=["previous", "actual"])
        return scored.assign(miss=scored["previous"] - scored["actual"])

    @cached_property
    def _levels(self) -> list[str]:
        return [
            name[3:] for name in self.previous.rows if name.startswith("lo_") and f"hi_{name[3:]}" in self.previous.rows
        ]

    def _is_held(self, rows: pd.DataFrame, level: str) -> pd.Series:
        return rows["actual"].between(rows[f"lo_{level}"], rows[f"hi_{level}"])

    def _accuracy(self) -> Section:
        title, scored, scores, panel = "How the previous forecast did", self._scored, self.scores, self.results.panel
        if scored.empty:
            return Section(title, ["None of the previous forecast's periods has happened yet."])
        expected, actual = self._amounts(*(self._total(scored[name]) for name in ("previous", "actual")))
        verdict = f"For {self._span(scored)}, the previous forecast was {expected}, and it came to {actual}"
        notes = [verdict + ("." if np.isnan(scores["bias"]) else f": {leaning(scores['bias'])}.")]
        if len(scored) > 1 and not np.isnan(scores["error"]):
            notes[0] += f" Its {len(scored):,} single values missed by {percent(scores['error'])}."
        if not np.isnan(rival := scores["error_of_last_year"]):
            ours = scores["error_where_last_year_is_known"]
            where = "" if np.isclose(ours, scores["error"]) else f", where it missed by {percent(ours)}"
            notes[0] += f" Last year's values would have missed by {percent(rival)}{where}."
        if held := [f"the {level}% range held {self._is_held(scored, level).sum():,}" for level in self._levels]:
            notes[0] += f" Of {counted(len(scored), 'value')}, {' and '.join(held)}."
        if plan := scores.get("plan"):
            notes[0] += f" Your figures helped in {plan['edits_that_helped']:,} of {counted(plan['edits'], 'case')}."
            if not np.isnan(plan["error"]):
                notes[0] += (
                    f" The plan missed by {percent(plan['error'])}, and the model by {percent(scores['error'])}."
                )
        tables = [self._compared(scored.groupby("period"), "actual", "What happened", panel.time.title)]
        tables += errors_by_group(panel, scored)
        notes.append("tracking.csv has every value.")
        return Section(title, notes, tables)

    def _revisions(self) -> Section:
        results, rows, notes, tables = self.results, self._counted, [], []
        before, now = set(self.previous.rows["owner"]), set(results.bottom.series.tolist())
        stopped = set(ended_series(results.model.state_))
        new, ended = now - before, (before & set(rows["owner"])) - (now - stopped) - self.previous.ended
        if len(both := rows[~rows["owner"].isin(ended)].dropna(subset=["previous", "forecast"])):
            old, revised = (self._total(both[name]) for name in ("previous", "forecast"))
            texts, change = self._amounts(old, revised), f" ({(revised - old) / abs(old):+.1%})" if old else ""
            which = ", without new and ended series" * bool(new or ended)
            notes.append(f"The forecast for {self._span(both)} went from {texts[0]} to {texts[1]}{change}{which}.")
            key = "owner" if results.panel.series_names else "period"
            largest = (both["forecast"] - both["previous"]).groupby(both[key]).sum().abs().nlargest(_MOST_LISTED).index
            tables.append(self._compared(both.groupby(key), "forecast", "Now", "Largest revisions", largest))
        # The end of a series that is still in the table has a warning of its own.
        for title, owners, column in (("New", new, "forecast"), ("Ended", ended - stopped, "previous")):
            if owners and results.panel.series_names:
                ahead = rows[column].where(rows["actual"].isna()).groupby(rows["owner"]).agg(self._total)
                sizes = ahead[sorted(owners)].fillna(0).sort_values(key=np.abs, ascending=False)
                heading = "Forecast" if column == "forecast" else "Previous forecast, still to come"
                names = [label_of(self.previous.keys[owner]) for owner in sizes.index]
                tables.append(pd.DataFrame({f"{title} series": names, heading: self._amounts(*sizes)}))
                notes.append(f"{title}: {listing(names, 5)}.")
        return Section("What has changed", [" ".join(notes) or "The two forecasts have no period in common."], tables)

    def _compared(
        self, groups: Any, column: str, heading: str, title: str, chosen: pd.Index | None = None
    ) -> pd.DataFrame:
        """The previous forecast beside another column, by period or by series."""
        sums = groups[["previous", column]].agg("mean" if self.results.panel.is_rate else "sum")
        sums = sums if chosen is None else sums.loc[chosen]
        is_by_series = sums.index.name == "owner"
        names = [label_of(self.previous.keys[own]) for own in sums.index] if is_by_series else self._labels(sums.index)
        # A miss is a share of what happened, and a revision one of the previous forecast.
        is_miss = column == "actual"
        rows = [
            [name, *self._amounts(old, new), _change(new, old) if is_miss else _change(old, new)]
            for name, (old, new) in zip(names, sums.to_numpy(), strict=True)
        ]
        return pd.DataFrame(rows, columns=[title, "Previous forecast", heading, "Off by" if is_miss else "Change"])

    def _total(self, values: pd.Series) -> float:
        return float(values.mean() if self.results.panel.is_rate else values.sum())

    def _amounts(self, *values: float) -> list[str]:
        step = sensible_step(max(map(abs, values)), 0)
        return [self.results.amounts(value, step) for value in values]

    def _labels(self, periods: Any) -> list[str]:
        panel = self.results.panel
        return labels(panel.period_times(np.asarray(periods)))

    def _span(self, rows: pd.DataFrame) -> str:
        return " to ".join(dict.fromkeys(self._labels([rows["period"].min(), rows["period"].max()])))


def errors_by_group(panel: Panel, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """A table for each level, with its largest groups. `rows` have an `owner`, the `actual` value and the `miss`."""
    parts = pd.DataFrame({"size": rows["actual"].abs(), "error": rows["miss"].abs(), "bias": rows["miss"]})
    tables = []
    for level, groups in panel.level_groups.items():
        sums = parts.groupby(groups.owners[rows["owner"]]).sum().nlargest(_MOST_GROUPS, "size").query("size > 0")
        cells = [
            (label_of(groups.keys[group]), percent(error / size), leaning(bias / size))
            for group, size, error, bias in sums.itertuples()
        ]
        tables += [pd.DataFrame(cells, columns=[" and ".join(level), "Missed by", "In sum"])] * bool(cells)
    return tables


def _change(base: float, value: float) -> str:
    return f"{(value - base) / abs(base):+.1%}" if base else BLANK


def leaning(bias: float) -> str:
    return "right on the whole" if abs(bias) < 0.0005 else f"{abs(bias):.1%} too {'high' if bias > 0 else 'low'}"
