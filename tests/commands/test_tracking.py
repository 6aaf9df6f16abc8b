"""The monthly loop: how the previous forecast did, and what has changed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cli, contents

FAST = ["members=4", "backtests=0", "pool=false", "horizon=6"]
MONTHS = pd.period_range("2021-01", "2023-09", freq="M").astype(str)


def sales_of(**levels):
    random = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"shop": shop, "month": MONTHS, "sales": random.normal(level, level / 30, len(MONTHS)).round()})
        for shop, level in levels.items()
    )


def forecast(table, folder, *settings):
    table.to_csv(f"{folder}.csv", index=False)
    series = ["data.series=shop"] * ("shop" in table)
    return cli("forecast", f"{folder}.csv", *series, *FAST, f"output_dir={folder}", *settings)


def until_june(table):
    return table[table["month"] <= "2023-06"]


def assert_scored(result, earlier, table, keys):
    """Beside a join of the earlier forecast.csv with the table."""
    rows = pd.read_csv(Path(earlier, "forecast.csv")).merge(table, on=[*keys, "month"])
    year_before = table.assign(month=(pd.PeriodIndex(table["month"], freq="M") + 12).astype(str))
    rival = rows[[*keys, "month"]].merge(year_before)["sales"]
    misses, size, scores = rows["forecast"] - rows["sales"], rows["sales"].sum(), result.metrics["tracking"]
    assert scores["periods"] == rows["month"].nunique() > 0
    assert scores["error"] == pytest.approx(misses.abs().sum() / size)
    assert scores["bias"] == pytest.approx(misses.sum() / size)
    assert scores["error_of_last_year"] == pytest.approx((rival - rows["sales"]).abs().sum() / size)
    assert scores["held"]["80"] == pytest.approx(rows["sales"].between(rows["lo_80"], rows["hi_80"]).mean())


def test_the_previous_forecast_is_scored_and_new_and_ended_series_stand_apart():
    table = sales_of(**{"big": 1000, "=1+1": 100, "<b>gone": 50, "007": 300, "fresh": 70})
    table.loc[(table["shop"] == "=1+1") & (table["month"] > "2023-06"), "sales"] *= 2
    first = forecast(until_june(table[table["shop"] != "fresh"]), "june")
    before, now = contents("june"), table[table["shop"] != "<b>gone"]
    result = forecast(now, "september", "previous=june")
    assert contents("june") == before
    assert_scored(result, "june", now.replace("=1+1", "'=1+1"), ["shop"])

    tracked = result.csv("tracking")
    assert list(tracked) == ["shop", "month", "previous", "actual", "forecast"]
    assert set(tracked["shop"]) == {"big", "'=1+1", "<b>gone", "007", "fresh"}
    for column, source in (("previous", first), ("forecast", result)):
        assert tracked[column].sum() == pytest.approx(source.csv("forecast")["forecast"].sum())
    assert "New: fresh. Ended: <b>gone." in result.text
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert "<b>gone" not in page
    assert result.csv("exceptions").query("reason == 'miss'")["shop"].tolist() == ["'=1+1"]


def test_a_subtotal_is_not_scored_twice():
    table = sales_of(north=1000, south=300)
    both = pd.concat([table, table.groupby("month", as_index=False)["sales"].sum().assign(shop="All")])
    # Nor does the order of the columns matter.
    forecast(until_june(both), "june").csv("forecast").iloc[:, ::-1].to_csv("june/forecast.csv", index=False)
    assert_scored(forecast(both, "september", "previous=june"), "june", table, ["shop"])


@pytest.mark.parametrize("version", ["format-2", "format-3"])
def test_a_folder_from_an_earlier_release_is_scored(version):
    shutil.copytree(ROOT / "tests" / "fixtures" / version / "forecast-folder", "old")
    before, table = contents("old"), sales_of(north=1000, south=300)
    assert_scored(forecast(table, "now", "previous=old"), "old", table, ["shop"])
    assert contents("old") == before


def test_only_a_forecast_of_the_same_thing_can_be_the_previous_one():
    table = sales_of(north=1000)
    single = table.drop(columns="shop")
    forecast(single, "first")
    assert "has happened yet" in forecast(single, "again", "previous=first").text
    for other, phrase in (
        (single.rename(columns={"sales": "units"}), '"units" by month'),
        (single.assign(month=pd.date_range("2023-01-02", periods=len(single), freq="7D")), '"sales" by week'),
        (sales_of(north=10, south=20), "for each shop"),
    ):
        assert forecast(other, "other", "previous=first").fails_with('is a forecast of "sales" by month', phrase)
    assert forecast(single, "other", "previous=nowhere").fails_with("previous=nowhere lacks")
    before = contents("first")
    assert forecast(single, "first", "previous=first", "overwrite=true").fails_with("input")
    assert contents("first") == before
