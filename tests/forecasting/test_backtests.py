"""What a backtest may know, what it keeps, and what is made of its errors."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import ROOT

from iigatorch import DataWarning, Forecaster, load
from iigatorch.forecasting.combine.backtests import calibration, needed_factors
from iigatorch.forecasting.data.folds import origins
from iigatorch.forecasting.models.choice import MODELS

PERIODS, HORIZON = 44, 6
ORIGINS = (31, 34, 37)
"""The place of the last period that each backtest knows."""
FREQUENCIES = {"network": "MS", "dynamic": "D", "recent mean": "MS", "catalogue": "D"}
CHANGES = {
    "scaled": lambda values, random: values * random.lognormal(0, 1, len(values)),
    "zeros": lambda values, random: 0 * values,
    "negative": lambda values, random: -values,
    "spikes": lambda values, random: values * np.where(random.random(len(values)) < 0.3, 50, 1),
    "blank": lambda values, random: values.where(random.random(len(values)) < 0.5),
}


def shops(frequency):
    """With all that looks along a history: a young shop, outliers, a rare promotion, and gaps at the origins."""
    random, t = np.random.default_rng(0), np.arange(PERIODS)
    parts = []
    for shop in range(5):
        price, promotion = random.lognormal(2, 0.1, PERIODS), 1.0 * (random.random(PERIODS) < 0.2)
        y = (
            2e3
            * (shop + 1)
            * (1 + 0.2 * np.sin(t * np.pi / 6))
            * (1 + promotion / 2)
            / price
            * random.lognormal(0, 0.04, PERIODS)
        )
        y[ORIGINS[0] - shop] *= 4
        price[ORIGINS[shop % 3]] = np.nan
        times = pd.date_range("2020-01-01", periods=PERIODS, freq=frequency)
        parts.append(pd.DataFrame({"shop": shop, "t": times, "price": price, "promotion": promotion, "y": y}))
    return pd.concat([*parts[:4], parts[4][-21:]]).rename_axis("place").reset_index()


def fitted(table, **options):
    model = Forecaster(**{"members": 4, "backtests": len(ORIGINS)} | options)
    return model.fit(table, "y", "t", "shop", ["price", "promotion"], horizon=HORIZON)


@functools.cache
def unchanged(name, pool):
    return fitted(shops(FREQUENCIES[name]), pool=pool)


def test_every_model_is_tried_for_leaks():
    assert set(MODELS) <= set(FREQUENCIES)


@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize("name", FREQUENCIES)
@settings(max_examples=4)
@given(st.sampled_from(ORIGINS), st.sampled_from(list(CHANGES)), st.booleans(), st.integers(0, 99))
@example(ORIGINS[0], "scaled", True, 0)
@example(ORIGINS[1], "zeros", False, 0)
@example(ORIGINS[2], "negative", False, 0)
@example(ORIGINS[0], "blank", False, 0)
def test_nothing_after_an_origin_changes_its_forecast(request, name, pool, origin, change, also_drivers, seed):
    if name not in MODELS:
        request.getfixturevalue("small_catalogues" if name == "catalogue" else "toy_model")
    table, random = shops(FREQUENCIES[name]), np.random.default_rng(seed)
    is_later, last_values = table["place"] > origin, table["y"][table["place"] == PERIODS - 1]
    for column in ["y", "price", "promotion"] if also_drivers else ["y"]:
        table.loc[is_later, column] = CHANGES[change](table[column][is_later], random)
    # A blank at the very end would be a period to forecast, and move every origin.
    table["y"] = table["y"].fillna(last_values)
    before, after = unchanged(name, pool), fitted(table, pool=pool)
    assert type(after.state_.model).__name__ == MODELS.get(name, MODELS["dynamic"]).__name__
    assert (before.state_.network is not None) == (name == "catalogue" and pool)
    assert (before.state_.pooling is not None) == pool
    for drivers_known in [False] if also_drivers else [False, True]:
        old, new = (model.backtest_forecasts(drivers_known) for model in (before, after))
        is_earlier = old["origin"] <= table["t"][origin]
        assert is_earlier.sum() >= 4 * HORIZON
        np.testing.assert_allclose(new["forecast"][is_earlier], old["forecast"][is_earlier], rtol=1e-6)
        assert not np.allclose(new["actual"][is_earlier], old["actual"][is_earlier])


@pytest.mark.parametrize("name", ["network", "dynamic"])
def test_the_earliest_backtest_is_what_a_fit_at_its_origin_forecast(name):
    table = shops(FREQUENCIES[name]).query("shop < 4")
    past, future = (
        table[table["place"] <= ORIGINS[0]],
        table[table["place"].between(ORIGINS[0] + 1, ORIGINS[0] + HORIZON)],
    )
    future = future.assign(price=table.groupby("shop")["price"].ffill())
    # Medians are not reconciled with the total, which a fit without backtests could not do.
    found = fitted(table, point="median").backtest_forecasts()
    found = found[found["origin"] == past["t"].max()]
    assert found[["shop", "t", "actual"]].to_numpy().tolist() == future[["shop", "t", "y"]].to_numpy().tolist()
    expected = fitted(past, backtests=0, point="median").predict(future)
    np.testing.assert_allclose(found["forecast"], expected["forecast"], rtol=1e-4)


@pytest.mark.parametrize("drivers_known", [True, False])
def test_the_errors_are_those_of_the_kept_forecasts(drivers_known):
    model, table = unchanged("network", True), shops("MS")
    rows = model.backtest_forecasts(drivers_known)
    assert list(rows) == ["shop", "t", "origin", "actual", "forecast"]

    def scale(shop, origin):
        past = table["y"][(table["shop"] == shop) & (table["t"] <= origin)]
        return past.diff(12 if len(past) >= 24 else 1).abs().mean()

    miss = (rows["forecast"] - rows["actual"]).abs()
    by_row = {"mae": miss, "mape": miss / rows["actual"], "rmse": miss**2}
    by_row["mase"] = miss / [scale(*key) for key in zip(rows["shop"], rows["origin"], strict=True)]
    expected = pd.DataFrame(by_row).groupby(rows["shop"]).mean().assign(rmse=lambda t: t["rmse"] ** 0.5)
    found = model.backtest(drivers_known).query("method == 'iigatorch'").set_index("shop")
    pd.testing.assert_frame_equal(found.drop(columns="method"), expected)
    assert not np.allclose(rows["forecast"], model.backtest_forecasts(not drivers_known)["forecast"])


def test_kept_forecasts_have_the_tables_own_times_and_names_keep_the_cap_and_survive_saving():
    months = pd.period_range("2020-01", periods=16, freq="M").astype(str)
    table = pd.DataFrame({"origin": "Peru", "month": months, "y": np.arange(16.0)})
    model = Forecaster(members=4, backtests=2, cap=13.5).fit(table, "y", "month", "origin", horizon=2)
    model.save("model.safetensors")
    found = load("model.safetensors").backtest_forecasts()
    assert found.drop(columns="forecast").to_dict("list") == {
        "origin (input)": ["Peru"] * 4,
        "month": ["2021-02", "2021-03", "2021-03", "2021-04"],
        "origin": ["2021-01", "2021-01", "2021-02", "2021-02"],
        "actual": [13, 14, 14, 15],
    }
    assert found["forecast"].tolist() == pytest.approx([13, 13.5, 13.5, 13.5], abs=0.05)


def test_a_closed_day_has_no_backtest_row_and_an_unknown_one_has_no_actual():
    days = pd.date_range("2024-01-01", periods=70)
    table = pd.concat(pd.DataFrame({"shop": shop, "t": days, "y": 50.0 + np.arange(70) % 5}) for shop in "ab")
    table = table[(table["shop"] == "a") | (table["t"].dt.day_of_week != 2)]
    table = table.assign(y=table["y"].mask((table["shop"] == "a") & (table["t"] == days[-2])))
    found = Forecaster(backtests=1).fit(table, "y", "t", "shop", horizon=7).backtest_forecasts()
    assert found.groupby("shop")["actual"].agg(["size", "count"]).to_numpy().tolist() == [[7, 6], [6, 6]]


def test_without_kept_forecasts_the_table_is_empty_and_an_old_model_says_why(said):
    table = pd.DataFrame({"t": range(20), "y": np.arange(20.0)})
    assert Forecaster(members=4, backtests=0).fit(table, "y", "t").backtest_forecasts().shape == (0, 4)
    assert not said()
    with pytest.warns(DataWarning, match="Fit it again"):
        assert load(ROOT / "tests/fixtures/format-2/forecasters/pooled/model.safetensors").backtest_forecasts().empty


@pytest.mark.parametrize(
    ("periods", "horizon", "most", "expected"),
    [
        (60, 12, 6, (12, [48, 42, 36, 30])),
        (60, 12, 2, (12, [48, 42])),
        (20, 12, 6, (5, [15, 13, 11])),
        (7, 3, 6, (1, [6])),
        (6, 1, 6, (1, [])),
    ],
)
def test_origins_overlap_by_half_and_keep_half_the_history(periods, horizon, most, expected):
    assert origins(np.ones(periods), horizon, most) == expected


@pytest.mark.parametrize("frequency", ["MS", "D"])
@pytest.mark.parametrize(("lately", "lowest", "highest"), [(4.0, 1.25, 3.0), (0.05, 0.5, 0.8)])
def test_backtests_widen_or_narrow_the_range_as_their_errors_were(frequency, lately, lowest, highest):
    noise = np.random.default_rng(0).normal(size=72) * np.where(np.arange(72) < 58, 1, lately)
    table = pd.DataFrame({"t": pd.date_range("2015-01-01", periods=72, freq=frequency), "y": 100 + noise})
    tested, untested = (Forecaster(members=4, backtests=count).fit(table, horizon=4).predict() for count in (6, 0))
    np.testing.assert_allclose(tested["forecast"], untested["forecast"])
    assert (
        ((tested["hi_80"] - tested["lo_80"]) / (untested["hi_80"] - untested["lo_80"])).between(lowest, highest).all()
    )


@pytest.mark.parametrize("freedom", [4, 30])
def test_many_backtests_calibrate_to_the_scale_of_their_errors_and_six_go_half_the_way(freedom):
    errors = 0.5 * stats.t(freedom).ppf(np.arange(0.5, 6000) / 6000)
    needed = needed_factors(errors.reshape(1, 6, -1), freedom)[:, None]
    assert calibration(needed, np.array([6000]), True) == pytest.approx(0.5, rel=0.005)
    assert calibration(needed, np.array([6]), True) == pytest.approx((0.5 + 0.79) / 2, rel=0.005)
    assert needed_factors(np.array([[[1e9]]]), freedom) == needed_factors(np.array([[[6.0]]]), freedom)


@pytest.mark.parametrize("theirs", [0.4, 1.3])
def test_a_series_without_backtests_takes_the_factor_of_a_large_table_unless_it_is_forecast_alone(theirs):
    needed, backtests = np.r_[np.nan, np.full(5000, theirs)][:, None], np.r_[0, np.full(5000, 6)]
    assert calibration(needed, backtests, True) == pytest.approx(theirs, rel=0.005)
    assert calibration(needed, backtests, False)[:2, 0] == pytest.approx([0.79, (theirs + 0.79) / 2])


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["QS", "D"]))
@example(0, "QS")
def test_series_that_start_and_end_anywhere_are_all_backtested(seed, frequency):
    """Some end long before the others' first origin, so that the table is nearly empty at theirs."""
    random, times = np.random.default_rng(seed), pd.date_range("1990-01-01", periods=90, freq=frequency)
    spans = [
        (0, 14),
        (60, 90),
        (60, 90),
        (58, 90),
        *((a, a + random.integers(12, 40)) for a in random.integers(0, 50, 3)),
    ]
    parts = [
        pd.DataFrame({"shop": shop, "t": times[a:b], "y": random.lognormal(5, 0.1, b - a)})
        for shop, (a, b) in enumerate(spans)
    ]
    model = Forecaster(members=4, backtests=2).fit(pd.concat(parts), "y", "t", "shop", horizon=4)
    found = model.backtest_forecasts()
    assert found["shop"].nunique() == len(spans)
    assert found["forecast"].between(75, 300).all()
    assert model.predict()["forecast"].between(75, 300).all()
