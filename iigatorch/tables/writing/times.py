"""Years, quarters, months and dates as people write them."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from iigatorch.core.errors import InputError, warn
from iigatorch.tables.writing.calendar_names import is_weekday, month_number
from iigatorch.tables.writing.date_orders import Time, in_likeliest_order
from iigatorch.tables.writing.numbers import CACHED_CELLS, is_plain_number
from iigatorch.tables.writing.zones import zone_with_offsets

_FIELDS = {
    "Y": r"(?P<year>[12]\d{3})",
    "y": r"(?P<year>[12]\d{3}|\d\d)",
    "Q": r"(?P<quarter>[1-4一二三四])",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<name>[^-/.,'\s\d]{2,12})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o)?",
    "_": r"[-/., ]*(?:(?<= )del? )?",
    "s": r"[-/.] ?",
    "T": r"(?:[t ,]*(?P<hour>\d\d?)(?::|(?<=[t ]\d\d)\.)(?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)?(?: ?(?P<zone>z|utc|[-+]\d\d:?\d\d))?)?",  # noqa: E501
}  # fmt: skip
_FORMS = [
    (kind, re.compile(re.sub(r"<(\w)>", lambda field: _FIELDS[field[1]], form)))
    for kind, forms in {
        "date": [
            r"<Y><s><M><s><D>\.?<T>", "<Y> ?[年년] ?<M> ?[月월] ?<D> ?[日号일]<T>", "<D><_><N><_><y><T>",
            "<N><_><D>[-/, ]+<y><T>", r"<Y><_><N><_><D>\.?<T>", r"<Y>[- ]?w(?P<week>\d\d?)",
        ],
        "either": [r"<D>(?P<mark>[-/.]) ?<M><s><y><T>"],
        "month": [
            "<Y>[-/m]<M>", "<M>[-/]<Y>", r"0?(?P<month>\d\d)\.<Y>", "<Y> ?[年년] ?<M> ?[月월]份?", "<N><_>'?<y>",
            "<Y><_><N>",
        ],
        "quarter": ["<Y>[-/. 年]*q(?:tr ?)?<Q>", "q(?:tr ?)?<Q><_>'?<y>", "<Q>q<_><y>", "<Y> ?年 ?第?<Q>季度?"],
        "year": ["<Y> ?年度?", "fy ?<Y>"],
    }.items()
    for form in forms
]  # fmt: skip
# A zone's name after a clock, since times count by their own clock, and the Russian word for "year".
_ZONE_NAME = r"(?:[a-z]{2,4}t|[ecmp]t|msk|[a-z]+/[a-z_/]+|(?:gmt|utc)[-+][\d:]+)"
_TRAILING_WORDS = re.compile(rf"(?:(?<=:\d\d)|(?<=[ap]m)) \(?{_ZONE_NAME}\)?$|(?<=\d) ?г\.?$")
_WITH_WEEKDAY = [
    re.compile(r"(?P<weekday>[^\d\s,]+),? (?P<date>.{6,})"),
    re.compile(r"(?P<date>.{6,}?),? ?[ (](?P<weekday>[^\d\s,()]+)\)?"),
]
EXCEL_DAYS, EXCEL_EPOCH = (20_000, 80_000), datetime.datetime(1899, 12, 30)


@functools.lru_cache(CACHED_CELLS)
def parse_time(cell: str) -> Time | None:
    if not any(map(str.isdigit, cell)):
        return None
    text = _TRAILING_WORDS.sub("", unicodedata.normalize("NFKC", cell).casefold().strip())
    if time := _parsed(text):
        return time
    for match in filter(None, (form.fullmatch(text) for form in _WITH_WEEKDAY)):
        if (time := _parsed(match["date"])) and time.kind == "date" and is_weekday(match["weekday"]):
            return time
    return None


def serial_date(cell: str) -> Time | None:
    """Of Excel's count of days, which it shows where a cell has lost its format."""
    if not is_plain_number(cell) or not EXCEL_DAYS[0] <= float(cell) <= EXCEL_DAYS[1]:
        return None
    moment = EXCEL_EPOCH + datetime.timedelta(seconds=round(86_400 * float(cell)))
    return Time("date", moment, moment, moment)


def as_times(cells: Sequence[str], times: Sequence[Time], day_first: bool | None, where: str) -> pd.Index:
    """Distinct parsed cells of one column as years, Periods or timestamps."""
    kind = times[0].kind
    if (other := next((cell for cell, time in zip(cells, times, strict=True) if time.kind != kind), None)) is not None:
        raise InputError(f'{where} mixes two kinds of time, "{cells[0]}" and "{other}". Use one of them.')
    starts = _in_own_clock(in_likeliest_order(cells, times, day_first, where), where)
    if kind == "year":
        return starts.year.astype("int64")
    return starts if kind == "date" else starts.to_period(kind[0].upper())


def _parsed(text: str) -> Time | None:
    for kind, form in _FORMS:
        if not (match := form.fullmatch(text)):
            continue
        fields = {name: value for name, value in match.groupdict().items() if value}
        if kind != "either":
            if start := _moment(fields):
                return Time(kind, start, start, start)
            continue
        day, month, year = fields["day"], fields["month"], fields["year"]
        day_first = _moment(fields)
        # Nobody writes the month first with dots.
        month_first = day_first if fields["mark"] == "." else _moment(fields | {"day": month, "month": day})
        year_first = _moment(fields | {"year": day, "day": year}) if len(day) == len(year) else None
        if day_first or month_first or year_first:
            return Time("date", day_first, month_first, year_first, has_an_order=True)
    return None


def _moment(fields: dict[str, str]) -> datetime.datetime | None:
    year = int(fields["year"])
    year += 0 if year > 99 else 2000 if year < 50 else 1900
    month = int(fields.get("month", 1))
    if "quarter" in fields:
        month = 3 * ("1234一二三四".index(fields["quarter"]) % 4) + 1
    if "name" in fields:
        month = month_number(fields["name"]) or 0
    hour = int(fields.get("hour", 0))
    hour = hour % 12 + 12 * (fields["half"] == "pm") if "half" in fields else hour
    try:
        if "week" in fields:
            return datetime.datetime.fromisocalendar(year, int(fields["week"]), 1)
        day, minute, second = int(fields.get("day", 1)), int(fields.get("minute", 0)), int(fields.get("second", 0))
        moment = datetime.datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    zone = fields.get("zone")
    if zone is None or zone[0] not in "+-":
        return moment.replace(tzinfo=datetime.UTC if zone else None)
    offset = datetime.timedelta(hours=int(zone[:3]), minutes=int(zone[0] + zone[-2:]))
    return moment.replace(tzinfo=datetime.timezone(offset)) if abs(offset.days + 0.5) < 1 else None


def _in_own_clock(moments: list[datetime.datetime], where: str) -> pd.DatetimeIndex:
    """Midnights name days, and UTC needs no zone. Offsets that change become a zone that changes with them."""
    offsets = {moment.utcoffset() for moment in moments}
    if None in offsets or not any(offsets) or all(moment.time() == datetime.time() for moment in moments):
        # Nanoseconds, which pandas 2 would choose, end in the year 2262.
        return pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[us]")
    zone = max(moments).tzinfo if len(offsets) == 1 else zone_with_offsets(moments)
    if zone is None:
        zone = max(moments).tzinfo
        warn(f"{where}: the offsets fit no one time zone, so all times are given in the latest, {zone}.")
    return pd.DatetimeIndex([moment.astimezone(datetime.UTC) for moment in moments]).tz_convert(zone)
