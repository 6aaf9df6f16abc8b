"""Items that start, fade out or hardly sell."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import Forecaster, load
from iigatorch.forecasting.adjust.zeros import on_sale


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
    assert model.totals().eval("hi_80 - forecast").item() >= 0.7 * widest[0]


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
