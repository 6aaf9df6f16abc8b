"""How a forecaster is stored. The file holds its model's prior and constants too, so retuning them cannot change it."""

from dataclasses import replace
from typing import Any

import numpy as np

from iigatorch.features.schema import ENCODING
from iigatorch.forecasting.data.anomalies import AllAnomalies
from iigatorch.forecasting.data.date_columns import DATE_COLUMNS
from iigatorch.forecasting.data.items import Items
from iigatorch.forecasting.data.lifts import AllLifts
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.profiles import AllProfiles
from iigatorch.forecasting.data.regressors import CalendarRegressors
from iigatorch.forecasting.data.responses import AllResponses, Basis
from iigatorch.forecasting.data.siblings import Pool, Pooling
from iigatorch.forecasting.models.choice import MODELS
from iigatorch.forecasting.models.pooled.model import Layout, PooledNetwork
from iigatorch.forecasting.rules import BottomLevelRules, DriverRules, RangeRules, Rules, TotalRules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.forecasting.state import BacktestResults, Factors, ForecastState, Reconciliation, SeriesFits
from iigatorch.persistence.schema import (
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Array,
    Arrays,
    ByName,
    Choice,
    ConfigKeys,
    Field,
    ListOf,
    Nullable,
    OneOf,
    Record,
    Schema,
    Value,
)
from iigatorch.search import ALGORITHMS
from iigatorch.series.request import Aggregate, Frequency
from iigatorch.series.time.schema import CALENDAR, EVENTS, HOLIDAYS, TIME_COLUMNS

_POOL = Record(
    Pool, index=Array("periods"), start=NUMBER, knees=Array("drivers"), prior=Nullable(Array("rows columns"))
)
_POOLING = Record(
    Pooling,
    pools=ListOf(_POOL),
    pool_of=Array("series"),
    index_effects=Array("rows"),
    coefficients=Array("series drivers_and_index"),
    variances=Array("series drivers_and_index"),
    shortness=Array("series"),
)
_LIFTS = Record(
    AllLifts, owners=Array("rows"), columns=Array("rows"), sizes=Array("rows 2"), constants=Array("series 10")
)
_BASIS = Record.of(Basis, table=Array("terms 6"), is_relative=Array("drivers"), limits=Array("2 drivers"))
_RESPONSES = Record(
    AllResponses,
    bases=ListOf(_BASIS),
    basis_of=Array("series"),
    centres=Array("series drivers"),
    means=Array("series terms"),
    sizes=Array("series terms"),
    covariances=Array("series terms terms"),
    are_borrowed=Array("series drivers"),
    scales=Array("series"),
)
_PROFILES = Record(
    AllProfiles,
    owners=Array("profiles"),
    seasons=Array("profiles slots"),
    ramps=Array("profiles slots"),
    constants=Array("profiles 8"),
)
_FACTORS = {"first": NUMBER, "factors": Array("series periods")}
_REGRESSORS = Record.of(CalendarRegressors, holidays=ListOf(HOLIDAYS), regions=Array("series"), events=EVENTS)
_ITEMS = Record(
    Items,
    attributes=ByName(ListOf(TEXT)),
    levels=ListOf(ListOf(TEXT)),
    lives=Array("series 2"),
    loans=Array("loans 6"),
    handovers=Array("pairs 2"),
    numbers=Field(ByName(Array("series")), absent={}),
)


class _PanelRecord(Record):
    """An older file has one country's `holidays` in place of the regressors."""

    def read(self, stored: Any, arrays: Arrays) -> Panel:
        panel = super().read({key: value for key, value in stored.items() if key != "holidays"}, arrays)
        if stored.get("holidays") is None:
            return panel
        return replace(panel, regressors=CalendarRegressors(holidays=(HOLIDAYS.read(stored["holidays"], arrays),)))


_PANEL = _PanelRecord(
    Panel,
    target_name=TEXT,
    unit=TEXT,
    aggregate=Value(Aggregate | None),
    is_rate=FLAG,
    time=TIME_COLUMNS,
    series_names=ListOf(TEXT),
    calendar=CALENDAR,
    frequency=Value(Frequency | None),
    encoding=ENCODING,
    derived=ByName(TEXT),
    occasions=Field(_REGRESSORS, attribute="regressors", absent=CalendarRegressors()),
    feast_windows=ListOf(Array("years days")),
    keys=ListOf(ListOf(Value(int | str))),
    is_named_total=Array("series"),
    values=Array("rows columns"),
    extents=Array("series 3"),
    next_ordinals=Array("series"),
    closed=Nullable(Array("series week")),
    failures=ByName(TEXT),
    fiscal_start=Field(WHOLE, absent=1),
    items=Field(_ITEMS, absent=Items()),
    measures=Field(ListOf(TEXT), absent=()),
)
_BACKTESTS = Record(
    BacktestResults,
    count=Array("series"),
    ahead=Array("series"),
    periods_back=Array("series backtests"),
    forecasts=Array("series cases backtests ahead"),
    errors=Array("series cases methods metrics"),
    calibration=Array("series cases"),
    recent_errors=Array("series cases periods"),
)
_NETWORK = Record.of(
    PooledNetwork,
    layout=Record.of(Layout, dates=DATE_COLUMNS, surprise=Array("periods")),
    centre=Array("inputs", as_tensor=True),
    weights=Array("members weights", as_tensor=True),
)
_ANOMALIES = Record(
    AllAnomalies,
    outliers=Array("outliers 3"),
    shifts=Array("shifts 7"),
    off_seasons=Array("slots 4"),
    collapses=Field(Array("collapses 2"), absent=np.empty((0, 2))),
)
_RULES = Record.of(
    Rules,
    ledger=Field(Record.of(BottomLevelRules), attribute="bottom"),
    drivers=Record.of(
        DriverRules,
        tries_effects=Field(FLAG, absent=False),
        settling_half_lives=Field(NUMBER, absent=0.0),
        longest_trial=Field(WHOLE, absent=2),
        unsettled_share=Field(NUMBER, absent=0.0),
    ),
    ranges=Record.of(
        RangeRules,
        most_growth=Field(Nullable(NUMBER), absent=None),
        least_growth=Field(NUMBER, absent=1.0),
        least_rate=Field(NUMBER, absent=0.0),
    ),
    totals=Record.of(TotalRules, least_width=Field(NUMBER, absent=0.0)),
)


def _with_model(name: str) -> Record:
    kind = MODELS[name]
    reconciliation = Record(Reconciliation, total=FORECASTER, series=Array("summed"), **_FACTORS)
    return Record(
        ForecastState,
        settings=ConfigKeys(ForecastSettings),
        optimizer=Choice(ALGORITHMS),
        seed=WHOLE,
        horizon=WHOLE,
        rules=_RULES,
        panel=_PANEL,
        model=OneOf(**{name: Record.of(kind, **kind.field_schemas)}),
        fits=Record(
            SeriesFits,
            state=kind.state_schema,
            effects=Array("series drivers 3"),
            curves=ByName(Array("series steps")),
            backtests=_BACKTESTS,
            are_skewed=Array("series"),
        ),
        anomalies=_ANOMALIES,
        pooling=Nullable(_POOLING),
        network=Nullable(_NETWORK),
        lifts=Nullable(_LIFTS),
        responses=Field(Nullable(_RESPONSES), absent=None),
        profiles=Field(Nullable(_PROFILES), absent=None),
        subtotals=Nullable(Array("pairs 3")),
        level_factors=Field(ByName(Record(Factors, **_FACTORS)), absent={}),
        reconciliation=Nullable(reconciliation),
        weights=ByName(Array("cases")),
        mase=ByName(Array("cases")),
    )


class _Forecaster(Schema):
    """The model's name says how its fields and its state are stored."""

    def write(self, value: ForecastState, arrays: Arrays, path: str) -> Any:
        (name,) = (name for name, kind in MODELS.items() if kind is type(value.model))
        return _with_model(name).write(value, arrays, path)

    def read(self, stored: Any, arrays: Arrays) -> ForecastState:
        (name,) = stored["model"]
        return _with_model(name).read(stored, arrays)


FORECASTER = _Forecaster()
