"""The table of items: launches, ends, replacements, items that sell like others, and attributes."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cli

from iigatorch import Forecaster, InputError, load
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

MONTHS = pd.period_range("2022-01", periods=48, freq="M")
SUMMER = 1 + 0.6 * np.sin(2 * np.pi * (np.arange(48) - 2) / 12)
TRUTH = {"hose": 1000 * SUMMER, "rake": 300 * SUMMER, "salt": 500 * (2 - SUMMER), "soap": np.full(48, 200.0)}


def sales(**changes):
    """Three years. A NaN is no row."""
    random = np.random.default_rng(0)
    wide = pd.DataFrame(
        {name: (own * random.normal(1, 0.02, 48))[:36].round() for name, own in (TRUTH | changes).items()}
    )
    return wide.assign(month=MONTHS[:36]).melt("month", var_name="item", value_name="y").dropna()


def only(values, periods):
    found = np.full(48, np.nan)
    found[periods] = values[periods]
    return found


def fitted(table, *rows, series="item", groups=None, **settings):
    model = Forecaster(**{"members": 4, "backtests": 0} | settings)
    return model.fit(table, "y", "month", series, items=pd.DataFrame(rows), groups=groups, horizon=12)


def panel_of(table, *rows, series="item", **request):
    return make_panel(table, Request("y", "month", series, items=pd.DataFrame(rows), **request), ForecastSettings())


def by_item(model, column="forecast"):
    return model.predict().pivot(index="month", columns="item", values=column)


@pytest.fixture(scope="module")
def told():
    table = sales(
        old=only(800 * SUMMER, slice(30)), new=only(800 * SUMMER, slice(30, 36)), gone=only(SUMMER * 400, slice(28))
    )
    return fitted(
        table,
        {"item": "new", "replaces": "old", "colour": "red"},
        {"item": "gone", "end": "2024-04"},
        {"item": "soap", "end": "2025-03"},
        {"item": "spade", "like": "rake", "launch": "2025-04", "colour": "=blue"},
        {"item": "grit", "replaces": "salt", "launch": "2025-06"},
        backtests=2,
    )


def test_nothing_is_forecast_outside_a_life_nor_is_any_bound(told):
    forecasts, highest = by_item(told), by_item(told, "hi_95")
    for item, alive in (
        ("gone", []),
        ("soap", range(3)),
        ("spade", range(3, 12)),
        ("salt", range(5)),
        ("grit", range(5, 12)),
    ):
        assert list(np.flatnonzero(forecasts[item])) == list(np.flatnonzero(highest[item])) == list(alive), item
    np.testing.assert_allclose(forecasts["soap"][:3], 200, rtol=0.05)


def test_a_replacement_takes_over_the_history_and_counts_once(told):
    forecasts = by_item(told)
    assert "old" not in forecasts
    np.testing.assert_allclose(forecasts["new"], 800 * SUMMER[36:], rtol=0.1)
    np.testing.assert_allclose(forecasts["salt"] + forecasts["grit"], TRUTH["salt"][36:], rtol=0.1)


def test_a_new_item_has_its_donors_level_and_season_and_a_wider_range(told):
    np.testing.assert_allclose(by_item(told)["spade"][3:], TRUTH["rake"][39:], rtol=0.12)
    totals = told.totals(by="item").set_index("item").eval("(hi_80 - lo_80) / forecast")
    assert totals["spade"] > 3 * totals["rake"]


def test_the_past_stays_what_was_sold(told):
    before = told.totals(by="item").set_index("item")["year_before"]
    assert before["spade"] == before["grit"] == 0
    assert before["gone"] == pytest.approx(400 * SUMMER[24:28].sum(), rel=0.03)
    assert not {"spade", "grit", "gone"} & set(told.backtest()["item"])
    assert told.shifts().empty
    assert told.totals()["forecast"].item() == pytest.approx(told.predict()["forecast"].sum())


def test_attributes_stand_in_the_results_and_survive_saving(told):
    assert list(told.predict().columns[:4]) == ["item", "month", "colour", "forecast"]
    by_colour = told.totals(by="colour").set_index("colour")["forecast"]
    assert by_colour["red"] == pytest.approx(by_item(told)["new"].sum())
    assert set(by_colour.index) == {"red", "=blue", "(none)"}
    told.save("model.safetensors")
    assert load("model.safetensors").predict().equals(told.predict())


def test_an_attribute_is_the_same_in_any_case_or_spacing():
    rows = ({"item": item, "kind": kind} for item, kind in zip(TRUTH, ["A b", "a  B ", "A+", "A-"], strict=True))
    assert panel_of(sales(), *rows).items.attributes["kind"] == ("A b", "A b", "A+", "A-")


def test_while_both_are_on_sale_an_item_and_its_successor_share_the_demand():
    rows = {"item": "soap", "end": "2025-06"}, {"item": "gel", "replaces": "soap", "launch": "2025-04"}
    forecasts = by_item(fitted(sales(), *rows))
    np.testing.assert_allclose(forecasts["soap"], [200] * 3 + [100] * 3 + [0] * 6, rtol=0.08)
    np.testing.assert_allclose(forecasts["soap"] + forecasts["gel"], 200, rtol=0.08)


@pytest.mark.parametrize(("age", "level"), [(1, (330, 600)), (6, (850, 950)), (15, (850, 950))])
def test_an_items_own_sales_take_over_its_level(age, level):
    model = fitted(sales(spade=only(900 * SUMMER, slice(36 - age, 36))), {"item": "spade", "like": "rake"})
    assert (by_item(model)["spade"] / SUMMER[36:]).between(level[0] * 0.93, level[1] * 1.07).all()
    assert model.outliers().empty


def test_an_item_that_names_no_other_sells_like_a_typical_one_of_its_group(said):
    kinds = [
        {"item": item, "kind": kind} for item, kind in zip(TRUTH, ["garden", "garden", "road", "bath"], strict=True)
    ]
    model = fitted(sales(), *kinds, {"item": "sand", "kind": "road", "launch": "2025-01"}, groups="kind")
    np.testing.assert_allclose(by_item(model)["sand"], TRUTH["salt"][36:], rtol=0.15)
    assert '"sand" like "salt"' in said()


def test_the_planned_drivers_of_an_item_without_a_sale_count():
    table = sales().assign(promo=lambda own: (own["month"].dt.month * own["month"].dt.year % 5 == 0) * 1)
    table["y"] *= 1 + table["promo"]
    plan = pd.DataFrame(
        [(month, item, item == "gel" and month.month == 2) for item in [*TRUTH, "gel"] for month in MONTHS[36:39]]
    )
    table = pd.concat([table, plan.set_axis(["month", "item", "promo"], axis=1).astype({"promo": int})])
    found = fitted(table, {"item": "gel", "like": "soap"}).predict(horizon=3).query("item == 'gel'")
    np.testing.assert_allclose(found["forecast"], [200, 400, 200], rtol=0.15)


def in_stores(table):
    return pd.concat([table.assign(store="north"), table.assign(store="south", y=3 * table["y"])])


def test_a_table_without_the_store_holds_for_each_store():
    table = in_stores(sales(old=only(SUMMER * 100, slice(30)), new=only(SUMMER * 100, slice(30, 36))))
    table = table[(table["item"] != "new") | (table["store"] == "north")]
    panel = panel_of(
        table, {"item": "NEW ", "replaces": "Old"}, {"item": "gel", "like": "soap"}, series=["store", "item"]
    )
    assert len(panel) == 13
    levels = {key: np.nanmean(panel.modelled(index).target[:24]) for index, key in enumerate(panel.keys)}
    assert [levels[store, item] for item in ("new", "gel") for store in ("north", "south")] == pytest.approx(
        [100, 300, 200, 600], rel=0.03
    )


@pytest.mark.parametrize("name", ["hose", "A / hose"])
def test_an_item_that_moved_replaces_itself(name):
    table = sales().assign(kind=lambda own: np.where((own["item"] == "hose") & (own["month"] > "2024"), "B", "A"))
    panel = panel_of(table, {"kind": "B", "item": "hose", "replaces": name}, series=["kind", "item"])
    assert [(key, len(panel[index].target)) for index, key in enumerate(panel.keys) if "hose" in key] == [
        (("B", "hose"), 36)
    ]


@given(st.lists(st.integers(3, 33), min_size=1, max_size=4, unique=True), st.randoms())
def test_a_chain_of_replacements_in_any_order_gives_the_whole_history(changes, random):
    whole = sales()
    ages = np.searchsorted(sorted(changes), np.arange(36), "right")
    table = whole.assign(item=[*(f"v{age}" for age in ages), *whole["item"][36:]])
    rows = [{"item": f"v{age + 1}", "replaces": f"v{age}"} for age in range(len(changes))]
    random.shuffle(rows)
    panel = panel_of(table, *rows)
    assert len(panel) == 4
    np.testing.assert_array_equal(panel[panel.keys.index((f"v{len(changes)}",))].target, whole["y"][:36])


@pytest.mark.parametrize(
    ("rows", "phrases"),
    [
        ([{"item": "rake"}, {"item": "hoze"}], ["row 1", 'no series "hoze"', 'Did you mean "hose"']),
        ([{"item": "hoze", "launch": "2023-01"}], ["row 0", 'no series "hoze"']),
        ([{"item": "rake", "replaces": "hoze"}], ["row 0", 'no series "hoze"']),
        ([{"item": "rake"}, {"item": "new", "like": "hoze"}], ["row 1", 'no series "hoze"']),
        ([{"item": "rake"}, {"item": "Rake "}], ["row 1", "already has row 0"]),
        ([{"item": "rake", "replaces": "rake"}], ["row 0", "circle"]),
        ([{"item": "rake", "replaces": "hose"}, {"item": "hose", "replaces": "rake"}], ["circle", "row 0", "row 1"]),
        ([{"item": "a", "like": "b"}, {"item": "b", "like": "a"}], ["circle", "row 0", "row 1"]),
        ([{"item": "rake", "replaces": "hose"}, {"item": "salt", "replaces": "hose"}], ["already replaces"]),
        ([{"item": "rake", "replaces": "hose", "like": "salt"}], ["row 0", "both"]),
        ([{"item": "rake", "launch": "2024-05", "end": "2024-04"}], ["row 0", '"end" comes before']),
        ([{"item": "rake", "end": "2024-04"}, {"item": "salt", "end": "soon"}], ["ow 1", "soon"]),
        ([{"item": "rake"}, {"item": None, "end": "2024-04"}], ["row 1", "empty"]),
        ([{"article": "rake"}], ['"item"', '"article"']),
    ],
)
def test_a_mistake_is_an_error_that_names_its_row(rows, phrases):
    with pytest.raises(InputError) as error:
        panel_of(sales(), *rows)
    assert [phrase for phrase in phrases if phrase not in str(error.value)] == []


def test_items_that_the_users_own_bounds_leave_out_are_no_mistake(said):
    table = sales(old=only(SUMMER * 100, slice(10)), new=only(SUMMER * 100, slice(10, 36)))
    panel = panel_of(table, {"item": "old"}, {"item": "new", "replaces": "old"}, since="2023")
    assert len(panel) == 5
    assert 'lack, which are ignored: "old"' in said()


def test_a_workbook_of_items_may_have_real_dates_and_open_ends():
    sales().to_csv("sales.csv", index=False)
    ends = [datetime(2025, 3, 2), datetime(9999, 12, 31), None]
    pd.DataFrame({"item": ["soap", "rake", "salt"], "end": pd.Series(ends, dtype=object)}).to_excel(
        "i.xlsx", index=False
    )
    found = cli("forecast", "sales.csv", "data.series=item", "data.items=i.xlsx", "members=4", "backtests=0")
    assert found.csv("forecast").query("forecast > 0")["item"].value_counts()[["soap", "rake"]].tolist() == [3, 12]


def test_the_command_reads_codes_and_far_dates_as_an_export_has_them():
    sales().replace({"hose": "007", "rake": "08", "salt": "1", "soap": "12"}).to_csv("sales.csv", index=False)
    lines = ["Item;Kind;Launch;End;Like;Size", "007;01;01.01.1900;31.12.9999;;1,50", "0099;01;15.03.2025;;08;2"]
    Path("items.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    words = ["forecast", "sales.csv", "data.series=item", "data.items=items.csv", "members=4", "backtests=0"]
    found = pd.read_csv(cli(*words).folder / "forecast.csv", dtype=str).astype({"forecast": float})
    assert found.query("item == '007'")[["Kind", "Size"]].drop_duplicates().to_numpy().tolist() == [["01", "1,50"]]
    assert (found.query("item == '007'")["forecast"] > 0).all()
    assert list(found.query("item == '0099'")["forecast"] > 0) == [False] * 2 + [True] * 10
    Path("items.csv").write_text("item,kind\n007,a\n7,b\n")
    assert cli(*words).fails_with("row 3", 'no series "7"')
    assert cli("train", "sales.csv", "data.items=items.csv").fails_with("data.items is for `iigatorch forecast`")
