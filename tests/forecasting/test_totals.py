import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASES

from iigatorch import DataWarning, Forecaster, InputError, load, read_table
from iigatorch.commands.forecast.results import Results
from iigatorch.forecasting.data.subtotals import subtotals
from iigatorch.forecasting.rules import BottomLevelRules
from iigatorch.series.rates import looks_like_a_rate

Z80 = 1.2816


def quick(**settings):
    return Forecaster(**{"members": 4, "backtests": 2} | settings)


def months(values, start="2019-01"):
    values = np.atleast_2d(values)
    times = pd.period_range(start, periods=values.shape[1], freq="M")
    return pd.concat(pd.DataFrame({"shop": f"s{i}", "month": times, "y": own}) for i, own in enumerate(values))


def width(table):
    return (table["hi_80"] - table["lo_80"]).to_numpy()


@pytest.fixture(scope="module")
def stores():
    table = read_table(CASES / "two_keys.csv")
    table = table[table["month"] < table["month"].max() - 3]
    return table, quick().fit(table, "units", "month", ["store", "item"], horizon=10)


@pytest.mark.parametrize("by", [None, "store", ["item"], ["item", "store"]])
@pytest.mark.parametrize("period", [None, "each", "month", "quarter", "year"])
def test_totals_are_the_sums_that_pandas_gives(stores, by, period):
    table, model = stores
    forecast = model.predict().rename(columns={"forecast": "units"})
    rows = pd.concat([table, forecast]) if period in ("quarter", "year") else forecast
    keys = [rows[name] for name in ([by] if isinstance(by, str) else by or [])]
    keys += {"each": [rows["month"]], "month": [rows["month"]], "quarter": [rows["month"].dt.asfreq("Q")],
             "year": [rows["month"].dt.year], None: []}[period]  # fmt: skip
    found = model.totals(by=by, period=period)
    if keys:
        expected = rows["units"].groupby(keys).sum()[found.set_index(list(found)[: len(keys)]).index]
    else:
        expected = rows["units"].sum()
    np.testing.assert_allclose(found["forecast"], expected)
    assert (np.diff(found[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]]) > 0).all()


def test_a_year_holds_its_known_months_and_says_when_it_is_partial(stores):
    table, model = stores
    by_year = table.groupby(table["month"].dt.year)["units"].sum()
    with pytest.warns(DataWarning, match=f"only a part of {by_year.index[-1] + 1}"):
        found = model.totals(period="year")
    assert found["complete"].tolist() == [True, False]
    assert found["known"].tolist() == [by_year.iloc[-1], 0]
    assert found["year_before"][0] == by_year.iloc[-2]
    a_year_on = table[(table["month"] + 12).isin(model.predict()["month"])]
    assert model.totals()["year_before"][0] == a_year_on["units"].sum()
    assert model.totals(horizon=13)["year_before"].isna().all()


def test_a_total_of_one_value_has_its_range_and_a_saved_model_the_same_totals(stores):
    _, model = stores
    pd.testing.assert_frame_equal(model.totals(by=["store", "item"], period="each").iloc[:, :8], model.predict())
    model.save("m.safetensors")
    pd.testing.assert_frame_equal(load("m.safetensors").totals(by="store"), model.totals(by="store"))
    assert list(model.totals(levels=[])) == ["forecast", "year_before", "change"]


def test_mistakes(stores, steel):
    with pytest.raises(InputError, match='Did you mean "store"'):
        stores[1].totals(by="stor")
    with pytest.raises(InputError, match="period must be each or month"):
        stores[1].totals(period="week")
    model = quick().fit(steel[["year", "steel_sales"]], "steel_sales", "year")
    with pytest.raises(InputError, match="years, which cannot be summed by month"):
        model.totals(period="month")
    with pytest.raises(InputError, match="single series"):
        model.totals(by="year")


@pytest.mark.parametrize(("lasts", "variance"), [(False, 12), (True, np.square(np.arange(1, 13)).sum())])
def test_the_range_over_a_horizon_follows_how_long_errors_last(lasts, variance):
    shocks = np.random.default_rng(0).normal(size=(12, 72))
    model = quick(pool=False).fit(months(200 + (shocks.cumsum(axis=1) if lasts else shocks)), "y", "month", "shop")
    total, bounds_added = width(model.totals(by="shop")), width(model.predict()).reshape(12, 12).sum(axis=1)
    # The truth's own range is the narrowest that is right. A model must also allow for a trend that is not there.
    assert np.median(total) > 0.8 * 2 * Z80 * variance**0.5
    assert (0.8 < np.median(total / bounds_added) < 0.95) if lasts else np.median(total / bounds_added) < 0.6


@pytest.mark.parametrize("backtests", [0, 6])
@pytest.mark.parametrize("shared", [0.0, 0.5, 1.0])
def test_the_range_over_series_follows_what_they_share(shared, backtests):
    random = np.random.default_rng(0)
    noise = shared**0.5 * random.normal(size=60) + (1 - shared) ** 0.5 * random.normal(size=(16, 60))
    model = quick(backtests=backtests, pool=False).fit(months(100 + noise), "y", "month", "shop")
    over_the_sum = width(model.totals(period="each")).sum() / width(model.predict()).sum()
    assert over_the_sum == pytest.approx((shared + (1 - shared) / 16) ** 0.5, rel=0.3)


def test_series_that_move_together_but_err_apart_have_a_narrow_total():
    """Their changes would say that they err together. Only their backtests show that a known driver moves them."""
    random = np.random.default_rng(0)
    heat = random.normal(size=60)
    table = months(100 + 10 * heat + random.normal(size=(16, 60))).assign(heat=np.tile(heat, 16))
    model = quick(backtests=6, pool=False).fit(
        table.assign(y=table["y"].where(table["month"] < "2023-07")), "y", "month", "shop"
    )
    # Independent errors would give a quarter, and errors that follow the driver 1.
    assert 0.2 < width(model.totals(period="each")).sum() / width(model.predict()).sum() < 0.5


@pytest.mark.parametrize("period", ["month", "year"])
@pytest.mark.parametrize("is_numbered", [True, False])
def test_a_numbered_week_counts_for_its_thursday_and_a_dated_one_for_its_date(is_numbered, period):
    mondays = pd.date_range("2023-01-02", "2025-05-05", freq="7D")
    iso = mondays.isocalendar().reset_index(drop=True).astype(int)
    times = {"week": 100 * iso["year"] + iso["week"] if is_numbered else mondays}
    table = pd.DataFrame(times | {"y": 100.0 + np.random.default_rng(0).integers(0, 30, len(mondays))})
    model = quick(backtests=0).fit(table[:-24], "y", "week", horizon=24)
    values = pd.Series(np.r_[table["y"][:-24], model.predict()["forecast"]])
    days = mondays + pd.Timedelta(days=3 * is_numbered)
    expected = values.groupby(days.to_period("M") if period == "month" else days.year).sum()
    found = model.totals(period=period).set_index(period)["forecast"]
    np.testing.assert_allclose(found, expected[found.index])


def test_sums_of_rare_sales_have_the_range_of_a_count():
    sales = np.random.default_rng(0).poisson(0.4, (30, 48)).astype(float)
    total = quick().fit(months(sales), "y", "month", "shop").totals().iloc[0]
    assert total["lo_80"] < 30 * 12 * 0.4 < total["hi_80"]
    assert 2 * Z80 * 12 < total["hi_80"] - total["lo_80"] < 8 * Z80 * 12


def test_ended_series_are_named_and_left_out(said):
    table = read_table(CASES / "panel_new.csv")
    model = quick().fit(table, "units", "month", "item")
    ends, forecast = table.groupby("item")["month"].max(), model.predict(horizon=6)
    current = forecast[forecast["item"].map(ends) == ends.max()]
    assert model.totals(horizon=6)["forecast"][0] == pytest.approx(current["forecast"].sum())
    assert all(
        f'"{item}" ({end})' in said() for item, end in ends[ends < ends.max()].items() if item in set(forecast["item"])
    )


@pytest.mark.parametrize("shift", [-1, 1, 2])
def test_a_late_or_early_report_does_not_move_the_calendar(said, shift):
    table = months(100 + np.random.default_rng(0).normal(size=(4, 26)))
    table = table[table["month"] <= pd.Period("2020-12") + shift * (table["shop"] == "s0").to_numpy()]
    found = quick().fit(table, "y", "month", "shop").totals(period="each", horizon=3)
    assert found["month"].astype(str).tolist() == ["2021-01", "2021-02", "2021-03"]
    assert found["forecast"].between(390, 410).all()
    assert '"s0" over the same periods' in said()


def test_a_series_that_sums_the_others_is_not_counted_twice(said):
    model = quick().fit(read_table(CASES / "stores_total.csv"), "units", "month", "store")
    forecast = model.predict()
    assert model.totals()["forecast"][0] == pytest.approx(forecast["forecast"][forecast["store"] != "All stores"].sum())
    assert 'sum of other series: "All stores"' in said()


@given(st.integers(0, 1000), st.integers(2, 4), st.integers(2, 5), st.booleans(), st.booleans())
def test_subtotals_are_found_by_their_values_alone(seed, regions, shops, has_two_keys, comes_first):
    random, rows = np.random.default_rng(seed), []
    season = 1 + 0.3 * np.sin(np.arange(24) / 2)
    values = random.integers(1, 4, (regions, shops, 1)) * 1000 * season * random.normal(1, 0.02, (regions, shops, 24))
    for region, own in enumerate(values):
        parts, whole = (
            [((region, shop), row, False) for shop, row in enumerate(own)],
            [((region, "x"), own.sum(0), True)],
        )
        rows += whole + parts if comes_first else parts + whole
    keys, histories, expected = zip(*rows, (("x", "x"), values.sum(axis=(0, 1)), True), strict=True)
    keys = keys if has_two_keys else [(f"{a}-{b}",) for a, b in keys]
    found = subtotals(np.round(histories), keys, np.zeros(len(keys), bool), BottomLevelRules())
    assert sorted(found) == np.flatnonzero(expected).tolist()


def test_rates_are_averaged_and_keep_their_cap(said):
    model = quick(cap=100).fit(read_table(CASES / "occupancy.csv"), "occupancy", "month")
    total = model.totals().iloc[0]
    assert total["forecast"] == pytest.approx(model.predict()["forecast"].mean())
    assert total["hi_95"] <= 1 + 1e-12
    assert "aggregate=sum" in said()
    summed = quick(aggregate="sum").fit(read_table(CASES / "occupancy.csv"), "occupancy", "month")
    assert summed.totals()["forecast"][0] == pytest.approx(summed.predict()["forecast"].sum())


def test_daily_rates_are_averaged_into_months(said):
    days = pd.DataFrame({"day": pd.date_range("2022-01-01", "2022-12-31"), "conversion rate": 3.5})
    assert quick().fit(days, frequency="month").predict(horizon=1)["forecast"][0] == pytest.approx(3.5)
    assert "averaged" in said()


def test_which_names_are_rates():
    rates = ["unemployment_rate", "MarketShare", "avg basket", "Price (EUR)", "margin %", "入住率"]
    amounts = ["units", "crates", "generated", "shares_sold", "total price", "full price units", "operations", "销量"]
    assert [name for name in rates + amounts if looks_like_a_rate(name, "", np.arange(9.0))] == rates
    assert not looks_like_a_rate("price", "$", np.arange(9.0), are_orders=True)


def test_days_are_compared_by_weekday_and_months_by_date():
    days = pd.date_range("2023-01-01", "2025-01-20")
    sales = pd.Series(100 + 30 * (days.day_of_week > 4) + np.random.default_rng(0).integers(0, 9, len(days)), days)
    model = quick(backtests=0).fit(sales.rename_axis("day").reset_index(name="y"), "y", "day")
    assert model.totals(horizon=10)["year_before"][0] == sales["2024-01-23":"2024-02-01"].sum()
    found = model.totals(horizon=39, period="month")
    assert found["year_before"].tolist() == [sales["2024-01"].sum(), sales["2024-02"].sum()]
    assert found["known"].tolist() == [sales["2025-01"].sum(), 0]
    assert model.totals(horizon=365)["year_before"][0] == pytest.approx(sales["2024-01-21":].sum(), rel=0.005)


def parts_of(model, horizon=None):
    total = model.totals(horizon=horizon, period="each")["forecast"].to_numpy()
    parts = Results.of(model, None, (), horizon).parts
    np.testing.assert_allclose(parts.sum(axis=1), total)
    return parts


@pytest.mark.parametrize("shops", [1, 5])
def test_the_explanation_finds_the_parts_that_made_the_data(shops):
    random, t = np.random.default_rng(0), np.arange(72)
    trend, season, promotion = 500 + 2.0 * t, 60 * np.sin(t * np.pi / 6), (random.random(72) < 0.25) * 1.0
    table = months(trend + season + 100 * promotion + random.normal(0, 3, (shops, 72)))
    table = table.assign(promotion=np.tile(promotion, shops), y=table["y"].where(table["month"] < "2024-01"))
    parts = parts_of(quick().fit(table, "y", "month", "shop")) / shops
    expected = np.column_stack([trend, season, 0 * t, 100 * promotion])[60:]
    np.testing.assert_allclose(parts, expected, atol=15)


def test_the_explanation_credits_holidays():
    days = pd.date_range("2022-01-01", "2024-06-24")
    is_holiday, weekend = np.isin(days.date, list(holidays.US(years=[2022, 2023, 2024]))), 40.0 * (days.day_of_week > 4)
    sales = 200 + weekend - 90 * is_holiday + np.random.default_rng(0).normal(0, 3, len(days))
    parts = parts_of(quick(holidays="US", backtests=0).fit(pd.DataFrame({"day": days, "y": sales})), 14)
    np.testing.assert_allclose(parts["holidays"], -90 * (np.arange(14) == 9), atol=5)
    assert parts["seasons"][4] - parts["seasons"][1] == pytest.approx(40, abs=5)
    assert np.ptp(parts["trend"]) < 5
    feast = parts_of(quick(holidays="CN").fit(read_table(CASES / "cny.csv"), "units", "month"))["holidays"]
    # The feast falls in January, which would otherwise be a little below February's 1,062 and is 583.
    np.testing.assert_allclose(feast[:2], [-470, 0], atol=25)


@given(st.integers(0, 99), st.integers(2, 70), st.booleans())
def test_a_subtotal_is_found_far_from_its_parts_by_their_key_or_after_many_rows_by_its_place(seed, count, is_apart):
    random = np.random.default_rng(seed)
    shops = random.uniform(1, 9, (2, count, 12))
    values = np.vstack([*shops, shops[1].sum(axis=0)])
    keys = [(region if is_apart else f"{region}{shop}", shop) for region in "ab" for shop in range(count)] + [("b", -1)]
    order = random.permutation(len(keys)) if is_apart else np.arange(len(keys))
    found = subtotals(values[order], [keys[row] for row in order], np.zeros(len(keys), dtype=bool), BottomLevelRules())
    assert order[list(found)].tolist() == [2 * count]


def test_a_series_with_a_plan_counts_however_long_ago_its_last_sale_was(said):
    table = months(100 + np.random.default_rng(0).normal(size=(3, 33)))
    table["y"] = table["y"].mask(table.index >= np.where(table["shop"] == "s0", 24, 30))
    model = quick(backtests=0).fit(table, "y", "month", "shop", [])
    assert model.totals()["forecast"][0] == pytest.approx(3 * 3 * 100, rel=0.02)
    assert "ended before" not in said()


def test_the_mean_of_a_rate_over_a_single_period_is_that_periods_value():
    table = months(0.5 + np.random.default_rng(0).normal(0, 0.02, 30))
    model = quick(aggregate="mean", backtests=0).fit(table, "y", "month", "shop", horizon=2)
    found = model.totals(period="each")
    np.testing.assert_allclose(found["forecast"], model.predict()["forecast"])
    np.testing.assert_allclose(found["year_before"], table["y"][18:20])


def test_the_batches_change_a_totals_range_only_by_its_sampling_error(batch_elements):
    table = months(100 + np.random.default_rng(0).normal(size=(6, 30)).cumsum(axis=1))
    table = table.assign(region=table["shop"].isin(["s0", "s3", "s5"]))

    def widths():
        model = quick().fit(table, "y", "month", ["region", "shop"], horizon=4)
        return np.concatenate([width(model.totals(by=by)) for by in (None, "region", "shop")])

    together = widths()
    batch_elements(1)
    np.testing.assert_allclose(widths(), together, rtol=0.1)
