"""Learning across series."""

import numpy as np
import pandas as pd
import pytest

from iigatorch import Forecaster, load

SEASON = np.array([0.8, 0.8, 0.9, 1.0, 1.1, 1.3, 1.4, 1.2, 1.0, 0.9, 1.0, 1.8])


def catalogue(count, periods, noise=0.05, seed=0):
    """Products with one season and one price elasticity of −1.5. `clean` is without noise."""
    random = np.random.default_rng(seed)
    price = random.lognormal(2, 0.1, (count, periods))
    clean = random.uniform(2e3, 2e4, (count, 1)) * np.resize(SEASON, periods) * price**-1.5
    return pd.DataFrame({
        "item": np.repeat(range(count), periods),
        "t": np.tile(pd.date_range("2020-01-01", periods=periods, freq="MS"), count),
        "price": price.ravel(),
        "clean": clean.ravel(),
        "y": (clean * random.lognormal(0, noise, clean.shape)).ravel(),
    })  # fmt: skip


def fitted(table, **settings):
    return Forecaster(**{"backtests": 0, "members": 8} | settings).fit(table, "y", "t", "item", ["price"], horizon=3)


def error(model, future):
    return np.abs(np.log(model.predict(future)["forecast"].to_numpy() / future["clean"])).mean()


def test_short_noisy_siblings_help_each_other():
    table = catalogue(20, 36, noise=0.15)
    past, future = table[table["t"] < "2022"], table[table["t"] >= "2022"]
    assert error(fitted(past), future) < 0.8 * error(fitted(past, pool=False), future)


def test_unrelated_series_lose_nothing():
    table = catalogue(12, 48)
    shifted = np.concatenate([np.roll(np.resize(SEASON, 48), item) / np.resize(SEASON, 48) for item in range(12)])
    table[["clean", "y"]] *= shifted[:, None]
    past, future = table[table["t"] < "2023"], table[table["t"] >= "2023"]
    assert error(fitted(past), future) < 1.1 * error(fitted(past, pool=False), future)


def test_one_row_is_enough_with_siblings_and_it_survives_saving():
    table = catalogue(8, 48)
    past, future = table[table["t"] < "2023"], table[(table["t"] >= "2023") & (table["item"] == 0)]
    model = fitted(past[(past["item"] > 0) | (past["t"] == "2022-12-01")], backtests=1)
    model.save("model.safetensors")
    assert error(model, future) < 0.12
    assert load("model.safetensors").predict(future).equals(model.predict(future))


def test_a_backtest_pools_only_what_was_known_at_its_origin():
    table = catalogue(6, 30)
    changed = table.copy()
    changed.loc[(table["item"] > 0) & (table["t"] > "2022-03-01"), ["y", "price"]] *= 3
    before, after = (fitted(t, backtests=1).backtest().query("item == 0") for t in (table, changed))
    pd.testing.assert_frame_equal(before, after, rtol=1e-9)
    alone = fitted(table, backtests=1, pool=False).backtest()
    assert alone["mae"][0] != pytest.approx(before["mae"][0], rel=1e-3)


def test_the_batches_do_not_change_what_is_pooled(batch_elements):
    table = catalogue(5, 24)
    together = fitted(table).predict()
    batch_elements(1)
    pd.testing.assert_frame_equal(fitted(table).predict(), together, rtol=1e-3)
