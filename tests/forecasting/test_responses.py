"""Drivers that carry over, effects that are borrowed, and the one account of them."""

import warnings

import driven
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from support import cli

from iigatorch import DataWarning, Forecaster, load
from iigatorch.forecasting.adjust.responses import shrinking
from iigatorch.forecasting.data.responses import Basis, Stretches, Term
from iigatorch.series.time.calendar import Calendar


def fitted(table, **settings):
    series = "item" if "item" in table else None
    return Forecaster(**settings).fit(table.drop(columns="truth", errors="ignore"), "sales", "time", series)


def error(model, table):
    forecast = model.predict()["forecast"].to_numpy()
    return np.abs(forecast / table["truth"][-len(forecast) :] - 1).mean()


def half_lives(model):
    responses = model.state_.responses
    return {term.half_life for basis in responses.bases for term in basis.terms} - {0} if responses else set()


@pytest.fixture(scope="module")
def advertised():
    return fitted(driven.advertising(0))


@pytest.fixture(scope="module")
def catalogue():
    return fitted(driven.priced(0, [200] * 6 + [0.8] * 12))


def test_advertising_acts_for_weeks(advertised):
    assert error(advertised, driven.advertising(0)) < 0.018
    (half_life,) = half_lives(advertised)
    assert 2 <= half_life <= 4.1


def test_heat_builds_up_and_acts_more_by_day():
    table = driven.heat(0, periods=960)
    model = fitted(table, backtests=0)
    assert error(model, table) < 0.015
    assert any(term.wave for term in model.state_.responses.bases[0].terms)


def test_a_series_of_both_signs_has_a_response_that_adds():
    table = driven.advertising(1, swing=0)
    model = fitted(table.assign(sales=table["sales"] - 950), backtests=0)
    assert np.abs(model.predict()["forecast"].to_numpy() + 950 - table["truth"][-26:]).mean() < 15


@pytest.mark.parametrize("seed", range(6))
def test_noise_and_a_driver_that_acts_at_once_carry_nothing_over(seed):
    random, table = np.random.default_rng([1, seed]), driven.advertising(seed, half_life=1e-3)
    walk, noise = random.normal(size=(2, len(table)))
    table["sales"] *= np.exp(0.02 * random.normal(size=len(table)).cumsum())
    assert not half_lives(fitted(table.assign(walk=walk.cumsum(), noise=noise), backtests=0, members=4))


def test_a_backtest_knows_no_later_response():
    table = driven.advertising(2)
    changed = table.assign(sales=table["sales"] * np.where(table.index >= 145, 1 + table["spending"] / 20, 1))
    before, after = (fitted(own, members=4).backtest_forecasts() for own in (table, changed))
    np.testing.assert_allclose(before["forecast"], after["forecast"], rtol=1e-9)


def test_a_saved_model_keeps_its_responses(advertised, catalogue):
    for model in (advertised, catalogue):
        model.save("model.safetensors")
        again = load("model.safetensors")
        pd.testing.assert_frame_equal(again.predict(), model.predict())
        pd.testing.assert_frame_equal(again.effects(), model.effects())


def test_slow_movers_and_an_item_without_promotions_take_their_siblings_effects(catalogue):
    lifts = catalogue.lifts()
    assert lifts.query("name == 'promo'")["during"].tolist() == pytest.approx([0.4] * 18, abs=0.12)
    assert lifts.query("name == 'price'")["elasticity"].tolist() == pytest.approx([-1.5] * 18, abs=0.35)
    assert set(catalogue.effects().query("driver == 'price'")["direction"]) == {"down"}


def test_an_item_borrows_from_its_own_group_and_a_telling_history_keeps_its_own():
    table = driven.priced(1, [200] * 12, lifts=[1.0] * 5 + [0.2] * 6 + [2.0])
    items = pd.DataFrame({"item": table["item"].unique(), "brand": ["a"] * 5 + ["b"] * 6 + ["c"]})
    model = Forecaster(backtests=0, members=4).fit(table, "sales", "time", "item", items=items, groups="brand")
    found = model.lifts().query("name == 'promo'")["during"].tolist()
    assert found == pytest.approx([1.0] * 5 + [0.2] * 6 + [2.0], rel=0.1, abs=0.1)


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 48), ("D", 640)], ids=["alone", "with the pooled network"])
def test_a_borrowed_lift_has_the_siblings_spread_in_its_range(frequency, periods):
    lifts = np.expm1(np.linspace(0.1, 1.1, 16))
    model = fitted(driven.priced(2, [400] * 16, frequency, periods, lifts), members=4, backtests=2)
    times = model.predict(horizon=2)["time"][:2]
    plan = pd.DataFrame({"item": "i00", "time": times, "price": 10.0, "promo": [0, 1]})
    found = model.predict(plan)
    usual, promoted = np.log(found["hi_80"] / found["lo_80"])
    # The siblings' lifts have a deviation of 0.3 in logs.
    assert usual < 0.25
    assert 0.55 < promoted < 1.1


def test_effects_lifts_and_scenarios_agree(advertised):
    (effect,) = advertised.effects().itertuples()
    times = pd.date_range(advertised.predict()["time"][0], periods=70, freq="W-MON")

    def forecast(spending):
        return advertised.predict(pd.DataFrame({"time": times, "spending": spending}))["forecast"].to_numpy()

    base, in_week_30 = forecast(0.0), np.arange(70) == 30
    assert (forecast(effect.typical_change) - base)[20:46].mean() == pytest.approx(effect.effect, rel=0.03)
    once = (forecast(effect.typical_change * in_week_30) - base)[30:]
    assert once[0] == pytest.approx(effect.immediate, rel=0.08)
    assert effect.periods == pytest.approx((once.cumsum() < 0.9 * once.sum()).sum(), abs=1)
    # With a half-life of three weeks, nine tenths come within ten.
    assert 6 <= effect.periods <= 13
    spending = driven.advertising(0)["spending"][:156]
    shares = forecast(spending[spending > 0].mean() * in_week_30) / base - 1
    (lift,) = advertised.lifts().itertuples()
    assert (lift.during, lift.net) == pytest.approx((shares[30], shares.sum()), rel=0.1)


def test_the_median_of_small_counts_hides_no_effect():
    model = fitted(driven.priced(3, [200] * 4 + [0.8] * 2), point="median", backtests=0, members=4)
    assert (model.effects().query("driver == 'promo'")["effect"] > 0.1).all()


def test_the_headline_names_the_plans_that_move_the_total_as_the_explanation_does():
    table = driven.priced(4, [300] * 4, periods=54)
    is_ahead = table["time"] >= table["time"].unique()[48]
    table.loc[is_ahead, ["price", "promo", "sales"]] = [11.5, 1, np.nan]
    table.to_csv("t.csv", index=False)
    found = cli("forecast", "t.csv", "data.series=item", "members=4")
    words = found.text.split("the planned drivers bring ")[1].split()
    moves = {name.strip('",.'): float(share[:-1]) / 100 for share, name in (words[:3:2], words[3:6:2])}
    assert moves == pytest.approx({"price": 1.15**-1.5 - 1, "promo": 0.4 * 1.15**-1.5}, abs=0.05)
    parts = found.csv("explanation").sum(numeric_only=True)
    assert sum(moves.values()) == pytest.approx(parts["drivers"] / (parts["forecast"] - parts["drivers"]), abs=0.011)


def test_a_forecast_that_follows_a_budget_says_by_how_much():
    table = driven.stretch_budget(0)
    model, plan = fitted(table, backtests=0), table[["time", "budget"]][48:]
    planned, blank = (model.predict(own)["forecast"].sum() for own in (plan, plan.assign(budget=np.nan)))
    with pytest.warns(DataWarning, match=f'follows "budget": it is {planned / blank - 1:.0%} higher'):
        model.predict()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict(plan.assign(budget=model.predict(plan.assign(budget=np.nan))["forecast"].to_numpy()))
    assert not [own for own in caught if "follows" in str(own.message)]


@given(st.integers(0, 10**6), st.floats(0.5, 20))
def test_a_running_mean_is_that_of_pandas(seed, half_life):
    drivers = np.random.default_rng(seed).normal(size=(1, 40, 1))
    basis = Basis(np.empty(0), np.array([False]), np.array([[-9.0], [9.0]])).with_terms([Term(0, 2.0, 0, half_life)])
    stretches = Stretches(Calendar("number", 1), np.zeros(1), drivers, np.ones((1, 40), dtype=bool))
    expected = pd.Series([0, *drivers.ravel()]).ewm(halflife=half_life, adjust=False).mean()[1:] / 2
    np.testing.assert_allclose(basis.columns(stretches, np.zeros((1, 1))).ravel(), expected, atol=1e-12)


@given(st.integers(0, 10**6))
def test_the_tree_gives_the_posterior_of_one_joint_normal(seed):
    random, owners = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1])
    roots, score = random.normal(size=(5, 2, 2)), random.normal(size=(5, 2))
    own = shrinking.Likelihood(roots @ roots.mT, score)
    prior = shrinking.TablePrior(np.array([1.0, 2.0]), np.full(2, np.inf), 1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shrinking, "_STEPS", 1)
        found = shrinking._fitted(own, [owners, np.zeros(2, dtype=int)], prior).series
    related = 1 + shrinking._USUAL_SPREAD**2 * ((owners[:, None] == owners) + np.eye(5))
    covariance = np.linalg.inv(np.linalg.inv(np.kron(related, np.diag([1.0, 4.0]))) + block_diag(*own.precision))
    np.testing.assert_allclose(found.mean.ravel(), covariance @ score.ravel(), atol=1e-8)
    np.testing.assert_allclose(found.covariance[3], covariance[6:8, 6:8], atol=1e-8)
