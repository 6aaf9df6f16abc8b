"""From people's figures, for items or groups, to one figure for each series and period."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from iigatorch.commands.forecast.plan.figures import COLUMNS, Figures, Labels, named
from iigatorch.core.errors import note, warn
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.items import UNGROUPED
from iigatorch.forecasting.data.panel import Panel
from iigatorch.tables.columns import folded

Cells = Float[np.ndarray, "series periods"]
Members = Int[np.ndarray, " members"]
_PASSED = "their period has passed"


@dataclass(frozen=True)
class Plan:
    panel: Panel
    first: int
    """The period of the first column, counted from the table's first."""
    forecasts: Cells
    """For a period that has passed, the previous one. NaN where there is none."""
    figures: Cells
    """NaN where the forecast stands."""
    notes: np.ndarray
    waiting: pd.DataFrame
    """The rows of `Figures` that lie beyond the horizon."""

    @classmethod
    def of(
        cls, bottom: BottomLevel, subtotals: np.ndarray, first: int, forecasts: Cells, layers: Sequence[Figures]
    ) -> "Plan":
        """A later layer replaces an earlier one. Within a layer, a group's figure leaves those of its items alone."""
        panel, finder = bottom.panel, _Finder(bottom, subtotals)
        figures, notes = np.full_like(forecasts, np.nan), np.full(forecasts.shape, "", dtype=object)
        plan = cls(panel, first, forecasts, figures, notes, pd.DataFrame(columns=COLUMNS))
        waiting = []
        for layer in layers:
            rows = _matched(layer, finder, panel)
            is_waiting = rows["period"] >= first + forecasts.shape[1]
            waiting.append(rows.loc[is_waiting, COLUMNS])
            rows = rows[~is_waiting]
            for reason, unused in rows.groupby(plan._apply(rows, bottom.ends.min(), layer.were_made_ahead)):
                if reason:
                    say = note if reason == _PASSED else warn
                    say(f"These figures of {layer.source} were left out, because {reason}: {named(panel, unused)}.")
        later = pd.concat([own for own in waiting if len(own)] or [plan.waiting])
        later = later.drop_duplicates(["labels", "period"], keep="last").dropna(subset="plan")
        if len(later):
            note(f"These figures lie beyond the horizon, and wait in edits.csv: {named(panel, later)}.")
        return replace(plan, waiting=later)

    def _apply(self, rows: pd.DataFrame, now: int, were_made_ahead: bool) -> np.ndarray:
        """In place, and in order. For each row, why it could not be used, or no text."""
        is_set, reasons = np.zeros(self.figures.shape, dtype=bool), []
        for _, period, value, remark, named_series in rows.itertuples(index=False):
            column = max(period - self.first, 0)
            members = named_series[np.isfinite(self.forecasts[named_series, column]) & (period >= self.first)]
            cells = self.forecasts[:, column], self.figures[:, column], is_set[:, column]
            if period < now and not were_made_ahead:
                reasons.append(_PASSED)
            elif not len(members):
                reasons.append("there is no forecast for them" if period >= now else "")
            elif _spread(value, members, *cells, self.panel.is_rate):
                self.notes[members[~is_set[members, column]], column] = remark
                is_set[members, column] = True
                reasons.append("")
            else:
                reasons.append("the figures for their own items leave no room")
        return np.array(reasons, dtype=object)

    @property
    def is_ahead(self) -> Bool[np.ndarray, "series periods"]:
        """The figures whose period has not passed."""
        ends = self.panel.calendar.positions(self.panel.next_ordinals, self.panel.first_ordinal)
        return np.isfinite(self.figures) & (self.first + np.arange(self.figures.shape[1]) >= ends[:, None])

    def with_subtotals(self, subtotals: Float[np.ndarray, "pairs 3"]) -> "Plan":
        """A series that is the sum of others follows their figures."""
        figures, gaps = self.figures.copy(), np.nan_to_num(self.figures - self.forecasts)
        for whole, pairs in pd.DataFrame(subtotals).groupby(0):
            row, added = int(whole), pairs[2].to_numpy() @ gaps[pairs[1].to_numpy(int)]
            figures[row] = np.where(added != 0, self.forecasts[row] + added, figures[row])
        return replace(self, figures=figures)

    def at(self, owners: Int[np.ndarray, " rows"], periods: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The figures, or NaN."""
        columns = periods - self.first
        is_within = (owners < len(self.panel)) & (columns >= 0) & (columns < self.figures.shape[1])
        return np.where(is_within, self.figures[owners * is_within, columns * is_within], np.nan)

    def added(self, bottom: BottomLevel) -> Float[np.ndarray, "counted columns"]:
        """To the forecasts of the series that count."""
        found = np.zeros((len(bottom.series), len(bottom.ordinals)))
        gaps = np.where(self.is_ahead, self.figures - self.forecasts, 0)[bottom.series]
        found[:, self.first :] = gaps[:, : found.shape[1] - self.first]
        return found

    def table(self) -> pd.DataFrame:
        """The figures that the next forecast takes over, in the form of a table of overrides."""
        panel, (owners, columns), waiting = self.panel, np.nonzero(self.is_ahead), self.waiting
        keys = [dict(zip(panel.series_names, panel.keys[owner], strict=True)) for owner in owners.tolist()]
        table = pd.DataFrame([*keys, *map(dict, waiting["labels"])], dtype=object)
        table = table.reindex(columns=list(dict.fromkeys([*panel.series_names, *table])))
        table = table.rename(columns={name: f"{name} (input)" for name in ("forecast", "plan", "note")})
        periods = np.r_[self.first + columns, waiting["period"].to_numpy(int)]
        times = panel.time.write(panel.period_times(periods))
        values = np.r_[self.figures[owners, columns], waiting["plan"].to_numpy(float)]
        return table.assign(**times, plan=values, note=[*self.notes[owners, columns], *waiting["note"]])


def _spread(
    value: float, members: Members, forecasts: np.ndarray, figures: np.ndarray, is_set: np.ndarray, is_rate: bool
) -> bool:
    """Into one period's figures, in proportion to the plan so far. False if those that are set contradict it."""
    free = members[~is_set[members]]
    rest = value * (len(members) if is_rate else 1) - np.nansum(figures[members[is_set[members]]])
    if len(free) == 1 == len(members) or np.isnan(value):
        figures[free] = value
        return True
    if not len(free) or rest < 0 <= value:
        return bool(abs(rest) <= 1e-9 * abs(value))
    current = np.where(np.isnan(figures[free]), forecasts[free], figures[free])
    weights = np.abs(current) if current.any() else np.ones(len(free))
    shares = weights / weights.sum()
    figures[free] = rest * shares if (current >= 0).all() else current + (rest - current.sum()) * shares
    return True


class _Finder:
    """Finds the series that some labels stand for. Case counts only if it must."""

    def __init__(self, bottom: BottomLevel, subtotals: np.ndarray) -> None:
        self._panel, self._counted = bottom.panel, bottom.series
        # A sum that also holds parts which the table lacks cannot be spread.
        self._subtotals = subtotals[subtotals[:, 2] == 1, :2].astype(int)
        self._by_level: dict[tuple[str, ...], dict[tuple[str, ...], list[int]]] = {}

    def members(self, own: Labels) -> Members:
        given, names = dict(own), self._panel.series_names
        if not given.keys() <= {*names, *self._panel.items.attributes}:
            return self._counted[:0]
        # An item may have moved to another group since.
        is_item = set(names) <= given.keys()
        level = names if is_item else tuple(given)
        known, key = self._known(level), tuple(given[name] for name in level)
        found = np.array(known.get(key) or known.get(tuple(f"~{folded(label)}" for label in key), []), dtype=int)
        if not len(found) and (rest := tuple(pair for pair in own if folded(pair[1]) != "all")) != own:
            return self.members(rest)
        wholes, parts = self._subtotals.T
        if is_item and not np.isin(found, wholes).any():
            return found
        return np.intersect1d(np.r_[found, parts[np.isin(wholes, found)]], self._counted)

    def _known(self, level: tuple[str, ...]) -> dict[tuple[str, ...], list[int]]:
        if level not in self._by_level:
            self._by_level[level] = found = defaultdict[tuple[str, ...], list[int]](list)
            columns = [self._panel.column(name) for name in level]
            for index in range(len(self._panel)):
                key = tuple(str(column[index]).strip() or UNGROUPED for column in columns)
                for spelling in {key, tuple(f"~{folded(label)}" for label in key)}:
                    found[spelling].append(index)
        return self._by_level[level]


def _matched(layer: Figures, finder: _Finder, panel: Panel) -> pd.DataFrame:
    """The rows that match some series, with their `members`. The smallest groups come first."""
    rows = layer.rows[COLUMNS]
    members = {own: finder.members(own) for own in set(rows["labels"])}
    sizes = np.array([len(members[own]) for own in rows["labels"]], dtype=int)
    if len(unmatched := rows[(sizes == 0) & rows["plan"].notna()]):
        warn(f"These figures of {layer.source} match no series, so they were left out: {named(panel, unmatched)}.")
    rows = rows.iloc[np.argsort(sizes, kind="stable")[(sizes == 0).sum() :]]
    return rows.assign(members=pd.Series([members[own] for own in rows["labels"]], rows.index, object))
