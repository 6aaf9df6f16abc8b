"""Stock levels and revenue, beside distributions that are known."""

import numpy as np
import pandas as pd
import pytest
import stocked

from iigatorch import Forecaster, InputError, load

pytestmark = pytest.mark.filterwarnings("ignore::iigatorch.DataWarning")


@pytest.fixture(scope="module")
def fitted():
    table, _ = stocked.catalogue(0, "smooth", items=6)
    items = pd.DataFrame({
        "item": ["i000", "i001", "i002"],
        "lead_time": [0, 30, None],
        "service_level": [None, 99, 0.5],
        "on_hand": [-5, 0, 1e6],
        "price": [2, 3, None],
    })  # fmt: skip
    return Forecaster(members=4).fit(table, "units", "time", "item", items=items, horizon=3)


@pytest.mark.parametrize("kind", stocked.KINDS)
def test_the_service_is_reached_with_about_the_stock_of_the_true_quantiles(kind):
    table, futures = stocked.catalogue(1, kind, frequency="D", periods=365, ahead=7)
    model = Forecaster().fit(table, "units", "time", "item", horizon=7)
    for level in (0.9, 0.95):
        reached, lowest, stock = stocked.judged(model.stock(6, level)["order_up_to"], futures, level)
        assert reached == pytest.approx(level, abs=0.03)
        assert lowest > level - 0.25
        assert stock < 1.1


def test_an_items_own_lead_time_and_service_level_come_first(fitted):
    stock = fitted.stock(2, 0.9).set_index("item")
    forecasts = fitted.predict(horizon=31).groupby("item")["forecast"]
    for item, periods in (("i000", 1), ("i001", 31), ("i002", 3), ("i003", 3)):
        assert stock["demand"][item] == pytest.approx(forecasts.get_group(item)[:periods].sum(), rel=1e-3)
    raised = fitted.stock(2, 0.99).set_index("item")["order_up_to"] - stock["order_up_to"]
    assert (raised.drop(["i001", "i002"]) > 0).all()
    assert abs(stock["safety_stock"]["i002"]) < 0.03 * stock["demand"]["i002"]
    np.testing.assert_array_equal(stock["order"][:4], [*(stock["order_up_to"][:2] + np.array([5, 0])), 0, np.nan])


def test_the_level_grows_with_the_time_that_it_covers_also_within_a_period(fitted):
    levels = [fitted.stock(lead_time).set_index("item")["order_up_to"]["i004"] for lead_time in (0, 0.5, 1, 2)]
    assert (np.diff(levels) > 0).all()
    assert fitted.stock(1, review=2)["demand"][3:].equals(fitted.stock(2, review=1)["demand"][3:])


def test_a_saved_model_keeps_its_items_numbers(fitted):
    fitted.save("model.safetensors")
    assert load("model.safetensors").stock(2).equals(fitted.stock(2))
    rows = load("model.safetensors").predict()
    np.testing.assert_allclose(rows["revenue"], rows["forecast"] * rows["item"].map({"i000": 2, "i001": 3}))
    assert fitted.totals()["revenue"].item() == pytest.approx(rows["revenue"].sum())


def test_items_without_a_lead_time_or_a_price_are_named(fitted, said):
    assert fitted.stock()["order_up_to"].isna().tolist() == [False] * 2 + [True] * 4
    fitted.predict()
    assert 'no stock level for "i002", "i003"' in said()
    assert 'lacks what has no price: "i002"' in said()


def test_revenue_takes_each_periods_planned_price():
    table, _ = stocked.catalogue(0, "smooth", items=2)
    table["price"] = np.random.default_rng(0).uniform(4, 6, len(table))
    planned = table["time"] > table["time"].unique()[-4]
    items = pd.DataFrame({"item": ["i000", "i001"], "price": 5})
    model = Forecaster(members=4, backtests=0)
    rows = model.fit(table.assign(units=table["units"].mask(planned)), "units", "time", "item", items=items).predict()
    np.testing.assert_allclose(rows["revenue"], rows["forecast"] * table["price"][planned].to_numpy())


@pytest.mark.parametrize(
    ("column", "value"), [("service_level", 1), ("lead_time", -1), ("pack", 0), ("price", "dear"), ("on_order", -3)]
)
def test_an_impossible_number_in_the_table_of_items_is_named(column, value):
    table, _ = stocked.catalogue(0, "smooth", items=2)
    with pytest.raises(InputError, match=column):
        Forecaster().fit(table, "units", "time", "item", items=pd.DataFrame({"item": ["i000"], column: [value]}))


@pytest.mark.parametrize("settings", [{"lead_time": -1}, {"lead_time": 1, "service_level": 1}, {"review": np.nan}])
def test_an_impossible_setting_is_refused(fitted, settings):
    with pytest.raises(InputError, match=list(settings)[-1]):
        fitted.stock(**settings)
