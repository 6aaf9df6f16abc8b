"""Each form in which sales are exported gives the panel of the clean table, or a message with the setting."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASES

from iigatorch import InputError, read_table
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.data.future import futures
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.drivers import is_identifier, restating
from iigatorch.series.request import Request
from iigatorch.tables.frames import as_frame


def panel_of(table, *roles, **request):
    table = read_table(CASES / f"{table}.csv") if isinstance(table, str) else table
    return make_panel(as_frame("table", table), Request(*roles, **request), ForecastSettings(max_history=1000))


def ahead(panel, horizon, index=0):
    """The columns that would label a forecast, as text."""
    steps = futures(panel, None, horizon, 1)[index].steps
    table = panel.labelled(pd.DataFrame(index=range(len(steps))), np.full(len(steps), index), steps)
    return table.astype(str).agg(" ".join, axis=1).tolist()


def units(count, seed=0):
    return np.random.default_rng(seed).integers(50, 150, count).astype(float)


def daily(start, end):
    days = pd.date_range(start, end)
    return pd.DataFrame({"date": days, "units": units(len(days))})


def test_orders_need_a_frequency_and_are_then_summed():
    with pytest.raises(InputError, match=r"data\.frequency"):
        panel_of("transactions", "amount", "date")
    orders = pd.read_csv(CASES / "transactions.csv")
    panel = panel_of("transactions", frequency="month")
    np.testing.assert_allclose(panel[0].target, orders.groupby(orders["date"].str[:7])["amount"].sum())
    assert ahead(panel, 1) == ["2025-01"]


@given(st.integers(0, 10**6), st.sampled_from(["hour", "day", "week", "month", "quarter", "year"]))
def test_sums_are_those_of_pandas_periods(seed, frequency):
    random, code = np.random.default_rng(seed), {"hour": "h"}.get(frequency, frequency[0].upper())
    periods = pd.period_range("2001-01-01", periods=16, freq=code)
    start, end = periods[0].start_time, periods[-1].end_time.floor("s")
    times = start + (end - start) * np.r_[0, 1, random.random(900)]
    orders = pd.DataFrame({"when": times, "shop": np.r_[0, 1, random.integers(0, 2, 900)], "paid": units(902, seed)})
    panel = panel_of(orders, "paid", "when", "shop", frequency=frequency)
    expected = orders.groupby(["shop", orders["when"].dt.to_period(code)])["paid"].sum()
    for shop in (0, 1):
        np.testing.assert_allclose(panel[shop].target, expected[shop].reindex(periods, fill_value=0))


@pytest.mark.parametrize(
    ("start", "end", "frequency", "left_out", "following"),
    [
        ("2022-01-01", "2023-06-30", "month", "", "2023-07"),
        ("2022-01-02", "2023-06-29", "month", "2022-01, 2023-06", "2023-06"),
        ("2022-01-01", "2023-06-10", "month", "2023-06", "2023-06"),
        ("2022-01-05", "2022-06-05", "week", "2022-01-03", "2022-06-06"),
        ("2022-01-03", "2022-06-04", "week", "2022-05-30", "2022-05-30"),
    ],
)
def test_a_partial_first_or_last_period_is_left_out(said, start, end, frequency, left_out, following):
    assert ahead(panel_of(daily(start, end), frequency=frequency), 1) == [following]
    assert (f"part of the {frequency}: {left_out}." in said()) if left_out else ("only a part" not in said())


def test_a_month_that_ends_on_a_weekend_is_whole_without_it():
    table = daily("2022-01-01", "2023-04-30")
    assert len(panel_of(table[table["date"].dt.day_of_week < 5], frequency="month")[0].target) == 16


def test_summing_keeps_only_named_drivers_as_means_and_averages_a_daily_plan():
    table = daily("2022-01-01", "2023-02-28").assign(price=lambda t: t["date"].dt.day + units(len(t), 1), order_id=7)
    assert panel_of(table, "units", "date", frequency="month").encoding.names == []
    panel = panel_of(table[:-28], "units", "date", drivers=["price"], frequency="month")
    assert panel[0].drivers[0, 0] == pytest.approx(table["price"][:31].mean())
    assert futures(panel, table[-28:], None, 1)[0].drivers.tolist() == [[pytest.approx(table["price"][-28:].mean())]]


def test_periods_cannot_be_split():
    with pytest.raises(InputError, match="cannot sum"):
        panel_of("clean", frequency="week")


def test_many_absent_periods_are_a_question_and_few_are_unknown(said):
    with pytest.raises(InputError, match=r"data\.gaps=zero"):
        panel_of("no_sale_days")
    assert panel_of("no_sale_days", gaps="zero")[0].target.mean() == pytest.approx(1.5, abs=0.2)
    assert np.isnan(panel_of("no_sale_days", gaps="unknown")[0].target).sum() == 56
    panel = panel_of("weekdays_holiday")
    assert (panel.calendar.season_length, np.isnan(panel[0].target).sum()) == (5, 2)
    assert "count as unknown: 2024-" in said()


@given(st.integers(12, 40), st.integers(1, 10), st.sampled_from(["D", "W", "MS", "QE", "h"]))
def test_one_gap_never_drops_a_series(count, place, frequency):
    table = pd.DataFrame({"t": pd.date_range("2020-01-06", periods=count, freq=frequency), "y": units(count)})
    panel = panel_of(pd.concat([table.assign(s="a"), table.drop(index=place).assign(s="b")]), "y", "t", "s")
    np.testing.assert_array_equal(panel[1].target, table["y"].mask(table.index == place))


def test_with_zero_gaps_a_series_runs_on_to_the_end_of_the_table():
    table = daily("2024-01-01", "2024-01-30")
    panel = panel_of(pd.concat([table.assign(s="a"), table[5:20].assign(s="b")]), "units", "date", "s", gaps="zero")
    assert panel[1].target.tolist() == [*table["units"][5:20], *[0] * 10]


@pytest.mark.parametrize(
    ("case", "season", "following"),
    [
        ("closed_sundays", 6, ["2024-07-15", "2024-07-16"]),
        ("opening_hours", 10, ["2024-05-27 08:00:00", "2024-05-27 09:00:00"]),
        ("fiscal_445", 12, ["2024-01-27", "2024-02-24", "2024-03-30"]),
        ("yyyyww", 52, ["202101", "202102"]),
        ("yyyyww_one_year", 52, ["202451", "202452", "202501"]),
        ("year_month", 12, ["2023 1", "2023 2"]),
        ("dst_offsets", 24, ["2024-10-29 00:00:00+01:00"]),
        ("dst_local", 24, ["2024-10-29 00:00:00", "2024-10-29 01:00:00"]),
        ("pandas_series", 12, ["2024-01-01"]),
        ("wide", 12, ["Alder 2023-01"]),
        ("two_keys", 12, ["North Alder 2022-01"]),
    ],
)
def test_the_table_alone_gives_a_gapless_series_and_its_next_times(case, season, following):
    panel = panel_of(case)
    assert (panel.calendar.season_length, ahead(panel, len(following))) == (season, following)
    assert np.isfinite(panel.values).all()


@given(st.sets(st.integers(0, 6), min_size=1, max_size=4), st.integers(0, 6), st.booleans())
def test_any_closed_weekdays_are_never_forecast(closed, first, with_hours):
    times = pd.date_range(
        f"2024-01-0{first + 1}", periods=70 * (24 if with_hours else 1), freq="h" if with_hours else "D"
    )
    times = times[~times.day_of_week.isin(closed) & (times.hour.isin(range(9, 13)) | (not with_hours))]
    panel = panel_of(pd.DataFrame({"t": times[:-9], "y": units(len(times) - 9)}))
    assert pd.DatetimeIndex(ahead(panel, 9)).equals(times[-9:])


def test_one_store_may_be_closed_while_another_is_open():
    table = daily("2024-01-01", "2024-03-30")
    shut = table[table["date"].dt.day_of_week < 6]
    panel = panel_of(pd.concat([table.assign(store="a"), shut.assign(store="b")]), "units", "date", "store")
    assert (ahead(panel, 1, 0), ahead(panel, 1, 1)) == (["a 2024-03-31"], ["b 2024-04-01"])


@pytest.mark.parametrize("pattern", [(4, 4, 5), (4, 5, 4), (5, 4, 4)])
def test_fiscal_months_keep_their_pattern_and_their_53rd_week(pattern):
    # Retailers end the year on the Saturday nearest to the end of January.
    ends = pd.date_range(
        "2011-01-01", periods=15, freq=pd.offsets.FY5253(weekday=5, startingMonth=1, variation="nearest")
    )
    weeks = np.cumsum((pattern * 4)[:11])
    dates = pd.DatetimeIndex([day for end in ends for day in (end, *(end + pd.to_timedelta(7 * weeks, "D")))])
    panel = panel_of(pd.DataFrame({"t": dates[:60], "y": units(60)}).drop(index=30))
    assert pd.DatetimeIndex(ahead(panel, 100)).equals(dates[60:160])


@pytest.mark.parametrize(("minutes", "season"), [(30, 48), (15, 96)])
def test_parts_of_an_hour(minutes, season):
    times = pd.date_range("2024-01-01", periods=200, freq=f"{minutes}min")
    panel = panel_of(pd.DataFrame({"t": times[:-1], "y": units(199)}))
    assert (panel.calendar.season_length, pd.Timestamp(ahead(panel, 1)[0])) == (season, times[-1])


MONTHS, WEEKS = pd.date_range("2019-01-01", periods=25, freq="MS"), pd.date_range("2020-08-03", periods=25, freq="7D")
QUARTERS, HOURS = pd.date_range("2015-01-01", periods=25, freq="QS"), pd.date_range("2020-01-01", periods=73, freq="h")


@pytest.mark.parametrize(
    "columns",
    [
        {"Jahr": MONTHS.year, "Monat": MONTHS.month},
        {"month": MONTHS.strftime("%b"), "year": MONTHS.year},
        {"year": MONTHS.year, "name": MONTHS.strftime("%B")},
        {"年": MONTHS.strftime("%Y年"), "月": [f"{month}月" for month in MONTHS.month]},
        {"year": QUARTERS.year, "q": [f"Q{quarter}" for quarter in QUARTERS.quarter]},
        {"year": QUARTERS.year, "quarter": QUARTERS.quarter},
        {"year": WEEKS.isocalendar()["year"].to_numpy(int), "week": WEEKS.isocalendar()["week"].to_numpy(int)},
        {"year": WEEKS.year, "month": WEEKS.month, "day": WEEKS.day},
        {"date": HOURS.normalize(), "hour": HOURS.hour},
        {"date": HOURS.normalize(), "time": HOURS.strftime("%H:%M")},
    ],
    ids=lambda columns: "-".join(columns),
)
@pytest.mark.parametrize("is_named", [True, False])
def test_times_in_several_columns_come_back_in_them(columns, is_named):
    table = pd.DataFrame(columns).assign(y=lambda t: units(len(t)))
    panel = panel_of(table[:-1].sample(frac=1, random_state=0), "y", list(columns) if is_named else None)
    assert panel[0].target.tolist() == table["y"][:-1].tolist()
    found = panel.labelled(pd.DataFrame(index=[0]), np.zeros(1, dtype=int), np.zeros(1, dtype=int))
    assert found.iloc[0].to_dict() == table[list(columns)].iloc[-1].to_dict()
    assert futures(panel, table[-1:], None, 1)[0].steps.tolist() == [0]


def test_doubtful_times_get_a_message(said):
    twelve = pd.DataFrame({"code": range(202401, 202413), "y": units(12)})
    assert ahead(panel_of(twelve, "y", "code"), 1) == ["2025-01"]
    assert "is a week" in said()
    assert ahead(panel_of(twelve.rename(columns={"code": "Week"}), "y", "Week"), 1) == ["202413"]
    with pytest.raises(InputError, match="2021 has no ISO week 53"):
        panel_of(pd.DataFrame({"week": range(202140, 202154), "y": units(14)}))
    months = pd.date_range("2020-04-01", periods=30, freq="MS")
    fiscal = pd.DataFrame({"year": months.year - (months.month < 4), "month": months.strftime("%b"), "y": units(30)})
    with pytest.raises(InputError, match="fiscal year"):
        panel_of(fiscal)


ZONES = ["Europe/Berlin", "America/Sao_Paulo", "Australia/Lord_Howe", "dateutil/America/New_York", "UTC+05:30", "UTC"]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("start", ["2017-09-25", "2018-02-01", "2017-10-22"])
@pytest.mark.parametrize("form", ["pandas", "pyarrow", "text"])
def test_days_stay_days_across_any_clock_change(zone, start, form):
    days = pd.date_range(start, periods=80)
    local = days.tz_localize(zone, nonexistent="shift_forward", ambiguous=np.ones(80, dtype=bool))
    column = pd.Series(local[:15])
    if form == "pyarrow" and "dateutil" not in zone:
        column = column.astype(f"timestamp[us, tz={zone.replace('UTC+', '+')}][pyarrow]")
    panel = panel_of(pd.DataFrame({"t": column.astype(str) if form == "text" else column, "y": units(15)}))
    assert [label[:10] for label in ahead(panel, 65)] == days[15:].strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/Europe/Berlin", "UTC-03:00"])
@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("known", [40, 80])
def test_hours_keep_the_users_clock_with_the_change_behind_or_ahead(said, zone, start, known):
    times = pd.date_range(start, periods=110, freq="h", tz=zone)
    table = pd.DataFrame({"t": times, "y": 1.0 + times.hour})
    panel = panel_of(table[:known])
    assert ahead(panel, 30) == times[known : known + 30].astype(str).tolist()
    target = panel[0].target
    assert ((target == 1 + np.arange(len(target)) % 24) | np.isnan(target)).all()
    assert len(futures(panel, table[known:], None, 1)[0].steps) == 110 - known
    assert "unknown" not in said()


def test_a_repeated_hour_that_is_no_clock_change_is_refused():
    table = pd.DataFrame({"t": HOURS, "y": units(73)})
    with pytest.raises(InputError, match="more than once: 2020-01-01 02:00"):
        panel_of(pd.concat([table, table[2:3]]), "y", "t")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("header", ["%Y-%m", "%b %Y", "%Y%m", "%Y年%m月", "%d/%m/%Y", None])
def test_a_wide_sheet_is_its_long_table(order, header):
    values = units(50).reshape(2, 25)
    wide = pd.DataFrame(values, columns=MONTHS if header is None else MONTHS.strftime(header)).iloc[:, ::order]
    wide = wide.assign(Total=values.sum(axis=1))
    wide.insert(0, "product", ["Alder", "Birch"])
    wide.to_excel("wide.xlsx", index=False)
    for table in (wide, read_table("wide.xlsx")):
        panel = panel_of(table)
        assert (panel.labels, panel.values.ravel().tolist()) == (["Alder", "Birch"], values.ravel().tolist())


def test_rows_that_are_indicators_become_the_target_and_its_drivers(steel):
    wide = steel.set_index("year").T.rename_axis("indicator").reset_index()
    wide.insert(1, "code", [f"X{index}" for index in range(10)])
    np.testing.assert_array_equal(panel_of(wide, "STEEL_SALES").values, panel_of(steel, "steel_sales", "year").values)
    both = panel_of(pd.concat([wide.assign(country="a"), wide.assign(country="b")]), "steel_sales", drivers=["gdp"])
    assert (both.labels, both.encoding.names) == (["a", "b"], ["gdp"])
    with pytest.raises(InputError, match='Did you mean "steel_sales"'):
        panel_of(wide, "steel_sale")


@pytest.mark.parametrize("case", ["promo_blank_flag", "promo_blank_text", "discount_blank"])
def test_a_blank_promotion_is_none(said, case):
    panel, cells = panel_of(case), pd.read_csv(CASES / f"{case}.csv").iloc[:, 2]
    assert panel.values[:, 1:].any(axis=1).tolist() == cells.notna().tolist()
    assert np.isfinite(panel[0].planned).all()
    assert "A blank cell means none" in said()


def test_a_blank_level_is_not_none():
    table = pd.DataFrame({"t": range(30), "y": units(30), "gdp": units(30, 1), "price": 100 + units(30, 2) / 50})
    table.loc[table.index % 3 > 0, "gdp"], table.loc[~table.index.isin([0, 4, 5, 13, 22]), "price"] = np.nan, np.nan
    assert panel_of(table, "y", "t").values.min() >= 50


def test_spellings_and_new_kinds(said):
    assert panel_of("promo_case", "sales").encoding.column_names == ["price", "promo = flyer", "promo = radio spot"]
    panel_of("promo_new_kind")
    assert all(phrase in said() for phrase in ('"Flyer" as "flyer"', 'lack: "television"'))


def test_columns_that_follow_from_the_date_or_identify_a_row_are_no_drivers_unless_named():
    months = pd.date_range("2019-01-01", periods=30, freq="MS")
    followers = {
        "month number": months.month,
        "season": np.array(["winter", "spring", "summer", "autumn"])[months.month % 12 // 3],
        "index": range(30),
        "year": months.year,
    }
    others = {"record_id": units(30, 1).astype(int), "ref": [f"A{i}" for i in range(30)], "price": units(30, 2)}
    table = pd.DataFrame({"t": months, "y": units(30), "sale month": months.month == 11} | followers | others)
    assert panel_of(table, "y", "t").encoding.names == ["sale month", "price"]
    panel = panel_of(table[:24], "y", "t", drivers=[*followers, "sale month"])
    np.testing.assert_array_equal(futures(panel, None, 6, 1)[0].drivers, panel.encoding.matrix(table[24:]))


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        (lambda y, price: {"value": 9.99 * y}, []),
        (lambda y, price: {"value": (y * price).round(2), "price": price}, ["price"]),
        (lambda y, price: {"revenue": y * price}, []),
        (lambda y, price: {"online": y - price, "shop": price}, ["shop"]),
        (lambda y, price: {"visitors": 3 * y + 10 * price, "price": price}, ["visitors", "price"]),
    ],
)
def test_a_column_that_restates_the_target(said, columns, kept):
    y, price = units(40), np.random.default_rng(1).normal(10, 0.5, 40)
    table = pd.DataFrame({"t": range(40), "y": y} | columns(y, price))
    assert panel_of(table, "y", "t").encoding.names == kept
    assert ("restates" in said()) == (len(kept) < table.shape[1] - 2)
    assert len(panel_of(table, "y", "t", drivers=list(table)[2:]).encoding.names) == table.shape[1] - 2


@pytest.mark.filterwarnings("error")
@given(st.integers(-250, 250))
def test_which_column_restates_the_target_does_not_depend_on_units(exponent):
    y, shop = units(40), np.random.default_rng(1).normal(10, 0.5, 40)
    table = pd.DataFrame({"y": y, "shop": shop, "online": y - shop}) * 10.0**exponent
    assert restating(table, "y", ["shop", "online"], np.zeros(40, dtype=int)) == ["online"]


def test_a_future_table_of_times_alone_keeps_the_plan():
    panel = panel_of("promo_blank_text")
    times = read_table(CASES / "promo_blank_text.csv")[["month"]][-6:]
    np.testing.assert_array_equal(futures(panel, times, None, 1)[0].drivers, panel[0].planned)


@pytest.mark.parametrize(("name", "rows"), [("store", slice(None)), ("store_id", slice(1, None))])
def test_numbered_series_are_found_by_their_balance_or_their_name(name, rows):
    table = pd.concat(daily("2024-01-01", "2024-01-20").assign(**{name: store}) for store in (11, 12, 15))
    assert panel_of(table[rows]).keys == ((11,), (12,), (15,))


def test_numbers_that_come_unevenly_are_no_series():
    table = pd.concat(daily("2024-01-01", "2024-01-20").assign(boxes=count) for count in (11, 12, 15))
    with pytest.raises(InputError, match="Name the column to forecast"):
        panel_of(table[1:])


@pytest.mark.parametrize(("rows", "expected"), [(9, False), (10, True)])
def test_text_that_is_new_in_every_row_is_an_identifier_from_ten_rows_on(rows, expected):
    assert is_identifier(pd.Series([f"note {row}" for row in range(rows)], name="remark", dtype=object)) == expected


def test_rows_of_years_are_summed_by_year_and_by_nothing_shorter():
    table = pd.DataFrame({"year": np.repeat(range(2015, 2021), 2), "units": units(12)})
    panel = panel_of(table, "units", "year", frequency="year")
    assert panel[0].target.tolist() == table.groupby("year")["units"].sum().tolist()
    assert ahead(panel, 1) == ["2021"]
    for wrong, frequency in ((table, "month"), (table.assign(year=table["year"] - 2014), "year")):
        with pytest.raises(InputError, match="needs dates"):
            panel_of(wrong, "units", "year", frequency=frequency)


@pytest.mark.parametrize("minute", [0, 30])
@pytest.mark.parametrize(("closes_on_saturday", "season"), [(17, 8), (13, 44)])
def test_opening_hours_keep_their_minutes_and_uneven_days_make_the_week_the_season(minute, closes_on_saturday, season):
    hours = pd.date_range(f"2024-01-01 00:{minute:02}", "2024-01-29 23:59", freq="h")
    closes = np.select([hours.day_of_week < 5, hours.day_of_week == 5], [17, closes_on_saturday], 0)
    hours = hours[(hours.hour >= 9) & (hours.hour < closes)]
    panel = panel_of(pd.DataFrame({"time": hours, "units": units(len(hours))}))
    assert panel.calendar.season_length == season
    assert ahead(panel, 9)[::8] == [f"2024-01-30 09:{minute:02}:00", f"2024-01-31 09:{minute:02}:00"]


@pytest.mark.parametrize(("form", "expected"), [(str, str), (pd.Timestamp, pd.Timestamp)])
def test_times_come_back_as_text_only_if_they_came_so(form, expected):
    table = daily("2024-01-01", "2024-01-20")
    panel = panel_of(table.assign(date=table["date"].dt.strftime("%Y-%m-%d").map(form)))
    assert type(panel.labelled(pd.DataFrame(index=[0]), np.zeros(1, int), np.zeros(1))["date"][0]) is expected
    numbered = panel_of(table.assign(date=list(map(str, range(1, 21)))), "units", "date")
    assert numbered.labelled(pd.DataFrame(index=[0]), np.zeros(1, int), np.zeros(1))["date"][0] == 21
