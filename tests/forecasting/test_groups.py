"""Groups: the seasons and ramps that items take from them, their direct forecasts, and their totals."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import Forecaster, InputError, load
from iigatorch.forecasting.adjust.profiles.ramps import common_ramp
from iigatorch.forecasting.adjust.profiles.seasons import Seasons, slot_means
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

YEARS = {"MS": 12, "W": 52.18, "D": 365.25}


def table_of(values, kinds, frequency="MS"):
    times = pd.date_range("2020-01-01", periods=values.shape[1], freq=frequency, name="t")
    table = pd.DataFrame(values.T, times).melt(var_name="item", value_name="y", ignore_index=False).reset_index()
    return table.assign(kind=np.array(list(kinds))[table["item"].astype(int)]).dropna()


def fitted(table, horizon=12, series=("kind", "item"), groups=None, **settings):
    model = Forecaster(**{"members": 4, "backtests": 0} | settings)
    return model.fit(table, "y", "t", list(series), [], groups=groups, horizon=horizon)


def opposite_seasons(frequency, level=100.0):
    """Four summer items and eight winter ones, over three years and a fourth to come."""
    wave = np.sin(2 * np.pi * np.arange(round(4 * YEARS[frequency])) / YEARS[frequency])
    return (
        level * (1 + 0.7 * np.array([1] * 4 + [-1] * 8)[:, None] * wave),
        "S" * 4 + "W" * 8,
        round(3 * YEARS[frequency]),
    )


@pytest.mark.parametrize("frequency", YEARS)
def test_a_young_item_takes_the_season_of_its_own_group(frequency):
    truth, kinds, end = opposite_seasons(frequency)
    values = (truth * np.random.default_rng(0).lognormal(0, 0.08, truth.shape))[:, :end]
    values[0, : end - round(YEARS[frequency] / 4)] = np.nan
    model = fitted(table_of(values, kinds, frequency), truth.shape[1] - end, backtests=1)
    found = model.predict().query("item == 0")["forecast"]
    assert np.abs(found / truth[0, end:] - 1).mean() < 0.12
    model.save("model.safetensors")
    assert load("model.safetensors").predict().equals(model.predict())


def test_a_slow_item_takes_its_groups_season_unless_its_own_sales_deny_it():
    truth, kinds, end = opposite_seasons("W")
    truth[0], truth[1] = truth[0] / 500, 1.0
    values = np.random.default_rng(0).poisson(truth[:, :end]).astype(float)
    found = fitted(table_of(values, kinds, "W"), 52).predict().pivot(index="t", columns="item", values="forecast")
    assert np.corrcoef(found[0], truth[0, end : end + 52])[0, 1] > 0.9
    assert found[0].max() > 2.5 * found[0].min()
    assert found[1].max() < 1.8 * found[1].min()


def test_the_level_that_explains_the_seasons_is_the_one_that_lends():
    truth, kinds, end = opposite_seasons("MS")
    values = (truth * np.random.default_rng(0).lognormal(0, 0.05, truth.shape))[:, :end]
    values[0, :-3] = np.nan
    table = table_of(values, kinds).assign(shelf=lambda own: own["item"].astype(int) % 4)
    for series in (["shelf", "kind", "item"], ["kind", "shelf", "item"]):
        found = fitted(table, series=series).predict().query("item == 0")["forecast"]
        np.testing.assert_allclose(found, truth[0, end:], rtol=0.15)


def test_a_season_that_the_weather_explains_is_not_counted_twice():
    truth, kinds, end = opposite_seasons("MS")
    random = np.random.default_rng(0)
    warmth = np.sin(2 * np.pi * np.arange(48) / 12) + random.normal(0, 0.15, 48)
    truth = 100 * np.exp(0.6 * warmth) * np.ones((12, 1))
    values = truth * random.lognormal(0, 0.02, truth.shape)
    values[0, : end - 3] = np.nan
    table = table_of(values, kinds).merge(
        pd.DataFrame({"t": pd.date_range("2020", periods=48, freq="MS"), "warmth": warmth})
    )
    table.loc[table["t"] >= "2023", "y"] = np.nan
    found = Forecaster(members=4, backtests=0).fit(table, "y", "t", ["kind", "item"]).predict().query("item == 0")
    assert np.polyfit(np.log(truth[0, end:]), np.log(found["forecast"]), 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("ramp", "plateau"), [([0.1, 0.2, 0.4, 0.7, 0.9], 1000), ([0.25, 0.5], 400)])
def test_a_launch_goes_on_as_the_earlier_ones_of_its_group_did(ramp, plateau):
    """The new item has sold 100, 200 and 400 either way."""
    values = np.random.default_rng(0).normal(1, 0.02, (8, 48)) * 600
    for row, launch in enumerate([8, 15, 22, 30], 1):
        values[row, :launch] = np.nan
        values[row, launch : launch + len(ramp)] *= ramp
    values[0] = np.r_[np.full(45, np.nan), 100, 200, 400]
    found = fitted(table_of(values, "AAAAAABB")).predict().query("item == 0")["forecast"]
    np.testing.assert_allclose(found[3:], plateau, rtol=0.15)


@pytest.mark.parametrize(("others", "most"), [(100, 450), (900, 950)])
def test_without_earlier_launches_growth_stops_near_what_the_group_sells(others, most):
    values = np.random.default_rng(0).normal(1, 0.05, (8, 36)) * np.array([others] * 4 + [5000] * 4)[:, None]
    values[0] = np.r_[np.full(33, np.nan), 20, 80, 300]
    found = fitted(table_of(values, "AAAABBBB")).predict().query("item == 0")["forecast"]
    assert 0.5 * most < found.max() < 1.15 * most


@given(st.integers(0, 999), st.sampled_from([12, 52]))
def test_a_groups_season_is_kept_as_far_as_it_repeats(seed, slots):
    random, owners = np.random.default_rng(seed), np.repeat([0, 1], 6)
    season = 1 + 0.5 * np.sin(2 * np.pi * (np.arange(4 * slots) / slots + random.random()))
    values = random.lognormal(0, 0.2, (12, 4 * slots)) * np.where(owners[:, None], season, 1)
    flat, seasonal = Seasons(slot_means(values, slots, slots), slots).of_groups(owners)
    assert np.abs(flat - 1).max() < 0.1
    assert np.abs(seasonal - season[:slots]).mean() < 0.06


def test_launches_that_disagree_teach_no_ramp():
    shape = np.linspace(-1, 0, 12)
    assert not common_ramp(np.outer([-1, 0.1, 1], shape)).any()
    np.testing.assert_allclose(common_ramp(np.outer([0.9, 1, 1.1], shape)), shape, rtol=0.03)


@pytest.fixture(scope="module")
def lumpy():
    """Each kind's season shows in its sum, and hardly in its items."""
    truth, _, end = opposite_seasons("MS")
    truth = 100 + (truth[[0] * 10 + [-1] * 10] - 100) / 2
    values = (truth * np.random.default_rng(0).lognormal(-0.125, 0.5, truth.shape))[:, :end]
    return fitted(table_of(values, "S" * 10 + "W" * 10), backtests=3), truth[:, end:]


def test_direct_forecasts_of_the_groups_earn_a_weight_and_lower_their_error(lumpy):
    model, truth = lumpy
    summed = copy.copy(model)
    summed._state = replace(model.state_, level_factors={})
    wanted = truth.reshape(2, 10, 12).sum(axis=1).ravel()
    ours, theirs = (np.abs(own.totals(by="kind", period="each")["forecast"] - wanted).mean() for own in (model, summed))
    assert ours < 0.8 * theirs
    weights = model.models().set_index("model")["weight"]
    assert weights["by kind"] > 0.1
    assert weights.sum() == pytest.approx(1)


def test_every_level_adds_up_also_in_a_saved_model(lumpy):
    lumpy[0].save("model.safetensors")
    model = load("model.safetensors")
    forecasts = model.predict()
    assert forecasts.equals(lumpy[0].predict())
    for by in ([], ["kind"]):
        found = model.totals(by=by, period="each")["forecast"]
        np.testing.assert_allclose(found, forecasts.groupby([*by, "t"])["forecast"].sum())


@pytest.mark.parametrize(
    ("series", "groups", "levels"),
    [
        (["item"], None, []),
        (["kind", "item"], None, [("kind",)]),
        (["kind", "item"], [], []),
        (["item"], "Kind", [("kind",)]),
        (["item"], ["kind", "shelf"], [("kind",), ("shelf",), ("kind", "shelf")]),
        (["item"], ["family", "kind"], [("family",), ("kind",)]),
    ],
)
def test_the_levels_are_the_mixes_that_differ(series, groups, levels):
    table = table_of(np.ones((12, 5)), "AAAABBBBCCCC")
    items = pd.DataFrame({"item": range(12), "shelf": np.arange(12) % 2, "family": [*"X" * 8, *"Y" * 4]})
    request = Request("y", "t", series, [], items=items, groups=groups)
    assert list(make_panel(table, request, ForecastSettings()).items.levels) == levels


def test_a_group_that_is_no_column_is_an_error():
    with pytest.raises(InputError, match=r'data.groups names "brand".*"kind", "item"'):
        fitted(table_of(np.ones((4, 5)), "AABB"), groups="brand")
