"""Items that start, fade out or hardly sell."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from catalogues import Catalogue, verdict
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import Forecaster, load
from iigatorch.forecasting.adjust.zeros import on_sale
from iigatorch.forecasting.totals.last_periods import EndCheck


def fitted(values, frequency="MS", **options):
    times = pd.date_range("2019-01-01", periods=values.shape[1], freq=frequency, name="t")
    table = pd.DataFrame(values.T, times).melt(var_name="item", value_name="y", ignore_index=False).reset_index()
    return Forecaster(**{"members": 4, "backtests": 0} | options).fit(table, "y", "t", "item", horizon=12)


def with_a_launch(ramp, seed=0):
    values = np.random.default_rng(seed).normal(500, 40, (9, 36))
    values[0] = np.r_[np.zeros(36 - len(ramp)), ramp]
    return values


@settings(max_examples=6)
@given(st.integers(3, 11), st.floats(1.6, 4), st.integers(0, 99))
def test_a_steep_launch_stays_within_a_few_times_what_it_has_sold(age, growth, seed):
    ramp = 300 * growth ** np.arange(1 - age, 1) * np.random.default_rng(seed).lognormal(0, 0.05, age)
    found = fitted(with_a_launch(ramp, seed)).predict().query("item == 0")["forecast"]
    assert found.between(0, 6 * ramp.max()).all()


@pytest.mark.parametrize("answer", ["predict", "totals"])
def test_limited_growth_is_named_also_by_a_saved_model(answer, said):
    fitted(with_a_launch([5, 12, 30, 70, 150, 300])).save("model.safetensors")
    assert "was limited" not in said()
    getattr(load("model.safetensors"), answer)()
    assert 'The growth of "0" would lead far beyond' in said()


def test_long_steady_growth_and_a_planned_driver_go_further_unremarked(said):
    t = np.arange(48)
    truth = 10 * 1.15**t
    model = fitted((truth * np.random.default_rng(0).lognormal(0, 0.01, 48))[None, :36])
    np.testing.assert_allclose(model.predict()["forecast"], truth[36:], rtol=0.15)

    random = np.random.default_rng(0)
    table = pd.DataFrame({"t": t, "x": np.r_[random.uniform(1, 2, 47), 3.9]})
    table["y"] = table["x"] ** 3 * random.lognormal(0, 0.01, 48)
    found = Forecaster(members=4, backtests=0).fit(table[:47], "y", "t").predict(table[47:].drop(columns="y"))
    assert found["forecast"].item() > 5 * table["y"][:47].max()
    assert "was limited" not in said()


def test_a_totals_range_holds_the_doubt_of_one_item_that_its_direct_forecast_cannot_see():
    model = fitted(with_a_launch([20, 80, 300]), backtests=2)
    assert model.state_.reconciliation is not None
    widest = model.totals(by="item").eval("hi_80 - forecast")
    assert widest[0] > 5 * widest[1:].max()
    assert model.totals().eval("hi_80 - forecast").item() >= 0.9 * widest[0]


@pytest.mark.parametrize(("frequency", "year"), [("MS", 12), ("W", 52), ("D", 365)])
@pytest.mark.parametrize("seed", range(2))
def test_items_that_faded_out_stay_near_zero_with_their_bounds(frequency, year, seed, said):
    random = np.random.default_rng(seed)
    values = random.normal(1e5, 5e3, (4, 4 * year))
    values[:, year:] = 0
    values[1, year : 2 * year] = random.uniform(500, 1500, year)
    values[1:3, 2 * year :] = random.poisson(0.3, (2, 2 * year)) * 5
    values[3, year:] = random.poisson(8, 3 * year)
    model = fitted(values, frequency, backtests=2)
    found = model.predict()
    assert found["hi_95"].max() < 100
    assert found.query("item == 3")["forecast"].mean() == pytest.approx(8, rel=0.5)
    assert model.totals()["hi_95"].item() < 500
    assert "Sales fell to a trickle" in said()
    model.save("model.safetensors")
    assert load("model.safetensors").predict().equals(found)


@pytest.mark.parametrize(("frequency", "periods", "sold"), [("D", 1100, 200), ("D", 1100, 600), ("W", 600, 30)])
def test_an_item_that_ended_long_ago_is_named_with_its_last_sale(frequency, periods, sold, said):
    """It has no value among the latest periods, on which a catalogue is fitted, and its zeros are no off-season."""
    values = np.random.default_rng(0).poisson(20, (16, periods)).astype(float)
    values[0, sold:] = 0
    found = fitted(values, frequency).predict().set_index("item")
    assert (found.loc[0, ["forecast", "hi_95"]] == 0).all(axis=None)
    assert found.drop(0)["forecast"].between(15, 25).all()
    assert f'"0" (after {pd.date_range("2019-01-01", periods=sold, freq=frequency)[-1]:%F})' in said()


@pytest.mark.parametrize("last_sales", [(), (1000,), (1000, 500)])
def test_years_without_a_sale_settle_an_ending_whatever_else_has_passed(last_sales):
    values = np.random.default_rng(0).normal(1e5, 5e3, (6, 72))
    values[0, 12:] = np.pad(last_sales, (0, 60 - len(last_sales)))
    for row in range(1, 6):
        values[row, 4 * row : 4 * row + 36] = 0
    assert fitted(values).predict().query("item == 0")["hi_95"].max() == 0


@pytest.mark.parametrize("usual", [1, 2, 5])
def test_one_unit_more_or_less_is_never_odd(usual):
    values = np.full((4, 72), float(usual + 1))
    values[np.arange(4)[:, None], np.random.default_rng(0).choice(60, (4, 4), replace=False)] += [-1, 1, -1, 1]
    assert fitted(values).outliers().empty


@pytest.mark.parametrize("size", [1, 12, 2.5])
def test_no_month_of_a_slow_mover_is_a_certain_zero(size):
    """Nor is one after a dry spell, or one that has by chance never had a sale."""
    random = np.random.default_rng(0)
    values = size * (random.random((30, 36)) < 0.3) * random.integers(1, 4, (30, 36))
    values[:, 0], values[:10, -12:] = size, 0
    assert (fitted(values * 1.0, pool=False).predict(levels=[99]).eval("hi_99 >= @size / 2 + forecast")).all()


def test_neither_typos_nor_a_recent_fall_nor_a_low_season_is_a_collapse():
    values = np.random.default_rng(0).normal(1000, 30, (3, 48))
    values[0, [5, 9]] *= 1000
    values[1, -8:] /= 100
    values[2, np.arange(48) % 12 > 2] /= 100
    assert not len(fitted(values).state_.anomalies.collapses)


@pytest.mark.parametrize("size", [1, 28, 2.5])
@pytest.mark.parametrize("months", [30, 36])
def test_no_slow_mover_of_a_large_catalogue_is_out_of_season_by_chance(size, months):
    random = np.random.default_rng(0)
    histories = size * (random.random((2000, months)) < random.uniform(0.1, 0.3, (2000, 1))) * 1.0
    seasonal = [own for own in histories if on_sale(own, 12) is not None]
    # Large sales in the same one or two months of each year are just what a seasonal item would show.
    assert all(size != 1 and len(set(np.flatnonzero(own) % 12)) <= 2 for own in seasonal)


def test_a_slow_mover_with_a_clear_off_season_keeps_it():
    days = np.arange(3 * 365)
    sales = np.random.default_rng(0).poisson(0.7 * (days % 365 < 150)).astype(float)
    assert on_sale(sales, 365.25).mean() == pytest.approx(150 / 365, abs=0.08)


@pytest.mark.parametrize("seed", range(6))
def test_no_total_of_a_changing_catalogue_is_far_off_without_a_warning(seed):
    assert verdict(Catalogue(seed).forecast(members=4, backtests=1)) != "wrong"


def test_a_forecast_far_beyond_all_that_was_sold_is_limited_whatever_made_it(toy_model, monkeypatch, said):
    predict = toy_model.predict
    monkeypatch.setattr(toy_model, "predict", lambda *given: predict(*given).rescaled(torch.tensor([[[50.0]]]), 0.0))
    values = np.random.default_rng(0).normal([[100], [500]], 5, (2, 36))
    found = fitted(values, pool=False).predict()
    np.testing.assert_allclose(found["forecast"], 4 * values.max())
    assert (found["lo_95"] < found["forecast"]).all()
    assert 'The growth of "0", "1" would lead far beyond' in said()


def test_a_long_steady_line_may_go_on_unremarked(said):
    values = 100 + 10 * np.arange(36) + np.random.default_rng(0).normal(0, 0.5, (1, 36))
    assert fitted(values).predict(horizon=300)["forecast"].max() > 5 * values.max()
    assert "was limited" not in said()


def changeover(frequency, year, overlap, seed=0):
    """Item 1 takes over from item 0 half a year before the end. Item 2 is a far larger launch, and 3 an earlier end."""
    years = np.arange(-3 * year, 0) / year
    share = ((years + 0.5) / (overlap + 1e-9)).clip(0, 1)
    levels = [100 * (1 - share), 120 * share, 900 * share, 100 * (years < -2), 100 + 0 * years]
    return fitted(np.random.default_rng(seed).poisson(levels).astype(float), frequency, pool=False)


@pytest.mark.parametrize(("frequency", "year"), [("MS", 12), ("W", 52), ("D", 365)])
@pytest.mark.parametrize("overlap", [0, 0.2])
def test_a_probable_replacement_is_named_with_the_row_that_says_so(frequency, year, overlap, said):
    changeover(frequency, year, overlap)
    assert re.findall(r'"(\d)" replaced "(\d)"', said()) == [("1", "0")]
    assert 'has the row item="1", replaces="0".' in said()


def test_a_replacement_casts_no_doubt_on_the_end_of_the_history(said):
    values = np.random.default_rng(0).normal(1000, 30, (6, 36))
    values[0, -4:], values[1, :-4] = 0, 0
    fitted(values).totals()
    assert ('"1" replaced "0"' in said(), "The end of the history" in said()) == (True, False)


def test_the_advised_row_mends_an_item_that_moved(said):
    table = pd.DataFrame(
        [
            (month, "AB"[item > 1 or (item == 0 and month.year > 2023)], f"i{item}", 100 + month.month)
            for item in range(4)
            for month in pd.period_range("2022-01", "2024-06", freq="M")
        ],
        columns=["t", "kind", "item", "y"],
    )
    model = Forecaster(members=4, backtests=0)
    model.fit(table, "y", "t", ["kind", "item"])
    assert '"i0" moved from kind "A" to "B" in 2024-01' in said()
    row = dict(re.findall(r'(\w+)="([^"]*)"', said()))
    assert model.fit(table, "y", "t", ["kind", "item"], items=pd.DataFrame([row])).totals()[
        "change"
    ].item() == pytest.approx(0, abs=0.01)
    assert said().count("Probably") == 1


def test_slow_movers_and_opposite_seasons_are_no_replacements(said):
    random, months = np.random.default_rng(0), np.arange(34) % 12
    values = np.vstack(
        [random.poisson(random.uniform(0.1, 1.5, (60, 1)), (60, 34)), 500 * (months < 6), 500 * (months >= 6)]
    )
    fitted(values.astype(float), pool=False)
    assert "Probably" not in said()


def test_a_young_item_that_is_much_of_the_table_is_named(said):
    fitted(with_a_launch([400, 500, 450]))
    assert "too new" not in said()
    fitted(with_a_launch([1400, 1500, 1450]))
    assert 'too new to show where they will level off: "0"' in said()


@pytest.mark.parametrize("periods", [24, 48])
def test_few_noisy_series_get_a_doubt_about_their_end(periods):
    """They are fitted together, and each is then asked for its own total."""
    values = np.random.default_rng(0).normal(100, np.resize([10, 20, 30], (60, 1)), (60, periods))
    model = fitted(values, pool=False)
    state, doubted = model.state_, 0
    for _, rows in model.predict().groupby("item"):
        bottom = state.bottom_level(rows[["item", "t"]], None)
        end = EndCheck(state, bottom)
        end.forecasts[:] = rows["forecast"]
        doubted += end.sway(model.device) is not None
    assert doubted <= 3
