import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import DataWarning, Forecaster, InputError, load
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.search import PSO


def sales(periods=66, seed=0):
    """Trend, season, a price effect of −4, a useless driver, and noise."""
    random, t = np.random.default_rng(seed), np.arange(periods)
    price = random.normal(10, 1.5, periods)
    values = 200 + 0.8 * t + 15 * np.sin(t * np.pi / 6) - 4 * price + random.normal(0, 1.5, periods)
    months = pd.date_range("2015-01-01", periods=periods, freq="MS")
    return pd.DataFrame({"month": months, "price": price, "noise": random.normal(size=periods), "sales": values})


def plain(values, horizon=4, **options):
    table = pd.DataFrame({"t": range(len(values)), "y": values})
    return Forecaster(**{"backtests": 2} | options).fit(table, "y", "t").predict(horizon=horizon)


@pytest.fixture(scope="module")
def model():
    return Forecaster().fit(sales()[:60], "sales", "month", horizon=6)


def test_it_finds_trend_season_and_driver(model):
    future = sales()[60:]
    found = model.predict(future.drop(columns="sales"))
    assert list(found) == ["month", "forecast", "lo_80", "hi_80", "lo_95", "hi_95"]
    assert found["month"].tolist() == future["month"].tolist()
    assert np.abs(found["forecast"] - future["sales"].to_numpy()).mean() < 2.5
    assert (found[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]].diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
    effects = model.effects().set_index("driver")
    assert effects["direction"].to_dict() == {"price": "down", "noise": "unclear"}
    assert effects["per_unit"].tolist() == pytest.approx([-4, 0], abs=0.5)
    errors = model.backtest().set_index("method")["mae"]
    # The linear baseline has the very form that made these data, so the aim is to come near it.
    assert errors["iigatorch"] < 1.15 * errors["linear"]
    assert errors["iigatorch"] < errors[["last value", "last season", "drift"]].min() / 3


def test_it_beats_every_simple_method_where_the_level_wanders():
    table = sales(72).assign(sales=lambda t: t["sales"] + np.random.default_rng(1).normal(0, 3, 72).cumsum())
    errors = Forecaster().fit(table, "sales", "month", horizon=3).backtest().set_index("method")["mae"]
    assert list(errors.index) == ["iigatorch", "last value", "last season", "drift", "linear"]
    assert errors.idxmin() == "iigatorch"


def test_each_setting_is_a_named_parameter():
    parameters = inspect.signature(Forecaster).parameters
    assert {field.name: parameters[field.name].default for field in fields(ForecastSettings)} == vars(
        ForecastSettings()
    )


@pytest.mark.parametrize("optimizer", ["pso", PSO(population=7, generations=2, social=1.5)])
def test_a_loaded_model_fits_again_with_its_own_search(optimizer):
    model = Forecaster(optimizer=optimizer, members=4, backtests=0).fit(sales(20), "sales", "month")
    model.save("model.safetensors")
    loaded = load("model.safetensors")
    assert loaded.optimizer == optimizer
    assert loaded.fit(sales(20), "sales", "month").predict().equals(model.predict())


def test_unknown_drivers_are_forecast_and_widen_the_range(model):
    known = model.predict(sales()[60:])
    with pytest.warns(DataWarning, match='"price", "noise" were not given'):
        unknown = model.predict(horizon=6)
    assert ((unknown["hi_80"] - unknown["lo_80"]) > 2 * (known["hi_80"] - known["lo_80"])).all()
    with pytest.warns(DataWarning, match='of "noise" were not given'):
        partly = model.predict(sales()[60:].assign(noise=np.nan))
    np.testing.assert_allclose(partly["forecast"], known["forecast"], rtol=0.005)


def test_scenarios_need_no_training_and_survive_saving(model):
    model.save("model.safetensors")
    future, loaded = sales()[60:], load("model.safetensors")
    assert loaded.predict(future.iloc[::-1, ::-1]).equals(model.predict(future))
    assert loaded.predict(horizon=3).equals(model.predict(horizon=3))
    assert loaded.backtest().equals(model.backtest())
    dearer = loaded.predict(future.assign(price=future["price"] + 1))["forecast"] - model.predict(future)["forecast"]
    assert dearer.tolist() == pytest.approx([-4] * 6, abs=1.2)
    assert np.isfinite(loaded.predict(future.assign(price=0.0)).iloc[:, 1:]).all(axis=None)


def test_trailing_rows_and_shuffled_text_times_give_the_same_forecast(model):
    table = sales().assign(
        sales=lambda t: t["sales"].mask(t.index >= 60), month=lambda t: t["month"].dt.strftime("%b %Y")
    )
    found = Forecaster().fit(table.sample(frac=1, random_state=0), "SALES", "month").predict()
    assert found["month"][0] == "2020-01"
    assert found.iloc[:, 1:].equals(model.predict(sales()[60:]).iloc[:, 1:])


def test_a_backtest_is_a_fit_to_the_earlier_rows_alone():
    table = sales(48)
    backtest = Forecaster(backtests=1).fit(table, "sales", "month", horizon=4).backtest().set_index("method")["mae"]
    earlier = Forecaster(backtests=0, members=8).fit(table[:44], "sales", "month").predict(table[44:])["forecast"]
    actual = table["sales"].to_numpy()
    assert backtest["iigatorch"] == pytest.approx(np.abs(earlier - actual[44:]).mean(), rel=1e-3)
    assert backtest["last value"] == pytest.approx(np.abs(actual[44:] - actual[43]).mean())
    assert backtest["last season"] == pytest.approx(np.abs(actual[44:] - actual[32:36]).mean())
    assert backtest["drift"] == pytest.approx(
        np.abs(actual[44:] - actual[43] - np.arange(1, 5) * (actual[43] - actual[0]) / 43).mean()
    )


@pytest.mark.parametrize("periods", [10, 40])
@pytest.mark.parametrize(
    "shape",
    [lambda t: 5 + 3.0 * t, lambda t: 20 - 3.0 * t, lambda t: 100 * 1.08**t, lambda t: 0.0 * t + 7, lambda t: 0.0 * t],
)
def test_lines_and_steady_growth_continue(shape, periods):
    expected = shape(np.arange(periods, periods + 4))
    np.testing.assert_allclose(plain(shape(np.arange(periods)))["forecast"], expected, rtol=0.01, atol=1e-6)


def test_hidden_units_catch_a_u_shape():
    random = np.random.default_rng(0)
    heat = random.normal(size=90)
    table = pd.DataFrame({"t": range(90), "heat": heat, "y": 50 + 8 * heat**2 + random.normal(size=90).cumsum() / 2})
    linear, curved = (
        np.abs(
            Forecaster(hidden=hidden, backtests=0).fit(table[:80], "y", "t").predict(table[80:])["forecast"]
            - table["y"].to_numpy()[80:]
        ).mean()
        for hidden in (0, 3)
    )
    assert curved < linear / 2


def test_a_driver_that_acts_a_period_later():
    random = np.random.default_rng(0)
    adverts = random.uniform(0, 10, 51)
    table = pd.DataFrame({"t": range(50), "adverts": adverts[1:], "y": 50 + 5 * adverts[:-1] + random.normal(size=50)})
    found = Forecaster(backtests=0).fit(table[:45], "y", "t").predict(table[45:])
    np.testing.assert_allclose(found["forecast"], table["y"][45:], atol=4)


@pytest.mark.parametrize("kind", ["normal walks", "heavy-tailed noise"])
def test_ranges_cover_their_levels_as_nearly_as_the_manual_says(kind):
    random, count = np.random.default_rng(0), 200
    walks = kind == "normal walks"
    values = 100 + (random.normal(size=(count, 28)).cumsum(axis=1) if walks else random.standard_t(4, (count, 28)))
    table = pd.DataFrame(
        {"row": np.repeat(range(count), 24), "t": np.tile(range(24), count), "y": values[:, :24].ravel()}
    )
    found = Forecaster(members=8, backtests=3).fit(table, "y", "t", "row", horizon=4).predict(levels=[50, 80, 95])
    actual = pd.Series(values[:, 24:].ravel())
    for level, margin in {50: 7, 80: 5, 95: 3}.items():
        covered = 100 * actual.between(found[f"lo_{level}"], found[f"hi_{level}"]).mean()
        assert covered == pytest.approx(level, abs=margin)
    assert (np.diff((found["hi_80"] - found["lo_80"]).to_numpy().reshape(count, 4)) >= 1e-9 * walks).all()


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from([0, 0, 1e-3, 1, 2, 5, 1000, np.nan]), max_size=20),
    st.sampled_from([1e-8, 1.0, 1e12]),
    st.sampled_from([1, 4, 52]),
    st.booleans(),
)
def test_any_history_that_was_never_negative_gets_finite_ordered_bounds_that_are_not(values, scale, season, positive):
    history = (np.array([3, *values, 9, 4, 3, 3, 2, 1, 1, 0, 0]) + positive * 1e-3) * scale
    found = plain(history, 8, season_length=season, members=8)[
        ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
    ].to_numpy()
    assert np.isfinite(found).all()
    assert (found[:, 0] >= 0).all()
    assert (np.diff(found) >= 0).all()


def test_unpooled_series_are_each_what_they_are_alone_and_a_bad_one_stops_nothing(batch_elements):
    parts = {
        7: sales(40),
        8: sales(25, seed=1),
        9: sales(2).assign(month=pd.to_datetime(["2030-01-01", "2030-02-01"])),
        10: sales(30).drop(index=range(12, 18)),
        11: sales(20).assign(price=np.inf),
        12: sales(20).assign(month=lambda t: t["month"].shift()),
    }
    table = pd.concat([part.assign(store=store) for store, part in parts.items()])
    with pytest.warns(DataWarning, match="Left out the series"):
        together = Forecaster(backtests=2, pool=False).fit(table, "sales", "month", "store", horizon=3)
    assert set(together.failures) == {"9", "10", "11", "12"}
    assert "at least 3 rows" in together.failures["9"]
    assert "no row: 2016-01-01" in together.failures["10"]
    found = together.predict()
    alone = Forecaster(backtests=2).fit(parts[8], "sales", "month", horizon=3).predict()
    pd.testing.assert_frame_equal(found.query("store == 8").iloc[:, 1:].reset_index(drop=True), alone, rtol=1e-3)
    assert together.predict(sales(42)[40:].assign(store="7"))["store"].tolist() == [7, 7]
    batch_elements(1)
    pd.testing.assert_frame_equal(
        Forecaster(backtests=2, pool=False).fit(table, "sales", "month", "store", horizon=3).predict(), found, rtol=1e-3
    )
    assert {axes.get_title(loc="left") for axes in together.plot().axes} == {"7", "8"}


def test_blank_targets_text_drivers_and_gaps_in_drivers():
    table = sales().assign(offer=lambda t: np.where(t["noise"] > 0.5, "yes", "no")).drop(columns="noise")
    table["sales"] += 20 * (table["offer"] == "yes")
    history = table[:60].copy()
    history.loc[[0, 20, 58], "sales"], history.loc[30, "price"] = np.nan, np.nan
    with pytest.warns(DataWarning) as caught:
        found = Forecaster(backtests=1).fit(history, "sales", "month").predict(table[60:])
    assert all(any(phrase in str(warning.message) for warning in caught) for phrase in ("blank in 2", '1 in "price"'))
    assert np.abs(found["forecast"] - table["sales"].to_numpy()[60:]).mean() < 3.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: Forecaster().fit(sales(2), "sales", "month"), "at least 3 rows.*there are 2"),
        (
            lambda model: Forecaster().fit(pd.concat([sales(12), sales(1)]), "sales", "month"),
            "more than once: 2015-01-01",
        ),
        (lambda model: Forecaster().fit(sales(), "sale", "month"), 'Did you mean "sales"'),
        (lambda model: Forecaster().fit(sales(), "sales", "month", drivers=["sales"]), "different columns"),
        (lambda model: Forecaster().predict(horizon=1), "not been fitted"),
        (
            lambda model: Forecaster().fit(sales().assign(price=1e200 * np.arange(66)), "sales", "month"),
            "beyond the limit",
        ),
        (lambda model: Forecaster(cap=1, floor=2), "cap must be above floor"),
        (lambda model: Forecaster(holidays="Mars").fit(sales(), "sales", "month"), "not a country code"),
        (lambda model: Forecaster(holidays="DE-XX").fit(sales(), "sales", "month"), 'no subdivision "XX"'),
        (lambda model: Forecaster(members=6), "multiple of 4"),
        (lambda model: model.predict(sales()[60:].drop(columns="price")), 'lacks "price"'),
        (lambda model: model.predict(sales()[:5]), "no period after the history"),
        (lambda model: model.predict(sales().iloc[[60, 60]]), "repeats 2020-01-01"),
        (lambda model: model.predict(sales()[60:].assign(month=range(6))), "not the kind of time"),
        (lambda model: model.predict(horizon=0), "horizon must be at least 1"),
        (lambda model: model.predict(levels=[0.8]), "in percent"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)


@pytest.mark.parametrize("last", [1.0, 0.1, 0.01])
def test_an_unknown_driver_near_zero_does_not_blow_up_the_range(last):
    random, t = np.random.default_rng(0), np.arange(80)
    rate = np.r_[5 + 2 * np.sin(t[:-3] / 3) + random.normal(0, 0.5, 77), 2, 1, last]
    table = pd.DataFrame({"t": t, "rate": rate, "y": 100 * 1.02**t * rate**0.02 * random.lognormal(0, 0.003, 80)})
    found = Forecaster(backtests=0).fit(table, "y", "t").predict(horizon=4)
    assert (found["hi_95"] < 1.35 * found["forecast"]).all()


def test_a_failed_fit_leaves_no_earlier_forecast():
    table = pd.DataFrame({"t": range(8), "y": np.arange(8.0)})
    model = Forecaster(backtests=0, members=4).fit(table, "y", "t")
    with pytest.raises(InputError, match="at least 3"):
        model.fit(table[:2], "y", "t")
    with pytest.raises(InputError, match="not been fitted"):
        model.predict()


def test_a_chart_is_named_after_its_series_or_else_the_target():
    table = pd.DataFrame({"shop": "north", "t": range(12), "tea": np.arange(12.0)})
    for series, title in (("shop", "north"), (None, "tea")):
        figure = Forecaster(members=4, backtests=0).fit(table, "tea", "t", series, []).plot()
        assert title in [figure.axes[0].get_title(side) for side in ("left", "center")]


def test_a_fit_that_would_pass_the_memory_limit_is_refused(monkeypatch):
    monkeypatch.setenv("IIGATORCH_MAX_MEMORY_GB", "0.1")
    table = pd.DataFrame({"t": range(200), "y": np.arange(200.0)})
    # Eight tensors of 16 members and 200² numbers are 41 MB, for the history and for every two backtests.
    with pytest.raises(InputError, match="memory"):
        Forecaster(backtests=3).fit(table, "y", "t")
    assert len(Forecaster(backtests=2).fit(table, "y", "t").predict()) == 3
