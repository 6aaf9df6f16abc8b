"""The protocol: a new model needs one class and one registration, and each table gets the model that suits it."""

import numpy as np
import pandas as pd
import pytest
from support import cli

from iigatorch import Forecaster, InputError, load
from iigatorch.forecasting.models.choice import MODELS
from iigatorch.search import IIGA
from iigatorch.search.minimize import SMALL_SEARCH


def shops(count=3, periods=40, frequency="MS"):
    random, times = np.random.default_rng(0), pd.date_range("2020-01-01", periods=periods, freq=frequency)
    parts = (
        {"shop": f"s{shop}", "t": times, "y": random.normal(100 * (shop + 1), 5, periods)} for shop in range(count)
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def test_a_new_model_joins_fitting_backtests_saving_and_totals(toy_model, monkeypatch, batch_elements):
    batch_elements(1)
    table = shops()
    model = Forecaster().fit(table, "y", "t", "shop", horizon=4)
    means = table.groupby("shop")["y"].apply(lambda y: y[-12:].mean())
    np.testing.assert_allclose(model.predict()["forecast"], means.repeat(4))

    backtests = model.backtest_forecasts()
    rolling = table.set_index("t").groupby("shop")["y"].rolling(12).mean()
    assert len(backtests) == 3 * 6 * 4
    np.testing.assert_allclose(backtests["forecast"], rolling[pd.MultiIndex.from_frame(backtests[["shop", "origin"]])])

    totals = model.totals(by="shop")
    np.testing.assert_allclose(totals["forecast"], 4 * means)
    # Four independent errors with a deviation of 5.
    np.testing.assert_allclose(totals["hi_80"] - totals["forecast"], 1.28 * 5 * 4**0.5, rtol=0.35)

    model.save("model.safetensors")
    monkeypatch.setattr(toy_model.__init__, "__defaults__", (2,))
    loaded = load("model.safetensors")
    assert (type(loaded.state_.model), loaded.state_.model.seasons) == (toy_model, 1)
    for answer in (Forecaster.predict, Forecaster.totals, Forecaster.backtest, Forecaster.backtest_forecasts):
        pd.testing.assert_frame_equal(answer(loaded), answer(model))
    monkeypatch.delitem(MODELS, "recent mean")
    with pytest.raises(InputError, match="recent mean"):
        load("model.safetensors")


@pytest.mark.usefixtures("toy_model")
def test_a_new_model_gets_pooling_unknown_drivers_and_the_commands_report():
    table = shops(5)
    table.assign(price=np.random.default_rng(1).normal(10, 1, len(table))).to_csv("sales.csv", index=False)
    result = cli("forecast", "sales.csv", "data.target=y", "data.series=shop", "horizon=3", "hidden=5")
    assert result.metrics["total"]["forecast"] == pytest.approx(3 * 1500, rel=0.02)
    assert "gets the recent mean model, which ignores hidden" in result.text
    assert load(result.folder / "model.safetensors").state_.pooling is not None


@pytest.mark.parametrize(
    ("frequency", "options", "ignored"),
    [
        ("D", {}, None),
        ("D", {"optimizer": IIGA(**SMALL_SEARCH), "kernel_search": "none"}, None),
        ("D", {"members": 4, "hidden": 0}, "dynamic model, which ignores hidden, members."),
        ("D", {"optimizer": "pso"}, "dynamic model, which ignores optimizer."),
        ("MS", {"members": 4, "hidden": 0, "optimizer": "pso"}, None),
        ("MS", {"kernel_search": "de"}, "network model, which ignores kernel_search."),
    ],
)
def test_a_setting_that_the_model_ignores_gets_a_note(frequency, options, ignored, said):
    Forecaster(backtests=0, **options).fit(shops(1, 14, frequency), "y", "t")
    assert (ignored in said()) if ignored else ("ignores" not in said())


def test_the_commands_defaults_get_no_such_note():
    shops(1, 14, "D")[["t", "y"]].to_csv("days.csv", index=False)
    result = cli("forecast", "days.csv", "backtests=0")
    assert (result.status, "ignores" in result.text) == (0, False)


@pytest.mark.parametrize("frequency", ["MS", "D"])
def test_only_the_latest_periods_are_used_and_plans_stay(frequency, said):
    table = shops(3, 30, frequency).drop(index=range(30, 45))
    table = table.assign(price=np.sin(table.index), y=table["y"].mask(table.index % 30 >= 28))
    options, roles = {"members": 4, "backtests": 0}, ("y", "t", "shop")
    found = Forecaster(max_history=20, **options).fit(table, *roles).predict()
    assert "Only the last 20 periods" in said()
    pd.testing.assert_frame_equal(found, Forecaster(**options).fit(table[table.index % 30 >= 8], *roles).predict())


@pytest.mark.parametrize("frequency", ["MS", "D"])
def test_the_unit_of_the_target_changes_nothing_but_the_unit_of_the_forecast(frequency):
    """The two scales are compared as densities of the target, which a wrong Jacobian would tie to its unit."""
    table = shops(1, 56, frequency)[["t", "y"]]
    table["y"] *= 1.03 ** np.arange(56) * (
        1 + 0.4 * np.sin(np.arange(56) * 2 * np.pi / (7 if frequency == "D" else 12))
    )
    table.loc[30, "y"] *= 5
    models = [Forecaster(members=4, backtests=0).fit(table.assign(y=table["y"] * unit)) for unit in (1e-5, 1e3)]
    small, large = (model.predict().iloc[:, 1:] for model in models)
    np.testing.assert_allclose(1e8 * small, large, rtol=1e-4)
    np.testing.assert_allclose(1e8 * models[0].outliers()["expected"], models[1].outliers()["expected"], rtol=1e-6)
    assert models[0].outliers()["t"].tolist() == [table["t"][30]]
