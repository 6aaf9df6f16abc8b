"""Forecasts of one or many series, with ranges, backtests and the drivers' effects."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from iigatorch.core.devices import Device, choose_device, limited_threads
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.monitor import UNWATCHED, Monitor
from iigatorch.core.randomness import seed_from
from iigatorch.core.settings import build, checked
from iigatorch.forecasting.combine.backtests import BACKTEST_METRICS
from iigatorch.forecasting.combine.simple_methods import SIMPLE_METHODS
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.findings import shifts_table, warn_of_findings
from iigatorch.forecasting.fit.pipeline import fit_panel
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.models.base import Context, Training
from iigatorch.forecasting.models.choice import choose_model
from iigatorch.forecasting.predict.backtests import backtest_table
from iigatorch.forecasting.predict.lifts import lifts_table
from iigatorch.forecasting.predict.models import models_table
from iigatorch.forecasting.predict.prediction import Prediction, Predictor, checked_levels
from iigatorch.forecasting.predict.trials import Trials
from iigatorch.forecasting.rules import Rules
from iigatorch.forecasting.schema import FORECASTER
from iigatorch.forecasting.settings import ForecastSettings, checked_horizon
from iigatorch.forecasting.state import ForecastState
from iigatorch.forecasting.totals.last_periods import EndCheck, Total, total_of
from iigatorch.forecasting.totals.revenue import Prices
from iigatorch.forecasting.totals.spans import Period, spans_of
from iigatorch.forecasting.totals.stock import Stock, StockSettings
from iigatorch.forecasting.totals.tables import Grouping, sums_of, total_tables
from iigatorch.persistence.schema import Schema
from iigatorch.persistence.storable import Storable
from iigatorch.search import IIGA, Algorithm
from iigatorch.search.minimize import SMALL_SEARCH, resized
from iigatorch.series.request import Frequency, Gaps, Request
from iigatorch.tables.columns import as_names, find_column
from iigatorch.tables.frames import as_frame

OURS = "iigatorch"
# A limit of this many times the largest percentage in the history is taken to be in percent itself.
_PERCENT_IF_ABOVE = 10
# Advice is tried by a second fit, for a table of up to so many cells, and histories of so many values in all.
_MOST_KEPT, _MOST_TRIED = 2_000_000, 20_000


class Forecaster(Storable):
    """Forecasts each series of a table, with ranges. It needs no settings.

    Args:
        season_length: Periods in a season, or a list of several. Inferred from dates if left out.
        optimizer: The search for starting weights: a name, which gets a small budget, or a settings object.
        settings: The fields of `ForecastSettings`, which are the keys of `iigatorch forecast`.
    """

    file_kind: ClassVar[str] = "forecaster"

    def __init__(
        self,
        season_length: float | Sequence[float] | None = None,
        *,
        optimizer: str | Algorithm = "iiga",
        random_state: int | None = 0,
        device: Device = "auto",
        **settings: Any,
    ) -> None:
        self.settings = build(ForecastSettings, {"season_length": season_length, **settings})
        self.optimizer = optimizer
        self.random_state = seed_from(random_state)
        self.device = choose_device(device)
        self._state: ForecastState | None = None
        self._trial: tuple[Callable[[str], Panel], int | None] | None = None
        # A wrong name is reported here, and not only at `fit`.
        self._search()

    def __repr__(self) -> str:
        state = self._state
        return f"Forecaster({len(state.panel)} series of {state.panel.target_name!r})" if state else "Forecaster()"

    def fit(
        self,
        table: pd.DataFrame,
        target: Hashable | Sequence[Hashable] | None = None,
        time: Hashable | Sequence[Hashable] | None = None,
        series: Hashable | Sequence[Hashable] | None = None,
        drivers: Sequence[Hashable] | None = None,
        *,
        frequency: Frequency | None = None,
        gaps: Gaps | None = None,
        count: bool | Hashable | None = None,
        available: Hashable | None = None,
        since: Hashable | None = None,
        until: Hashable | None = None,
        events: pd.DataFrame | None = None,
        items: pd.DataFrame | None = None,
        groups: Hashable | Sequence[Hashable] | None = None,
        horizon: int | None = None,
        ray_address: str | None = None,
    ) -> "Forecaster":
        """Trains and backtests. Trailing rows with a blank target are the periods to forecast.

        Args:
            target, time: Found if only one choice is plausible. A wide sheet needs neither.
            target, time, series: One column or several. Several targets are a series each.
            drivers: By default all other columns that can be drivers.
            frequency: Sum the rows into such periods. Only named drivers are kept, as means.
            gaps: What a period without a row means. "zero" by default with `frequency`.
            count: With `frequency` and in place of a target: True counts rows, and a column counts its distinct values.
            available: A column that is 0 where the item could not be sold. Such periods are unknown.
            since, until: The first and last period to use, such as "2023-11".
            events: Campaigns, fairs and closures, past and planned: `event`, `from`, `to` and any series columns.
            items: A row for each item, with its life, price, stock and attributes. docs/items.md lists the columns.
            groups: Series columns or attributes to learn within. By default the series columns with several series.
            horizon: How far the backtests look ahead, and `predict` by default.
            ray_address: "local" or a cluster's address, to fit batches of series as Ray tasks.
        """
        # A fit that fails must not leave an earlier table's forecasts behind.
        self._state = None
        frequency, gaps = checked("frequency", frequency, Frequency | None), checked("gaps", gaps, Gaps | None)
        rows: dict[str, Any] = {"count": count, "available": available, "since": since, "until": until}
        rows["events"] = None if events is None else as_frame("events", events)
        rows |= {"items": None if items is None else as_frame("items", items), "groups": groups}
        request = Request(target, time, series, drivers, frequency, gaps, **rows)
        table = as_frame("table", table)
        panel = make_panel(table, request, self.settings)
        read_until = partial(_panel_until, table.copy(), request, self.settings) if table.size <= _MOST_KEPT else None
        warn_of_findings(self.fit_panel(panel, horizon, ray_address, UNWATCHED, read_until).state_)
        return self

    @limited_threads()
    def fit_panel(
        self,
        panel: Panel,
        horizon: int | None,
        ray_address: str | None,
        monitor: Monitor,
        read_until: Callable[[str], Panel] | None = None,
    ) -> "Forecaster":
        """For the commands, which warn of its findings. `read_until` reads the table again with that data.until."""
        self._trial = (read_until, horizon) if read_until and len(panel.values) <= _MOST_TRIED else None
        self._state = self._fitted(panel, checked_horizon(horizon), self._changed_settings(), ray_address, monitor)
        return self

    def total_until(self, future: pd.DataFrame | None, horizon: int | None, until: str) -> Total | None:
        """What a new fit with that data.until gives, for a warning that advises it. None for a large or saved model."""
        if self._trial is None:
            return None
        read_until, fitted_horizon = self._trial
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            state = copy(self).fit_panel(read_until(until), fitted_horizon, None, UNWATCHED).state_
            return total_of(state, state.bottom_level(future, horizon), self.device)
        return None

    def _fitted(
        self, panel: Panel, horizon: int | None, changed: set[str], ray_address: str | None, monitor: Monitor
    ) -> ForecastState:
        model, panel = choose_model(panel, self.settings, changed)
        training = Training(_with_limits_in_units(self.settings, panel), self._search(), self.random_state)
        horizon = horizon or int(np.diff(panel.extents)[:, 1].max()) or _usual_horizon(model.season_length)
        plan = Plan(model, Context(Rules(), self.device), training, horizon, panel.can_be_unknown)

        def fit_total(total: Panel) -> ForecastState:
            return self._fitted(total, horizon, set(), None, UNWATCHED)

        return fit_panel(panel, plan, self.optimizer, fit_total, ray_address, monitor)

    def predict(
        self, future: pd.DataFrame | None = None, levels: Sequence[float] = (80, 95), *, horizon: int | None = None
    ) -> pd.DataFrame:
        """The series and time columns, `forecast`, and `lo_80`, `hi_80` and so on for each level in percent.

        `future` holds times and drivers, and `horizon` is a number of periods; give either or both. Drivers
        that are not known are forecast, with a warning and a wider range. Items with a `price` give `revenue` too.
        """
        found = self._predict(future, levels, horizon)
        if prices := Prices.of(self.state_.panel, needs_a_list=True):
            found.table["revenue"] = found.table["forecast"] * prices.ahead(found.requests, found.owners, found.steps)
        return found.table

    def totals(
        self,
        future: pd.DataFrame | None = None,
        levels: Sequence[float] = (80, 95),
        *,
        horizon: int | None = None,
        by: Hashable | Sequence[Hashable] | None = None,
        period: Period | None = None,
    ) -> pd.DataFrame:
        """Sums of the forecast with their own ranges, and `year_before` and `change`. A rate is averaged instead.

        Args:
            future, levels, horizon: As for `predict`.
            by: The series columns or attributes to keep apart. By default all series are summed.
            period: "each", or "month", "quarter" or "year", whose `known` past is included. By default the horizon.
        """
        state, period = self.state_, checked("period", period, Period | None)
        if by is not None and as_names(by) and not state.panel.series_names:
            raise InputError("by names series columns, and this model has a single series.")
        known = [*state.panel.series_names, *state.panel.items.attributes]
        names = (str(find_column(name, known, "The series key")) for name in as_names(by))
        kept, plan = tuple(dict.fromkeys(names)), None if future is None else as_frame("future", future)
        bottom = state.bottom_level(plan, checked_horizon(horizon), by=kept)
        grouping, end = Grouping(kept, spans_of(bottom, period)), EndCheck(state, bottom)
        (table,) = total_tables(state, bottom, [grouping], checked_levels(levels), self.device, also=[end.take])
        if "complete" in table and len(parts := table[period][~table["complete"]].unique()):
            warn(f"The history and the horizon cover only a part of {listing(parts)}, and so does the total.")
        if sway := end.sway(self.device):
            warn(sway.described(bottom, partial(self.total_until, plan, horizon)))
        if prices := Prices.of(state.panel, needs_a_list=True):
            (revenue,) = sums_of(bottom, grouping, [end.values() * prices.by_column(bottom)])
            table = table.assign(revenue=revenue[table.index])
        return table.reset_index(drop=True)

    def stock(
        self,
        lead_time: float | None = None,
        service_level: float = 0.95,
        review: float = 1,
        *,
        future: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """For each series: its `demand` over the lead time and the review period, `safety_stock`, `order_up_to`, and
        the `order` if the table of items says what is on hand. That table's lead times and service levels come first.

        Args:
            lead_time, review: The periods until an order arrives, and between two orders.
            service_level: The chance of not running out before the next order arrives. It is not the fill rate.
            future: As for `predict`.
        """
        settings = StockSettings(lead_time=lead_time, review=review, service_level=service_level)
        plan = None if future is None else as_frame("future", future)
        stock = Stock(self.state_, self.state_.bottom_level(plan, None), plan, settings)
        stock.complete(self.device)
        return stock.table()

    def backtest(self, drivers_known: bool = True) -> pd.DataFrame:
        """MAE, MAPE, RMSE and MASE over rolling origins, beside simple methods, for each series."""
        panel, methods = self.state_.panel, (OURS, *SIMPLE_METHODS)
        errors = self.state_.fits.backtests.errors[:, int(not drivers_known)].reshape(-1, len(BACKTEST_METRICS))
        table = pd.DataFrame(
            {"method": np.tile(methods, len(panel)), **dict(zip(BACKTEST_METRICS, errors.T, strict=True))}
        )
        labelled = panel.labelled(table, np.repeat(range(len(panel)), len(methods)))
        return labelled[np.isfinite(errors[:, 0])].reset_index(drop=True)

    def backtest_forecasts(self, drivers_known: bool = True) -> pd.DataFrame:
        """One row for each series, origin and period: the series and time columns, `origin`, `actual` and `forecast`.

        The origin is the last period that the backtest knew.
        """
        return backtest_table(self.state_, drivers_known)

    def models(self, drivers_known: bool = True) -> pd.DataFrame:
        """Each `model` that takes part, its `weight` in the forecast, and the `mase` of its own backtests."""
        return models_table(self.state_, drivers_known)

    def effects(self) -> pd.DataFrame:
        """For each series and driver: a typical change, and its lasting `effect` on the forecast, also per unit. The
        direction is "unclear" within two standard deviations of zero. `immediate` is the part in the first period,
        and after so many further `periods` nine tenths have come. Largest first."""
        return Trials(self.state_, self.device).table()

    def lifts(self) -> pd.DataFrame:
        """For each series, each promotion, holiday, event and date: `before`, `during`, `after` and `net`, as shares
        of the usual sales in its own periods. Positive drivers and trading days have an `elasticity` instead."""
        return lifts_table(self.state_, Trials(self.state_, self.device).effects)

    def outliers(self) -> pd.DataFrame:
        """The periods that were discounted: the series and time columns, `actual` and `expected`."""
        owners, steps, actual, expected = self.state_.outliers()
        return self.state_.panel.labelled(pd.DataFrame({"actual": actual, "expected": expected}), owners, steps)

    def shifts(self) -> pd.DataFrame:
        """The shifts in level that run to the end of a history: the series, the first period, `ratio` and `offset` to
        the expected values, and `chance_of_lasting`. An item whose sales have stopped has a ratio of 0."""
        return shifts_table(self.state_)

    @property
    def failures(self) -> dict[str, str]:
        """The series that were left out, each with the reason."""
        return dict(self.state_.panel.failures)

    def plot(
        self,
        future: pd.DataFrame | None = None,
        levels: Sequence[float] = (80, 95),
        *,
        horizon: int | None = None,
        series: Hashable | Sequence[Hashable] | None = None,
    ) -> Any:
        """A matplotlib figure of the history and the forecast's fan. Of many series, by default the six largest."""
        from iigatorch.forecasting.charts import forecast_chart

        return forecast_chart(self.state_, self._predict(future, levels, horizon), series)

    @property
    def state_(self) -> ForecastState:
        """All that fitting left behind. Its fields may change between releases."""
        if self._state is None:
            raise InputError("This Forecaster has not been fitted yet. Call fit first.")
        return self._state

    def _predict(self, future: pd.DataFrame | None, levels: Sequence[float], horizon: int | None) -> Prediction:
        plan = None if future is None else as_frame("future", future)
        return Predictor(self.state_, plan, levels, horizon).prediction(self.device)

    def _search(self) -> Algorithm:
        return resized(self.optimizer, **({} if isinstance(self.optimizer, Algorithm) else SMALL_SEARCH))

    def _changed_settings(self) -> set[str]:
        """Those that are not at their defaults."""
        given = vars(self.settings) | {"optimizer": self._search()}
        usual = vars(ForecastSettings()) | {"optimizer": IIGA(**SMALL_SEARCH)}
        return {name for name in given if given[name] != usual[name]}

    @classmethod
    def _schema(cls) -> Schema:
        return FORECASTER

    def _stored(self) -> ForecastState:
        return self.state_

    @classmethod
    def _restored(cls, state: ForecastState) -> "Forecaster":
        model = cls(random_state=state.seed, **vars(state.settings))
        # Set afterwards: a search from outside the package is known by name only, which matters only to a new fit.
        model.optimizer, model._state = state.optimizer, state
        return model


def _with_settings_named(initialiser: Any) -> inspect.Signature:
    """So that help and editors show each setting with its default, though only ForecastSettings lists them."""
    *named, _ = inspect.signature(initialiser).parameters.values()
    settings = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
        for field in fields(ForecastSettings)
        if field.name not in {parameter.name for parameter in named}
    ]
    return inspect.Signature([*named, *settings])


Forecaster.__init__.__signature__ = _with_settings_named(Forecaster.__init__)  # type: ignore[attr-defined]


def _panel_until(table: pd.DataFrame, request: Request, settings: ForecastSettings, until: str) -> Panel:
    return make_panel(table, replace(request, until=until), settings)


def _with_limits_in_units(settings: ForecastSettings, panel: Panel) -> ForecastSettings:
    """Percentages are read as fractions, so a cap of 100 on them can only mean 100%."""
    values, limits = panel.values[:, 0], {"cap": settings.cap, "floor": settings.floor}
    if panel.unit == "%" and any(
        abs(limit or 0) > _PERCENT_IF_ABOVE * np.nanmax(np.abs(values)) for limit in limits.values()
    ):
        limits = {name: None if limit is None else limit / 100 for name, limit in limits.items()}
    for name, is_beyond in (("cap", np.greater), ("floor", np.less)):
        if (limit := limits[name]) is not None and is_beyond(values, limit).any():
            warn(f"The history passes the {name} of {limit:g}, which the forecast may not.")
    return replace(settings, cap=limits["cap"], floor=limits["floor"])


def _usual_horizon(season_length: int) -> int:
    """A season; a quarter of a long one; three periods where there is none."""
    return 3 if season_length <= 2 else season_length if season_length <= 24 else season_length // 4
