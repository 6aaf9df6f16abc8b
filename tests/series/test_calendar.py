import numpy as np
import pandas as pd
import pytest

from iigatorch import InputError
from iigatorch.series.time.inference import infer_calendar
from iigatorch.series.time.values import as_time, labels

offsets = pd.offsets


def dates(step, start="2019-01-01", **options):
    return pd.date_range(start, periods=40, freq=step, **options)


@pytest.mark.parametrize(
    ("times", "name", "season"),
    [
        (pd.Index(range(1990, 2030)), "year", 1),
        (pd.Index(range(0, 200, 5)), "period", 1),
        (pd.Index(2000 + np.arange(40) / 4), "quarter", 4),
        (dates(offsets.YearEnd()), "year", 1),
        (dates(offsets.QuarterEnd()), "quarter", 4),
        (dates(offsets.MonthBegin()), "month", 12),
        (dates(offsets.MonthEnd()), "month", 12),
        (dates(offsets.MonthBegin()) + pd.Timedelta(days=14), "month", 12),
        (dates(offsets.Week(weekday=2)), "week", 52),
        (dates(offsets.Day()), "day", 7),
        (dates(offsets.Day(), "2019-03-10", tz="Europe/Berlin"), "day", 7),
        (dates(offsets.BDay()), "business day", 5),
        (dates(offsets.Hour()), "hour", 24),
        (dates(offsets.Hour(), "2019-03-20 12:00", tz="Europe/Berlin"), "hour", 24),
        (pd.period_range("2019Q1", periods=40, freq="Q"), "quarter", 4),
        (pd.period_range("2019-01", periods=40, freq="M"), "month", 12),
        (pd.period_range("2019", periods=40, freq="Y"), "year", 1),
    ],
)
def test_a_calendar_continues_its_times(times, name, season):
    history = as_time(pd.Series(times[:30]))
    calendar = infer_calendar(history, np.zeros(30))
    ordinals = calendar.ordinals(history)
    calendar.require_consecutive(ordinals)
    assert (calendar.name, calendar.season_length) == (name, season)
    assert labels(calendar.times(ordinals[-1] + calendar.step * np.arange(1, 11))) == labels(times[30:])


@pytest.mark.parametrize(
    ("values", "first"),
    [
        ([44378, 44409], "2021-07-01"),
        ([20210701, 20210801], "2021-07-01"),
        ([202107, 202108], "2021-07"),
        (["01", "02"], "1"),
    ],
)
def test_times_hidden_in_numbers(values, first):
    assert labels(as_time(pd.Series(values)))[0] == first


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["2021-01", "2021-02", "2021-03", "2021-06"], "missing: 2021-04, 2021-05"),
        ([2019, 2020, 2020, 2021], "more than once: 2020"),
        (["2021-01-04", "2021-01-11", "2021-01-18", "2021-01-20"], "2021-01-20|missing"),
        ([2019, None, 2021], "empty in row 1"),
    ],
)
def test_faulty_periods_are_named(values, message):
    def check():
        times = as_time(pd.Series(values, name="t"))
        calendar = infer_calendar(times, np.zeros(len(times)))
        calendar.require_consecutive(calendar.ordinals(times))

    with pytest.raises(InputError, match=message):
        check()
