"""From a forecast to money, an order and the items that need a look."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import cli

from iigatorch import load

FAST = ["members=4", "horizon=6", "data.series=item"]
MONTHS = pd.period_range("2020-01", "2023-09", freq="M").astype(str)
ITEMS = """\
Item;Kind;Price;Lead time;On hand;On order;Pack
short;A;2,50;2;100;50;12
ample;A;10,00;1;9000;0;12
jumps;B;1,00;;;;
ends;B;4,00;1;0;;
steady;B;3,00;1;900;;
"""


def sales(until):
    random, names = np.random.default_rng(0), ["short", "ample", "jumps", "ends", "steady"]
    table = pd.DataFrame({"item": names}).merge(pd.DataFrame({"month": MONTHS}), "cross")
    table["units"] = random.normal(300, 10, len(table)).round()
    table.loc[(table["item"] == "jumps") & (table["month"] > "2023-03"), "units"] *= 2
    table.loc[(table["item"] == "ends") & (table["month"] > "2023-01"), "units"] = 0
    return table[table["month"] <= until]


def forecast(until, folder, *settings):
    sales(until).to_csv("sales.csv", index=False)
    Path("items.csv").write_text(ITEMS)
    items = ["data.items=items.csv", "data.groups=kind", "lead_time=3"]
    return cli("forecast", "sales.csv", *FAST, *items, f"output_dir={folder}", *settings)


@pytest.fixture(scope="module")
def months(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(where := tmp_path_factory.mktemp("orders"))
        return [
            forecast("2023-01", where / "january"),
            forecast("2023-08", where / "august", "previous=january"),
            forecast("2023-09", where / "september", "previous=august"),
        ]


def test_the_commands_stock_is_the_models_and_orders_come_in_packs(months):
    stock, rows = months[0].csv("stock"), months[0].csv("forecast").groupby("item")["forecast"]
    pd.testing.assert_frame_equal(stock, load(months[0].folder / "model.safetensors").stock(3), check_dtype=False)
    stock = stock.set_index("item")
    assert list(stock) == ["demand", "safety_stock", "order_up_to", "order"]
    for item, periods in (("short", 3), ("ample", 2), ("jumps", 4)):
        assert stock["demand"][item] == pytest.approx(rows.get_group(item)[:periods].sum())
    assert stock["order"]["short"] == 12 * np.ceil((stock["order_up_to"]["short"] - 150) / 12)
    assert stock["order"]["ample"] == 0
    assert np.isnan(stock["order"]["jumps"])
    assert "What to order" in months[0].text


def test_the_order_follows_the_plan(months):
    Path("own.csv").write_text("item,month,plan\nshort,2023-03,1000\nshort,2023-06,1000\n")
    found = forecast("2023-01", "planned", "overrides=own.csv")
    added = 1000 - months[0].csv("forecast").query("item == 'short' and month == '2023-03'")["forecast"].item()
    gaps = found.csv("stock").set_index("item") - months[0].csv("stock").set_index("item")
    assert gaps["order_up_to"].to_dict() == dict.fromkeys(gaps.index, 0) | {"short": pytest.approx(added, abs=1)}


def test_the_forecast_its_totals_and_the_workbook_show_money(months):
    rows, totals = months[0].csv("forecast"), months[0].csv("totals")
    prices = {"short": 2.5, "ample": 10, "jumps": 1, "ends": 4, "steady": 3}
    np.testing.assert_allclose(rows["revenue"], rows["forecast"] * rows["item"].map(prices))
    whole = totals[totals["span"] == "horizon"].fillna({"item": "", "Kind": ""}).set_index(["item", "Kind"])["revenue"]
    assert whole["", ""] == pytest.approx(rows["revenue"].sum())
    assert whole["", "A"] == pytest.approx(rows["revenue"][rows["Kind"] == "A"].sum())

    page = list(openpyxl.load_workbook(months[0].folder / "forecast.xlsx")["Summary"].values)
    header = next(place for place, row in enumerate(page) if row[0] == "Period")
    summary = pd.DataFrame(page[header + 1 : header + 7], columns=page[header]).set_index("Period")
    by_month = rows.groupby("month")[["forecast", "revenue"]].sum()
    np.testing.assert_allclose(summary[["Forecast", "Revenue"]].to_numpy(), by_month)
    assert (summary["80% low"] < summary["Forecast"]).all()


def test_exceptions_come_largest_first_and_an_end_is_announced_once(months):
    quiet, eventful, after = (own.csv("exceptions") for own in months)
    assert list(eventful) == ["item", "reason", "impact"]
    assert eventful["impact"].is_monotonic_decreasing
    assert set(quiet["reason"]) == {"stock-out"}
    demand = months[0].csv("forecast").query("item == 'short'")["forecast"][:2].sum()
    assert quiet.set_index("item")["impact"]["short"] == pytest.approx(2.5 * (demand - 150))

    found = set(zip(eventful["item"], eventful["reason"], strict=True))
    assert found >= {("jumps", "miss"), ("ends", "ended")}
    assert not {("ends", "miss"), ("steady", "miss"), ("ample", "miss")} & found
    assert months[1].text.count("Sales have probably ended") == 1
    assert "Ended: ends" not in months[1].text
    assert "ends" not in set(after["item"])
    assert "ended" not in (months[2].folder / "report.html").read_text(encoding="utf-8").lower()
    sheet = pd.read_excel(months[1].folder / "forecast.xlsx", "Exceptions")
    pd.testing.assert_frame_equal(sheet, eventful, check_dtype=False)


def test_a_revision_a_bias_and_a_doubtful_end_are_found():
    table = sales("2023-01")
    table.loc[table["item"] == "ample", "units"] *= np.r_[np.ones(28), 1 + 0.02 * np.arange(1, 10) ** 2]
    table.loc[(table["item"] == "steady") & (table["month"] == "2023-01"), "units"] = 120
    table[table["month"] <= "2022-09"].to_csv("before.csv", index=False)
    table.to_csv("now.csv", index=False)
    cli("forecast", "before.csv", *FAST, "output_dir=before")
    found = cli("forecast", "now.csv", *FAST, "previous=before").csv("exceptions")
    reasons = found.groupby("item")["reason"].agg(set)
    assert reasons["ample"] >= {"revision", "bias"}
    assert "doubtful end" in reasons["steady"]


def test_the_report_has_the_accuracy_of_each_group(months):
    rows = pd.read_csv(months[1].folder / "tracking.csv").dropna(subset=["previous", "actual"])
    own = rows[rows["item"].isin(["jumps", "ends", "steady"])]
    error = (own["previous"] - own["actual"]).abs().sum() / own["actual"].sum()
    page = (months[1].folder / "report.html").read_text(encoding="utf-8")
    assert page.count("Missed by") == 2
    assert f"{error:.1%}" in page.partition("Missed by")[2][:400]
