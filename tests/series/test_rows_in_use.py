"""data.since, data.until and data.available."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import InputError
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

MONTHS = pd.period_range("2021-01", periods=24, freq="M")


def history(table, **request):
    return make_panel(table, Request("y", "t", **request), ForecastSettings())[0]


def numbered(times):
    return pd.DataFrame({"t": times, "y": 1.0 + np.arange(len(times))})


@pytest.mark.parametrize(
    ("times", "since", "until", "kept"),
    [
        (MONTHS, "2021-03", "2022-02", (3, 14)),
        (MONTHS.astype(str), "Mar 2021", "2022-Q1", (3, 15)),
        (MONTHS.to_timestamp(), 2022, None, (13, 24)),
        (MONTHS.to_timestamp(how="end").normalize(), None, "2021-06", (1, 6)),
        (MONTHS.to_timestamp(), pd.Timestamp("2021-02-01"), pd.Period("2021-06"), (2, 6)),
        (MONTHS.strftime("%Y%m").astype(int), None, 202106, (1, 6)),
        (pd.date_range("2021-01-01", periods=72, freq="h", tz="Asia/Tokyo"), "2021-01-01 05:00", "2021-01-02", (6, 48)),
        (range(202101, 202131), 202103, "202107", (3, 7)),
        (range(2001, 2021), "2005", 2010, (5, 10)),
        (range(20), 0, 9, (1, 10)),
    ],
)
def test_both_bounds_are_included_whatever_the_form_of_the_times(times, since, until, kept):
    found = history(numbered(times), since=since, until=until)
    assert found.target.tolist() == list(range(kept[0], kept[1] + 1))
    assert not len(found.planned)


@given(st.sampled_from(["week", "month"]), st.integers(100, 300))
def test_any_day_of_a_summed_period_names_the_whole_period(frequency, place):
    table = numbered(pd.date_range("2018-01-01", periods=400))
    last = table["t"][place].to_period(frequency[0].upper()).end_time
    found = history(table, frequency=frequency, until=str(table["t"][place].date()))
    assert found.target.sum() == table["y"][table["t"] <= last].sum()


def test_a_plan_is_kept_and_the_rows_left_out_join_it():
    table = numbered(MONTHS).assign(price=np.random.default_rng(0).random(24))
    table.loc[21:, "y"] = np.nan
    found = history(table, until="2022-07")
    assert (len(found.target), table["y"].count()) == (19, 21)
    assert found.planned[:, 0].tolist() == table["price"][19:].tolist()


@pytest.mark.parametrize(
    ("times", "bounds", "message"),
    [
        (MONTHS, {"until": "last month"}, "data.until=last month is not a time.*2021-01 to 2022-12"),
        (MONTHS, {"since": 7}, "data.since=7 is not a time"),
        (range(20), {"until": "2021-03"}, "is not a time.*0 to 19"),
        (MONTHS, {"since": "2022-05", "until": 2021}, "No row is left by data.since=2022-05 and data.until=2021"),
    ],
)
def test_a_bound_that_cannot_be_used_is_named(times, bounds, message):
    with pytest.raises(InputError, match=message):
        history(numbered(times), **bounds)


@pytest.mark.parametrize("words", [(0, 1), (False, True), ("No", " yes"), (0, 35), (0, None)])
def test_unavailable_periods_are_unknown_and_the_history_keeps_its_end(words, said):
    is_off = np.isin(range(24), [0, 5, 6, 22, 23])
    table = numbered(MONTHS).assign(stock=[words[not off] for off in is_off])
    found = history(table.assign(y=table["y"] * ~is_off), available="stock")
    np.testing.assert_array_equal(found.target, table["y"].mask(is_off)[1:])
    assert found.drivers.shape[1] == len(found.planned) == 0
    assert "blank" not in said()


def test_a_summed_period_is_scaled_up_to_all_its_rows_or_is_unknown():
    table = pd.DataFrame({"t": pd.date_range("2018-01-01", periods=35), "stock": 1})
    table.loc[[8, 9, 14, 15, 16, 17], "stock"] = 0
    found = history(table.assign(y=10.0 * table["stock"]), available="stock", frequency="week")
    np.testing.assert_array_equal(found.target, [70, 70, np.nan, 70, 70])


@pytest.mark.parametrize(
    ("stock", "name", "message"),
    [("maybe", "stock", 'Row 0, column "stock": "maybe"'), (0, "stock", "never be sold"), (1, "y", "another role")],
)
def test_a_column_that_cannot_say_what_was_available_is_refused(stock, name, message):
    with pytest.raises(InputError, match=message):
        history(numbered(MONTHS).assign(stock=stock), available=name)


@pytest.mark.parametrize(("sold_while_off", "is_named"), [(0, True), (5, False)])
def test_a_stock_flag_among_the_drivers_is_pointed_out(sold_while_off, is_named, said):
    table = numbered(MONTHS).assign(stock=1 - np.isin(range(24), [5, 6, 13, 23]))
    history(table.assign(y=table["y"].where(table["stock"] > 0, sold_while_off)))
    assert ("data.available=stock" in said()) == is_named


def test_a_column_that_is_never_zero_is_remarked_on(said):
    assert np.isfinite(history(numbered(MONTHS).assign(stock=[1, None] * 12), available="stock").target).all()
    assert "changes nothing" in said()
