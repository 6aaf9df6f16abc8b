"""People's own figures: they become the plan, last until their period has passed, and are never lost."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli, contents

from iigatorch.commands.forecast.plan.spreading import _spread

FAST = ["members=4", "backtests=0", "pool=false", "horizon=6", "data.series=item"]
ITEMS = pd.DataFrame({
    "item": ["007", "=1+1", "All", "Tea", "东区"], "kind": [*"AABBB"], "price": [2.0, 3.0, 5.0, 7.0, 11.0]
})  # fmt: skip
MONTHS = pd.period_range("2021-01", "2023-09", freq="M").astype(str)
SALES = ITEMS[["item"]].merge(pd.DataFrame({"month": MONTHS}), "cross")
SALES["units"] = (np.repeat([130, 210, 60, 590, 830], 33) * np.random.default_rng(0).normal(1, 0.05, 165)).round()


def forecast(until, folder, *settings):
    SALES[SALES["month"] <= until].to_csv("sales.csv", index=False)
    ITEMS.to_csv("items.csv", index=False)
    return cli(
        "forecast", "sales.csv", *FAST, "data.items=items.csv", "data.groups=kind", f"output_dir={folder}", *settings
    )


@pytest.fixture(scope="module")
def _written(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("june"))
        return forecast("2023-06", "june").folder


@pytest.fixture
def june(_written):
    return Path(shutil.copytree(_written, "june"))


def rows_of(folder, name="forecast"):
    table = pd.read_csv(Path(folder, f"{name}.csv"), dtype={"item": str})
    return table.assign(item=table["item"].str.lstrip("'")).set_index(["item", "month"])


def edits_of(result):
    rows = rows_of(result.folder)
    return rows["plan"][rows["plan"] != rows["forecast"]].to_dict() if "plan" in rows else {}


def type_over(path, cells, then=None):
    """`cells` are by an item's name or a kind's, and a column's title."""
    book = openpyxl.load_workbook(path)
    page = book["Plan"]
    titles = [cell.value for cell in page[2]]
    for (name, title), value in cells.items():
        key = {"A": ("All", "A"), "B": ("All", "B"), "": ("All", "")}.get(name)
        rows = [
            row
            for row in page.iter_rows(3)
            if (key == (row[0].value, row[1].value or "") if key else row[0].value == name)
        ]
        rows[0 if key else -1][titles.index(title)].value = value
    if then:
        then(page)
    book.save(path)


def saved_by_libreoffice(path):
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    profile = f"-env:UserInstallation={Path('profile').resolve().as_uri()}"
    subprocess.run(["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "again", path], check=True)
    shutil.copy(Path("again", path.name), path)


def test_a_typed_figure_is_the_plan_until_its_period_has_passed_and_is_then_scored(june):
    actual = SALES.set_index(["item", "month"])["units"]
    typed = {("007", "2023-07"): actual["007", "2023-07"], ("=1+1", "2023-08"): 999, ("东区", "2023-12"): 0}
    type_over(june / "forecast.xlsx", typed)
    before, july = contents(june), forecast("2023-07", "july", "previous=june")
    assert contents(june) == before
    assert edits_of(july) == {("=1+1", "2023-08"): 999, ("东区", "2023-12"): 0}
    assert rows_of("july")["forecast"].equals(rows_of(forecast("2023-07", "plain").folder)["forecast"])
    assert "plan" not in rows_of("plain")

    missed = (rows_of(june)["forecast"] - actual).dropna().xs("2023-07", level=1).abs()
    scores, sold = july.metrics["tracking"]["plan"], actual.xs("2023-07", level=1).sum()
    assert (scores["edits"], scores["edits_that_helped"]) == (1, 1)
    assert scores["error"] == pytest.approx(missed.drop("007").sum() / sold)
    assert rows_of("july", "tracking")["plan"]["007", "2023-07"] == actual["007", "2023-07"]

    shown = pd.read_excel("july/forecast.xlsx", "Plan", header=1).set_index("item")
    assert shown.loc["=1+1", "2023-08"] == 999
    september = forecast("2023-09", "september", "previous=july")
    assert edits_of(september) == {("东区", "2023-12"): 0}
    assert september.metrics["tracking"]["plan"]["edits_that_helped"] == 0


def backwards(page):
    rows = [[(cell.value, cell.data_type) for cell in row] for row in page.iter_rows(3)]
    for cells, row in zip(reversed(rows), page.iter_rows(3), strict=True):
        for cell, (value, kind) in zip(row, cells, strict=True):
            cell.value = value
            cell.data_type = kind


def filtered(page):
    page.auto_filter.ref = "A2:K10"
    page.auto_filter.add_filter_column(1, ["B"])
    for row in (4, 5, 6):
        page.row_dimensions[row].hidden = True


def extended(page):
    page.insert_rows(1, 2)
    page.insert_cols(1)
    page["A1"] = "Draft for Monday"


@pytest.mark.parametrize("is_saved_again", [False, True])
@pytest.mark.parametrize("change", [None, backwards, filtered, extended])
def test_however_the_sheet_was_handled_just_the_typed_cells_count(june, change, is_saved_again):
    typed = {("007", "2023-08"): 150.5, ("All", "2023-09"): 400}
    type_over(june / "forecast.xlsx", typed, change)
    if is_saved_again:
        saved_by_libreoffice(june / "forecast.xlsx")
    found = forecast("2023-07", "july", "overrides=june/forecast.xlsx" if change is filtered else "previous=june")
    assert edits_of(found) == typed
    assert "left out" not in found.text.lower()


def test_a_formula_counts_with_its_value_and_a_cell_without_a_number_is_named(june):
    cells = {
        ("Tea", "2023-08"): "=600*1.5",
        ("Tea", "2023-11"): "=AVERAGE(M9:O9)",
        ("A", "2023-09"): "=250*2",
        ("007", "2023-10"): "ask sales",
    }
    type_over(june / "forecast.xlsx", cells)
    saved_by_libreoffice(june / "forecast.xlsx")
    found = forecast("2023-07", "july", "previous=june")
    edits = edits_of(found)
    assert edits.pop(("Tea", "2023-08")) == 900
    assert edits.pop(("Tea", "2023-11")) == pytest.approx(SALES["units"][SALES["item"] == "Tea"][18:21].mean())
    assert (sum(edits.values()), {month for _, month in edits}) == (pytest.approx(500), {"2023-09"})
    assert '"ask sales" in row 5 under 2023-10' in found.text


def test_a_figure_for_a_group_or_a_row_is_spread_round_the_figures_within_it(june):
    cells = {("A", "2023-08"): 700, ("", "2023-09"): 3000, ("Tea", "2023-09"): 1000}
    type_over(june / "forecast.xlsx", cells | {("东区", "Total"): 6000, ("东区", "2023-10"): 1200})
    forecast("2023-06", "again", "previous=june")
    rows = rows_of("again")
    plan, ratios = rows["plan"].unstack(), (rows["plan"] / rows["forecast"]).unstack()
    assert plan.loc[["007", "=1+1"], "2023-08"].sum() == pytest.approx(700)
    assert ratios.loc["007", "2023-08"] == pytest.approx(ratios.loc["=1+1", "2023-08"])
    assert (plan["2023-09"].sum(), plan.loc["Tea", "2023-09"]) == (pytest.approx(3000), 1000)
    assert (plan.loc["东区"].sum(), plan.loc["东区", "2023-10"]) == (pytest.approx(6000), 1200)
    assert (ratios.drop("东区")[["2023-07", "2023-10"]] == 1).all(axis=None)
    total = pd.read_csv("again/totals.csv").iloc[0]
    assert total["plan"] == pytest.approx(plan.sum().sum())
    assert total["plan_revenue"] == pytest.approx(plan.sum(axis=1) @ ITEMS.set_index("item")["price"])


@given(st.lists(st.floats(0, 1e6), min_size=2, max_size=6), st.floats(0, 1e7), st.booleans())
def test_a_spread_figure_adds_up_and_keeps_the_proportions(forecasts, value, is_rate):
    forecasts, figures = np.array(forecasts), np.full(len(forecasts), np.nan)
    assert _spread(value, np.arange(len(figures)), forecasts, figures, np.zeros(len(figures), bool), is_rate)
    assert (figures.mean() if is_rate else figures.sum()) == pytest.approx(value)
    assert figures * forecasts.sum() == pytest.approx(forecasts * figures.sum())


def test_a_table_of_overrides_is_applied_and_what_cannot_be_is_named():
    Path("own.csv").write_text(
        "Item;kind;Month;Plan;Note\n tea ;;15.08.2023;1.250,5;=fair\n;a;01.09.2023;500;\nTee;;01.08.2023;1;\n"
        "007;;01.05.2023;2;\n007;;01.01.2024;3;later\n;B;01.01.2024;4000;\n;;01.10.2023;5;\nTea;;01.10.2023;6;\n"
    )
    found = forecast("2023-06", "june", "overrides=own.csv")
    edits = edits_of(found)
    assert edits["Tea", "2023-08"] == 1250.5
    assert edits["007", "2023-09"] + edits["=1+1", "2023-09"] == pytest.approx(500)
    assert len(edits) == 4
    for phrase in (
        'no series, so they were left out: "Tee" in 2023-08',
        'passed: "007" in 2023-05',
        "no room: 2023-10",
    ):
        assert phrase in found.text
    assert 'wait in edits.csv: "007" in 2024-01, "B" in 2024-01' in found.text

    later = forecast("2023-07", "july", "previous=june")
    january = rows_of("july")["plan"].xs("2024-01", level=1)
    assert (january["007"], january[["All", "Tea", "东区"]].sum()) == (3, pytest.approx(4000))
    assert rows_of("july", "edits")["note"].dropna().to_dict() == {
        ("007", "2024-01"): "later",
        ("Tea", "2023-08"): "'=fair",
    }
    assert "left out" not in later.text.lower()


def test_a_later_figure_replaces_an_earlier_one_and_a_cleared_cell_goes_back_to_the_forecast():
    Path("own.csv").write_text("item,month,plan\nTea,2023-08,1\nTea,2023-09,2\nTea,2023-10,3\nTea,2023-11,4\n")
    forecast("2023-06", "june", "overrides=own.csv")
    type_over(Path("june/forecast.xlsx"), {("Tea", "2023-08"): None, ("Tea", "2023-09"): 20, ("Tea", "2023-10"): 30})
    Path("own.csv").write_text("item,month,plan\nTea,2023-10,300\n")
    months = {
        month: value
        for (_, month), value in edits_of(forecast("2023-07", "a", "previous=june", "overrides=own.csv")).items()
    }
    assert months == {"2023-09": 20, "2023-10": 300, "2023-11": 4}
    shutil.copy("june/forecast.xlsx", "sent back.xlsx")
    assert sorted(edits_of(forecast("2023-07", "b", "overrides=sent back.xlsx")).values()) == [4, 20, 30]
    # A whole forecast.csv counts where its plan is not its forecast.
    assert sorted(edits_of(forecast("2023-07", "c", "overrides=june/forecast.csv")).values()) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("article,month,plan\nTea,2023-08,1\n", '"article" is none of "item"'),
        ("item,month,units\nTea,2023-08,1\n", 'no column "plan"'),
        ("item,month,plan\nTea,2023Q4,1\n", "2023Q4 is a quarter, and each figure is for one month"),
        ("item,month,plan\nTea,2023-08,1\nTea,2023-08,2\n", 'two different figures for "Tea" in 2023-08'),
        ("item,month,plan\nTea,2023-08,1\nTea,2023-09,lots\n", '"lots" is not a number. Correct the cell.'),
    ],
)
def test_an_unclear_table_is_refused(text, phrase):
    Path("own.csv").write_text(text)
    assert forecast("2023-06", "june", "overrides=own.csv").fails_with("own.csv", phrase)


def test_an_edited_workbook_outlives_its_run_and_an_untouched_one_does_not(june):
    assert "kept as" not in forecast("2023-06", "june", "overwrite=true").text
    type_over(june / "forecast.xlsx", {("Tea", "2023-08"): 77})
    edited = (june / "forecast.xlsx").read_bytes()
    found = forecast("2023-07", "june", "overwrite=true", "overrides=june/forecast.xlsx")
    (kept,) = june.glob("forecast-edited-*.xlsx")
    assert (kept.read_bytes(), edits_of(found)) == (edited, {("Tea", "2023-08"): 77})
    assert f"kept as {kept}" in found.text

    type_over(june / "forecast.xlsx", {("Tea", "2023-08"): 88})
    again = (june / "forecast.xlsx").read_bytes()
    assert cli("train", "runs=1", "optimizer.generations=1", "output_dir=june", "overwrite=true").status == 0
    assert {path.read_bytes() for path in june.glob("*.xlsx")} == {edited, again}


def test_a_damaged_workbook_is_named_and_does_not_stop_the_forecast(june):
    (june / "forecast.xlsx").write_bytes((june / "forecast.xlsx").read_bytes()[:3000])
    assert (
        "Nothing that was typed into june/forecast.xlsx is in the plan"
        in forecast("2023-07", "a", "previous=june").text
    )


def test_a_workbook_of_an_earlier_release_gives_its_edits():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-3" / "folder-with-a-workbook", "old")
    book = openpyxl.load_workbook("old/forecast.xlsx")
    page = book["Plan"]
    page["G4"] = 1234
    book.save("old/forecast.xlsx")
    table = pd.read_csv("old/history.csv").rename(columns={"actual": "sales"})
    table.to_csv("sales.csv", index=False)
    rows = cli("forecast", "sales.csv", "data.series=shop", *FAST[:4], "previous=old").csv("forecast")
    assert rows[rows["plan"] != rows["forecast"]][["shop", "month", "plan"]].values.tolist() == [
        [page["A4"].value, page["G2"].value, 1234]
    ]


@pytest.mark.parametrize(
    "times",
    [
        pd.DataFrame({"year": range(2000, 2020)}),
        pd.DataFrame({"t": range(1, 21)}),
        pd.DataFrame({"quarter": pd.period_range("2018Q1", periods=20, freq="Q")}),
        pd.DataFrame({"year": np.repeat([2021, 2022], 12), "month": [*range(1, 13)] * 2}),
        pd.DataFrame({"week": [202100 + week for week in range(20, 50)]}),
        pd.DataFrame({"day": pd.bdate_range("2023-01-02", periods=40)}),
        pd.DataFrame({"hour": pd.date_range("2023-10-26 01:00", periods=72, freq="h", tz="Europe/Berlin")}),
    ],
    ids=lambda times: "-".join(times),
)
def test_edits_last_with_any_kind_of_time(times):
    times.assign(sales=np.random.default_rng(0).normal(100, 5, len(times))).to_csv("sales.csv", index=False)
    settings = ["forecast", "sales.csv", "data.target=sales", f"data.time=[{','.join(times)}]", *FAST[:4]]
    cli(*settings, "output_dir=first")
    book = openpyxl.load_workbook("first/forecast.xlsx")
    book["Plan"]["H4"] = 42
    book.save("first/forecast.xlsx")
    for name, source in (("a", "overrides=first/forecast.xlsx"), ("b", "previous=first"), ("c", "previous=b")):
        rows = cli(*settings, source, f"output_dir={name}").csv("forecast")
        assert rows["plan"][rows["plan"] != rows["forecast"]].to_dict() == {3: 42}


def test_a_figure_for_the_tables_own_subtotal_moves_its_parts():
    table = SALES[SALES["item"].isin(["007", "Tea"])]
    total = table.groupby("month", as_index=False)["units"].sum().assign(item="Total")
    pd.concat([total, table]).to_csv("sales.csv", index=False)
    Path("own.csv").write_text("item,month,plan\nTotal,2023-11,1000\n")
    rows = rows_of(cli("forecast", "sales.csv", *FAST, "overrides=own.csv").folder)["plan"].xs("2023-11", level=1)
    assert [rows["Total"], rows["007"] + rows["Tea"]] == pytest.approx([1000, 1000])
