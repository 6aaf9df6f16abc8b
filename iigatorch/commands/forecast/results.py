"""All the numbers that a forecast's report and files are made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.commands.forecast.plan.figures import Figures
from iigatorch.commands.forecast.plan.spreading import Plan
from iigatorch.commands.forecast.previous import Previous
from iigatorch.core.formats import Amounts
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.forecasting.charts import total_fan
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.forecasting.predict.explanation import Explainer
from iigatorch.forecasting.predict.prediction import Prediction, Predictor, checked_levels
from iigatorch.forecasting.predict.trials import Trials
from iigatorch.forecasting.totals.last_periods import EndCheck, Total
from iigatorch.forecasting.totals.revenue import Prices
from iigatorch.forecasting.totals.spans import Spans, longer_periods, spans_of
from iigatorch.forecasting.totals.stock import Stock, StockSettings
from iigatorch.forecasting.totals.tables import Grouping, sums_of, total_tables
from iigatorch.reporting.forecast_charts import Fan
from iigatorch.series.time.values import labels

HORIZON, FIRST_YEAR, EACH = "horizon", "first year", "each"
Names = tuple[str, ...]
REVENUES = {"forecast": "revenue", "plan": "plan_revenue"}


@dataclass(frozen=True)
class Results:
    model: Forecaster
    prediction: Prediction
    levels: list[float]
    bottom: BottomLevel
    spans: dict[str, Spans]
    """The horizon, its first year if it is longer, the calendar periods, and each period."""
    totals: dict[tuple[Names, str], pd.DataFrame]
    """By the series columns or attributes that are kept apart, and the span."""
    end: EndCheck
    explainer: Explainer | None
    trials: Trials | None
    total_until: Callable[[str], Total | None]
    """The same forecast's total with that data.until."""
    of_all_measures: "Results | None"
    """Where the table has unlike measures. Only its totals that keep those apart mean anything."""
    prices: Prices | None
    stock: Stock | None
    plan: Plan | None = None

    @classmethod
    def of(
        cls,
        model: Forecaster,
        future: pd.DataFrame | None,
        levels: Sequence[float] | float,
        horizon: int | None,
        monitor: Monitor = UNWATCHED,
        explains: bool = True,
        apart: Sequence[str] = (),
        stock: StockSettings | None = None,
    ) -> "Results":
        state, panel, levels = model.state_, model.state_.panel, checked_levels(levels)
        predictor = Predictor(state, future, levels, horizon)
        bottom = state.bottom_level(future, horizon, by=apart)
        spans = {HORIZON: spans_of(bottom, None), FIRST_YEAR: spans_of(bottom, "first year")}
        if len(spans[FIRST_YEAR].columns[0]) == len(bottom.asked):
            del spans[FIRST_YEAR]
        spans |= {period: spans_of(bottom, period) for period in longer_periods(panel.calendar)}
        spans[EACH] = spans_of(bottom, "each")
        keys: list[Names] = list(dict.fromkeys([*((name,) for name in panel.series_names), panel.series_names]))
        wanted: list[tuple[Names, str]] = [(by, span) for by in ((), *panel.items.levels) for span in spans]
        keys = [by for by in keys if by and by not in panel.items.levels]
        wanted += [(by, span) for by in keys for span in (HORIZON, FIRST_YEAR, "year") if span in spans]
        groupings = [Grouping(by, spans[span]) for by, span in wanted]
        end, explainer = EndCheck(state, bottom), Explainer(state, bottom) if explains else None
        trials = Trials(state, model.device) if explains else None
        orders = Stock(state, bottom, future, stock) if stock else None
        takers = [taker.take for taker in (predictor, end, explainer, trials, orders) if taker]
        totals = dict(
            zip(wanted, total_tables(state, bottom, groupings, levels, model.device, monitor, takers), strict=True)
        )
        prediction = predictor.prediction(model.device, monitor)
        if orders:
            orders.complete(model.device, monitor)
        of_all = (
            cls.of(model, future, levels, horizon, monitor, False, panel.measures[:1])
            if panel.measures and not apart
            else None
        )
        return cls(
            model,
            prediction,
            levels,
            bottom,
            spans,
            totals,
            end,
            explainer,
            trials,
            partial(model.total_until, future, horizon),
            of_all,
            None if panel.measures else Prices.of(panel),
            orders,
        )

    def planned(self, figures: Sequence[Figures], previous: Previous | None) -> "Results":
        """With these figures in place of the forecast. Those of passed periods are spread by the previous one."""
        if not figures:
            return self
        bottom, owners, periods = self.bottom, self.prediction.owners, self.periods
        past = previous.rows[previous.rows["owner"] < len(self.panel)] if previous else None
        first = max(0, min(bottom.ends.min(), periods.min() if past is None else past["period"].min()))
        forecasts = np.full((len(self.panel), max(periods.max() + 1, len(bottom.ordinals)) - first), np.nan)
        if past is not None:
            past = past[past["period"].between(first, self._ends[past["owner"]] - 1)]
            forecasts[past["owner"], past["period"] - first] = past["previous"]
        counted = np.ix_(bottom.series, bottom.asked - first)
        is_ahead = (~bottom.is_past & (bottom.occurrences > 0))[:, bottom.asked]
        forecasts[counted] = np.where(is_ahead, self.end.forecasts, forecasts[counted])
        own = self.prediction.table["forecast"].to_numpy() * self.panel.occurrences(owners, self.prediction.steps)
        forecasts[owners[periods >= first], periods[periods >= first] - first] = own[periods >= first]
        return replace(self, plan=Plan.of(bottom, self._subtotals, first, forecasts, figures))

    @cached_property
    def periods(self) -> Int[np.ndarray, " rows"]:
        """Of the prediction's rows, counted from the table's first."""
        return self._ends[self.prediction.owners] + self.prediction.steps

    @property
    def _ends(self) -> Int[np.ndarray, " all_series"]:
        return self.panel.calendar.positions(self.panel.next_ordinals, self.panel.first_ordinal)

    @property
    def _subtotals(self) -> Float[np.ndarray, "pairs 3"]:
        subtotals = self.model.state_.subtotals
        return np.empty((0, 3)) if subtotals is None else subtotals

    @cached_property
    def edits(self) -> Float[np.ndarray, "series columns"] | None:
        """What the plan adds to the forecast, in the bottom level."""
        return self.plan.added(self.bottom) if self.plan else None

    @cached_property
    def table(self) -> pd.DataFrame:
        """The prediction, with any plan and revenue."""
        found, panel = self.prediction, self.panel
        columns = {"forecast": found.table["forecast"].to_numpy()}
        if plan := self.plan:
            figures = plan.with_subtotals(self._subtotals).at(found.owners, self.periods)
            figures /= panel.occurrences(found.owners, found.steps)
            columns["plan"] = np.where(np.isnan(figures), columns["forecast"], figures)
        if self.prices:
            prices = self.prices.ahead(found.requests, found.owners, found.steps)
            columns |= {REVENUES[name]: values * prices for name, values in columns.items()}
        del columns["forecast"]
        return found.table.rename(columns={name: f"{name} (input)" for name in columns}).assign(**columns)

    @cached_property
    def further_totals(self) -> dict[tuple[Names, str], pd.DataFrame]:
        """The plan and the revenue, for the rows of `totals`. They have no ranges."""
        values = {"forecast": self.end.values()} if self.plan or self.prices else {}
        if self.edits is not None:
            values["plan"] = values["forecast"] + self.edits
        if self.prices:
            prices = self.prices.by_column(self.bottom)
            values |= {REVENUES[name]: own * prices for name, own in values.items()}
        values.pop("forecast", None)
        found = {}
        for (by, span), table in self.totals.items():
            sums = sums_of(self.bottom, Grouping(by, self.spans[span]), list(values.values()))
            found[by, span] = pd.DataFrame(
                {name: own[table.index] for name, own in zip(values, sums, strict=True)}, table.index
            )
        return found

    @property
    def panel(self) -> Panel:
        return self.model.state_.panel

    @property
    def amounts(self) -> Amounts:
        return Amounts(self.panel.unit)

    @property
    def compared_span(self) -> str:
        """The longest that can have a year before it."""
        return FIRST_YEAR if FIRST_YEAR in self.spans else HORIZON

    @cached_property
    def fan(self) -> Fan:
        return total_fan(self.model.state_, self.bottom, self.totals[(), EACH])

    @cached_property
    def parts(self) -> pd.DataFrame:
        assert self.explainer is not None
        return self.explainer.parts(self.fan.forecast["forecast"].to_numpy())

    @cached_property
    def planned_moves(self) -> pd.Series:
        """By what share each planned driver moves the total, against its usual values."""
        assert self.explainer is not None
        return self.explainer.planned_moves(self.fan.forecast["forecast"].to_numpy())

    def times(self, columns: Any) -> pd.Index:
        """Of columns of the bottom level."""
        return self.panel.calendar.times(self.bottom.ordinals[columns])

    def period_names(self, span: str) -> list[str]:
        return self._period_names[span]

    @cached_property
    def _period_names(self) -> dict[str, list[str]]:
        return {span: self._named(span) for span in self.spans}

    def _named(self, span: str) -> list[str]:
        own = self.spans[span]
        if own.is_whole is not None:
            return labels(own.times[span])
        if span == EACH:
            return labels(self.times(self.bottom.asked))
        return [" to ".join(dict.fromkeys(labels(self.times(own.columns[0][[0, -1]]))))]

    @cached_property
    def all_totals(self) -> pd.DataFrame:
        """In one table. A blank series column or attribute stands for all of its values."""
        panel, parts = self.panel, []
        for (by, span), table in self.totals.items():
            own, place = self.spans[span], table.index % len(self.spans[span].columns)
            ends = np.array([columns[[0, -1]] for columns in own.columns])[place]
            keys: dict[str, Any] = dict.fromkeys([*panel.series_names, *panel.items.attributes])
            if by and by == panel.series_names:
                owners = self.bottom.series[table.index // len(own.columns)]
                keys |= {name: np.array(panel.column(name), dtype=object)[owners] for name in panel.items.attributes}
            keys |= {name: table.iloc[:, column].astype(object).to_numpy() for column, name in enumerate(by)}
            about = {
                "span": self.panel.calendar.name if span == EACH else span,
                "period": np.array(self.period_names(span))[place],
                "from": self.times(ends[:, 0]),
                "to": self.times(ends[:, 1]),
            }
            numbers = {name: values.to_numpy() for name, values in table.loc[:, "forecast":].items()}
            numbers |= {name: values.to_numpy() for name, values in self.further_totals[by, span].items()}
            taken = (*about, *numbers, "known", "complete")
            parts.append(
                pd.DataFrame({f"{k} (input)" if k in taken else k: v for k, v in keys.items()} | about | numbers)
            )
        if self.of_all_measures:
            others = self.of_all_measures.all_totals
            measures = others.iloc[:, panel.series_names.index(panel.measures[0])]
            parts.append(others[measures.notna() & ~measures.isin(panel.measures[1:])])
        table, further = pd.concat(parts, ignore_index=True), list(self.further_totals[(), HORIZON])
        return table[[*table.columns.drop(further), *further]]
