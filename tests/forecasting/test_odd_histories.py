"""Typos, stock-outs, launches, mostly-zero demand, and plans that the history has not seen."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES

from iigatorch import Forecaster, read_table
from iigatorch.forecasting.models.future import within_reach
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.rules import DriverRules


def fitted(name, **settings):
    return Forecaster(**{"backtests": 0} | settings).fit(read_table(CASES / f"{name}.csv"))


def error(model, name):
    truth = pd.read_csv(CASES / "truth" / f"{name}.csv")["truth"]
    return (model.predict(horizon=len(truth))["forecast"] - truth).abs().sum() / truth.sum()


@pytest.mark.parametrize(
    ("name", "odd"),
    [
        ("clean", []),
        ("outlier", ["2022-06"]),
        ("partial_last_month", ["2022-12"]),
        ("stockout", ["2022-05"]),
        ("covid", ["2020-03", "2020-04", "2020-05", "2020-06"]),
        ("leading_zeros", []),
        ("level_shift", []),
    ],
)
def test_outliers_are_named_and_do_no_harm(name, odd, said):
    model = fitted(name)
    assert model.outliers()["month"].astype(str).tolist() == odd
    assert all(month in said() for month in odd)
    assert error(model, name) < (0.07 if name == "level_shift" else 0.04)


def test_discounting_can_be_switched_off():
    model = fitted("outlier", outliers=False)
    assert model.outliers().empty
    assert error(model, "outlier") > 0.1


@settings(max_examples=8)
@given(st.integers(0, 47), st.sampled_from([0.0, 0.1, 10.0, 1000.0]))
def test_a_typo_of_any_size_in_any_month_is_found(place, factor):
    table = pd.read_csv(CASES / "clean.csv")
    right = table.loc[place, "units"]
    table.loc[place, "units"] *= factor
    model = Forecaster(backtests=0, members=8).fit(table)
    assert error(model, "clean") < 0.05
    # A first zero is the time before the launch.
    assert model.outliers()["expected"].tolist() == ([pytest.approx(right, rel=0.15)] if place or factor else [])


@pytest.mark.parametrize("years", [2, 4])
def test_a_peak_that_returns_each_year_is_kept(years):
    t = np.arange(12 * years)
    values = np.where(t % 12 == 10, 600, 100) * np.random.default_rng(0).lognormal(0, 0.03, len(t))
    model = Forecaster(12, backtests=0).fit(pd.DataFrame({"t": t, "y": values}), "y", "t")
    assert model.outliers().empty
    assert model.predict()["forecast"][10] == pytest.approx(600, rel=0.15)


def test_a_typo_and_a_closure_in_daily_data_but_not_a_final_shift():
    values = 100 * np.random.default_rng(0).lognormal(0, 0.03, 200)
    values[50], values[100:110], values[-12:] = 1000, 0, 1.6 * values[-12:]
    days = pd.date_range("2023-01-01", periods=200)
    model = Forecaster(backtests=0).fit(pd.DataFrame({"t": days, "y": values}), "y", "t")
    assert model.outliers()["t"].tolist() == [days[50], *days[100:110]]
    np.testing.assert_allclose(model.predict()["forecast"], 160, rtol=0.1)


@pytest.mark.parametrize(("frequency", "count", "periods"), [("MS", 120, 48), ("D", 6, 300)])
def test_mostly_zeros_get_an_unbiased_mean_and_the_ranges_of_counts(frequency, count, periods):
    random = np.random.default_rng(0)
    # A first sale, so that no history is cut; then a mean of 0.25 × 2.
    values = (random.random((count, periods + 12)) < 0.25) * (1 + random.poisson(1, (count, periods + 12)))
    values[:, 0] = 1
    times = np.tile(pd.date_range("2020-01-01", periods=periods, freq=frequency), count)
    table = pd.DataFrame({"item": np.repeat(range(count), periods), "t": times, "y": values[:, :periods].ravel()})
    model = Forecaster(backtests=0, members=8).fit(table, "y", "t", "item")
    found = model.predict(horizon=12)
    assert model.outliers().empty
    assert found["forecast"].mean() == pytest.approx(0.5, rel=0.15)
    assert (found["lo_95"] == 0).all()
    assert (found["hi_95"] % 1 == 0).all()
    assert 0.93 < (values[:, periods:].ravel() <= found["hi_95"]).mean() <= 1
    assert found["hi_95"].median() <= 4


@pytest.mark.parametrize("name", ["price_far_outside", "price_rise_0"])
def test_a_plan_far_outside_the_history_is_bounded_widened_and_named(name, said):
    found, truth = fitted(name).predict(), pd.read_csv(CASES / "truth" / f"{name}.csv")["truth"]
    assert 'takes "price" far outside' in said()
    assert (found["forecast"] < 1.5 * truth).all()
    assert truth.between(found["lo_95"], found["hi_95"]).all()


@pytest.mark.parametrize("frequency", ["MS", "D"])
def test_no_value_of_a_driver_gives_an_absurd_forecast(frequency):
    random = np.random.default_rng(0)
    price, times = random.normal(10, 0.5, 61), pd.date_range("2020-01-01", periods=61, freq=frequency)
    table = pd.DataFrame({"t": times, "price": price, "y": 1e4 * price**-2 * random.lognormal(0, 0.02, 61)})
    model = Forecaster(backtests=0).fit(table[:60], "y", "t")
    for planned in (-1e9, 0.0, 1e-3, 1e3, 1e12):
        assert 0 <= model.predict(table[60:].assign(price=planned))["forecast"].item() < 1000


def test_a_text_driver_has_one_effect_against_its_usual_level():
    effects = fitted("promo_yes_no").effects()
    assert effects[["driver", "direction"]].to_numpy().tolist() == [["promo = yes", "up"]]
    assert effects["effect"].item() == pytest.approx(0.45 * 1160, rel=0.1)


@pytest.mark.parametrize("cap", [1, 100])
def test_a_cap_on_percentages_holds_however_it_is_written(cap):
    found = fitted("occupancy", cap=cap, floor=0.97 * cap).predict(horizon=24).iloc[:, 1:]
    assert (found.min(axis=None), found.max(axis=None)) == (pytest.approx(0.97), 1)


@pytest.mark.parametrize("rows", [3, 6])
def test_a_new_product_gets_a_forecast_with_a_wide_range(rows):
    table = pd.read_csv(CASES / "new_product.csv")[:rows]
    found = Forecaster().fit(table).predict(horizon=3)
    assert found["forecast"].between(0.5 * table["units"].min(), 2 * table["units"].max()).all()
    assert (found["hi_80"] - found["lo_80"] > 0.35 * found["forecast"]).all()


def test_many_unknown_trending_drivers_cost_little_against_having_none(steel):
    def mae(drivers):
        backtest = Forecaster().fit(steel, "steel_sales", "year", drivers=drivers).backtest(drivers_known=False)
        return backtest.set_index("method")["mae"]

    errors = mae(None)
    assert errors["iigatorch"] < 1.1 * mae([])["iigatorch"]
    assert errors["iigatorch"] < errors["last value"]


@pytest.mark.parametrize("frequency", ["h", "D", "MS"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_steady_rise_or_fall_has_no_outliers(frequency, order):
    table = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=100, freq=frequency), "y": range(5, 105)[::order]})
    assert Forecaster(backtests=0).fit(table, "y", "t").outliers().empty


@pytest.mark.parametrize(
    ("low", "high", "lowest", "highest"), [(10, 20, 0, 40), (0, 10, -10, 20), (-5, 5, -15, 15), (1, 10, -8, 40)]
)
def test_a_driver_acts_in_full_as_far_as_the_manual_says(low, high, lowest, highest):
    histories = Histories.of(np.ones((1, 2)), np.array([[[low], [high]]], float), np.array([2]), torch.device("cpu"))
    planned = torch.tensor([lowest - 1, lowest, highest, highest + 1], dtype=torch.float64)[None, :, None]
    assert (within_reach(histories, planned, DriverRules())[1][0, :, 0] > 0).tolist() == [True, False, False, True]


@pytest.mark.parametrize("frequency", ["MS", "D"])
@pytest.mark.parametrize("value", [-0.1, 0.1])
def test_a_constant_history_of_either_sign_stays_constant_whatever_a_constant_driver_does(frequency, value):
    table = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=32, freq=frequency), "y": value, "x": value})
    table.loc[30:, ["y", "x"]] = np.nan, 7.0
    found = Forecaster(members=4, backtests=0).fit(table, "y", "t", drivers=["x"]).predict()
    np.testing.assert_allclose(found["forecast"], value, rtol=1e-6)
    assert (found["hi_80"] - found["lo_80"]).between(0, 1e-6).all()
