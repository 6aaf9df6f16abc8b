"""How a calendar, its holidays, its events and the form of the times are stored."""

from iigatorch.persistence.schema import (
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Array,
    ByName,
    Field,
    ListOf,
    Nullable,
    Record,
    Value,
)
from iigatorch.series.time.calendar import Calendar, Unit
from iigatorch.series.time.columns import TimeColumns
from iigatorch.series.time.events import Events
from iigatorch.series.time.fiscal_years import FiscalYears
from iigatorch.series.time.holidays import Holidays

CALENDAR = Record(
    Calendar,
    unit=Value(Unit),
    step=NUMBER,
    offset=WHOLE,
    period=Nullable(TEXT),
    zone=Nullable(TEXT),
    counts_years=FLAG,
    open_slots=ListOf(WHOLE),
    fiscal_days=ListOf(WHOLE),
    in_utc=FLAG,
)
TIME_COLUMNS = Record(
    TimeColumns,
    names=ListOf(TEXT),
    parts=ListOf(TEXT),
    as_text=FLAG,
    spellings=ByName(ByName(TEXT)),
    fiscal=Field(Nullable(Record.of(FiscalYears)), absent=None),
    label=Field(TEXT, absent=""),
)
HOLIDAYS = Record(
    Holidays,
    days_off=Array("days"),
    working_days=Array("days"),
    feasts=ByName(Array("days")),
    weekend=Field(ListOf(WHOLE), absent=(5, 6)),
    rest_day=Field(WHOLE, absent=6),
    known_until=Field(Nullable(WHOLE), absent=None),
)
EVENTS = Record(Events, names=ListOf(TEXT), stretches=Array("stretches 6"))
