"""Totals that are unbiased, that agree with a direct forecast of the sum, and that add up."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import Forecaster, load
from iigatorch.forecasting.fit.aggregates import shares


def table_of(values, names=None):
    times = pd.date_range("2020-01-01", periods=values.shape[1], freq="MS", name="t")
    wide = pd.DataFrame(values.T, times, names)
    return wide.melt(var_name="item", value_name="y", ignore_index=False).reset_index()


def fitted(values, names=None, **options):
    return Forecaster(**{"members": 4, "backtests": 2} | options).fit(table_of(values, names), "y", "t", "item")


def unreconciled(model):
    alone = copy.copy(model)
    alone._state = replace(model.state_, reconciliation=None)
    return alone


def lumpy(series, deviation=0.7):
    """Each has a mean of 100."""
    return 100 * np.random.default_rng(0).lognormal(-(deviation**2) / 2, deviation, (series, 36))


def test_skewed_series_get_means_and_a_note_and_the_others_stay_medians(said):
    values = np.vstack([lumpy(40), lumpy(1, 0.05)])
    auto, median = (fitted(values, backtests=0, point=point).predict()["forecast"] for point in ("auto", "median"))
    assert median[:-12].mean() < 93
    assert auto[:-12].mean() == pytest.approx(values[:40].mean(), rel=0.05)
    np.testing.assert_allclose(auto[-12:], median[-12:])
    assert "means for 40 of 41 series" in said()


def test_the_total_moves_towards_a_direct_forecast_and_still_adds_up():
    values = lumpy(12)
    model, direct = fitted(values), fitted(values.sum(axis=0, keepdims=True))
    alone, each = unreconciled(model), model.totals(period="each")["forecast"]
    parts, whole = (own.totals(period="each")["forecast"] for own in (alone, direct))
    assert (parts / whole - 1).abs().max() > 0.01
    weight = model.models().set_index("model")["weight"]["total"]
    assert 0.1 < weight < 1
    np.testing.assert_allclose(each, parts + weight * (whole - parts), rtol=1e-3)
    forecasts = model.predict()
    np.testing.assert_allclose(forecasts.groupby("t")["forecast"].sum(), each)

    ours, theirs, summed = (own.totals().eval("hi_80 - lo_80").item() for own in (model, direct, alone))
    assert 0.8 * theirs < ours < 1.3 * theirs < summed

    # Neither the other series that are asked for, nor the horizon, nor saving changes a forecast.
    one = forecasts.query("item == 3").reset_index(drop=True)
    pd.testing.assert_frame_equal(model.predict(one[["item", "t"]]), one, rtol=1e-6)
    np.testing.assert_allclose(model.predict(horizon=30).query("t < '2024'")["forecast"], forecasts["forecast"])
    model.save("model.safetensors")
    assert load("model.safetensors").totals(horizon=30).equals(model.totals(horizon=30))


@pytest.fixture(scope="module")
def moves():
    """Each number of the forecast over its own before reconciling. Item 0 is small, and all err mostly together."""
    sizes = np.array([0.01, 1, 1, 1, 1, 1])[:, None]
    model = fitted(sizes * lumpy(1, 0.3) * lumpy(7, 0.1)[1:], backtests=4)
    return model.predict().set_index(["item", "t"]) / unreconciled(model).predict().set_index(["item", "t"])


def test_a_small_series_that_errs_with_the_others_moves_with_them(moves):
    """With independent errors it would move a hundredth as much."""
    sizes = (moves["forecast"] - 1).abs().groupby("item").mean()
    assert sizes[0] > 0.4 * sizes[1:].mean() > 1e-4


def test_the_ranges_move_with_their_forecast(moves):
    for bound in ("lo_80", "hi_80", "hi_95"):
        np.testing.assert_allclose(moves[bound], moves["forecast"], rtol=1e-9)
    assert (moves["forecast"] - 1).abs().max() > 1e-3


def test_a_young_item_is_not_moved_by_a_total_that_cannot_know_its_future():
    values = lumpy(4, 0.05)
    values[0, :-4] = 0
    model = fitted(values)
    is_moved = model.predict().set_index("item")["forecast"] != unreconciled(model).predict()["forecast"].to_numpy()
    assert is_moved.groupby("item").any().tolist() == [False, True, True, True]


def test_a_total_whose_parts_have_changed_is_left_to_them():
    values = lumpy(4, 0.05)
    values[0, -6:] = 0
    model = fitted(values)
    assert "total" not in set(model.models()["model"])
    assert model.predict().equals(unreconciled(model).predict())


def test_with_drivers_the_total_serves_a_plan_and_has_its_say_mostly_without_one():
    table = table_of(lumpy(8))
    table["price"] = np.random.default_rng(1).uniform(8, 12, len(table))
    table["y"] *= (10 / table["price"]) ** 2
    is_past = table["t"] < "2022-10"
    model = Forecaster(members=4, backtests=2).fit(table[is_past], "y", "t", "item", horizon=3)
    known, unknown = (model.models(case).set_index("model")["weight"]["total"] for case in (True, False))
    assert 0 < known < 0.3 < unknown
    for plan, weight in ((table[~is_past].drop(columns="y"), known), (None, unknown)):
        found, alone = (own.predict(plan)["forecast"] for own in (model, unreconciled(model)))
        factors = model.state_.reconciliation.factors.ravel()
        np.testing.assert_allclose(found / alone - 1, weight * (factors - 1), atol=1e-6)
        assert np.abs(factors - 1).max() > 0.01
        assert model.totals(plan)["forecast"].item() == pytest.approx(found.sum())


@given(st.integers(0, 99), st.integers(2, 6), st.floats(0, 0.9))
def test_the_moves_are_those_of_trace_minimisation(seed, count, correlation):
    random = np.random.default_rng(seed)
    deviations, forecasts, direct = random.uniform(1, 9, count), random.normal(size=count), random.normal()
    parts = np.outer(deviations, deviations) * (correlation + (1 - correlation) * np.eye(count))
    errors = np.block([[parts.sum() / 3, np.zeros((1, count))], [np.zeros((count, 1)), parts]])
    summing = np.vstack([np.ones(count), np.eye(count)])
    weighted = summing.T @ np.linalg.inv(errors)
    expected = np.linalg.solve(weighted @ summing, weighted @ np.r_[direct, forecasts])
    moves = 0.75 * (direct - forecasts.sum()) * shares(deviations[:, None], correlation)[:, 0]
    np.testing.assert_allclose(forecasts + moves, expected, atol=1e-9)


@pytest.mark.parametrize("unlisted", [1, 1.05])
def test_a_tables_own_subtotals_are_the_sums_of_their_parts(unlisted):
    shops = lumpy(4, 0.3)
    values = np.vstack([unlisted * shops.sum(axis=0), shops[:2].sum(axis=0), shops[2:].sum(axis=0), shops])
    names = ["All", "north", "south", "north-tea", "north-coffee", "south-tea", "south-coffee"]
    model = fitted(values, names, backtests=0)
    table = model.predict()
    found = table.pivot(index="t", columns="item", values="forecast")
    np.testing.assert_allclose(found["north"], found["north-tea"] + found["north-coffee"])
    np.testing.assert_allclose(found["All"], unlisted * (found["north"] + found["south"]))
    assert model.totals()["forecast"].item() == pytest.approx(found["All"].sum() / unlisted)
    assert table["forecast"].between(table["lo_80"], table["hi_80"]).all()
