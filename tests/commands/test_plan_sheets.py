"""The workbook's summary and plan, as a spreadsheet program computes and prints them."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import cli

NAMES = ["=SUM(A1:A9)", "007", "+cmd", "东区", *(f"Shop {letter}" for letter in "ABCDEFGHIJKLM")]
needs_libreoffice = pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    where, months = tmp_path_factory.mktemp("plan"), pd.period_range("2021-01", periods=30, freq="M")
    sales = np.random.default_rng(0).normal(1, 0.05, (len(NAMES), 30)) * np.arange(100, 1800, 100)[:, None]
    table = pd.DataFrame({"shop": np.repeat(NAMES, 30), "month": np.tile(months, 17), "sales": sales.ravel().round()})
    table.to_csv(where / "sales.csv", index=False)
    settings = ["data.series=shop", "horizon=12", "members=4", "backtests=1", f"output_dir={where / 'out'}"]
    return cli("forecast", where / "sales.csv", *settings).folder


def plan_of(path):
    table = pd.read_excel(path, "Plan", header=1, converters={"shop": str}, engine="openpyxl")
    return table.set_index("shop").dropna(axis=1, how="all")


def converted(path, kind):
    profile = f"-env:UserInstallation={Path('profile').resolve().as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", "converted", path]
    subprocess.run(command, check=True, capture_output=True)
    return Path("converted", f"{Path(path).stem}.{kind}")


def test_the_workbook_opens_on_a_summary_and_keeps_its_earlier_sheets(folder):
    book = openpyxl.load_workbook(folder / "forecast.xlsx")
    assert book.sheetnames == ["Forecasts", "Totals", "Chart", "Backtest", "Notes", "Summary", "Plan", "Exceptions"]
    assert [page.title for page in book if page.sheet_view.tabSelected] == [book.active.title] == ["Summary"]
    assert book["Summary"]["A2"].value == book["Notes"]["A2"].value
    assert len(book["Summary"]._charts) == 1
    assert book["Plan"].freeze_panes == "E4"
    named = [cell for page in book for row in page.iter_rows() for cell in row if cell.value in NAMES]
    assert {cell.parent.title for cell in named} >= {"Summary", "Plan"}
    assert {cell.data_type for cell in named} == {"s"}


def test_the_plan_holds_the_forecasts_and_last_years_values(folder):
    plan = plan_of(folder / "forecast.xlsx")
    assert sorted(plan.index) == sorted(["All", *NAMES])
    for name, column in (("forecast", "forecast"), ("history", "actual")):
        table = pd.read_csv(folder / f"{name}.csv", dtype={"shop": str})
        grid = table.assign(shop=table["shop"].str.lstrip("'")).pivot(index="shop", columns="month", values=column)
        grid = grid.iloc[:, -12:]
        np.testing.assert_allclose(plan.loc[grid.index, grid.columns], grid)
        np.testing.assert_allclose(plan.loc["All", grid.columns], grid.sum())
    total = pd.read_csv(folder / "totals.csv").iloc[0]
    np.testing.assert_allclose(plan.iloc[0, :3], total[["forecast", "year_before", "change"]].astype(float))


@needs_libreoffice
def test_an_edited_cell_changes_its_totals_and_no_others(folder):
    book = openpyxl.load_workbook(folder / "forecast.xlsx")
    book["Plan"]["F6"].value += 500
    book.save("edited.xlsx")
    before, after = plan_of(folder / "forecast.xlsx"), plan_of(converted("edited.xlsx", "xlsx"))
    expected = before.copy()
    expected.iloc[[0, 3], [0, 4]] += 500
    expected["Change"] = expected["Total"] / expected["A year earlier"] - 1
    pd.testing.assert_frame_equal(after, expected, check_dtype=False)


@needs_libreoffice
def test_the_summary_prints_on_one_page(folder):
    book = openpyxl.load_workbook(folder / "forecast.xlsx")
    for page in book:
        page.sheet_state = "visible" if page.title == "Summary" else "hidden"
    book["Plan"].print_area = None
    book.save("summary.xlsx")
    assert len(re.findall(rb"/Type\s*/Page\b", converted("summary.xlsx", "pdf").read_bytes())) == 1


@pytest.fixture(scope="module")
def grouped(tmp_path_factory):
    where, months = tmp_path_factory.mktemp("groups"), pd.period_range("2021-01", periods=30, freq="M")
    items = pd.DataFrame({"item": [10, 9, 8, 7, 6, 5, 4, 3], "kind": [*"BABABAB", "<b>"], "region": [*"NNSSNNSS"]})
    sales = items[["item"]].merge(pd.DataFrame({"month": months}), "cross")
    sales["units"] = (sales["item"] * np.random.default_rng(0).normal(100, 5, len(sales))).round()
    sales.to_csv(where / "sales.csv", index=False)
    items.to_csv(where / "items.csv", index=False)
    settings = ["data.series=item", f"data.items={where / 'items.csv'}", "data.groups=[kind,region]", "members=4"]
    return cli("forecast", where / "sales.csv", *settings, "backtests=1", f"output_dir={where / 'out'}").folder


def test_each_level_has_totals_that_add_up_for_every_span(grouped):
    totals, forecasts = (pd.read_csv(grouped / f"{name}.csv") for name in ("totals", "forecast"))
    assert totals.dropna(subset="item")[["kind", "region"]].notna().all(axis=None)
    for level in (["kind"], ["region"], ["kind", "region"]):
        is_given = totals[["item", "kind", "region"]].notna()
        rows = totals[(is_given == is_given.columns.isin(level)).all(axis=1)]
        assert set(rows["span"]) == {"horizon", "year", "quarter", "month"}
        assert (rows["lo_80"] < rows["forecast"]).all()
        by_month = rows[rows["span"] == "month"].groupby([*level, "period"])["forecast"].sum()
        np.testing.assert_allclose(by_month, forecasts.groupby([*level, "month"])["forecast"].sum())
        assert f"Totals by {' and '.join(level)}" in (grouped / "report.html").read_text(encoding="utf-8")
    assert "<td><b>" not in (grouped / "report.html").read_text(encoding="utf-8")


def test_the_plan_is_sorted_and_each_subtotal_is_a_formula_over_its_own_lines(grouped):
    formulas, values = (
        openpyxl.load_workbook(grouped / "forecast.xlsx", data_only=own)["Plan"] for own in (False, True)
    )
    lines = [tuple(cell or "" for cell in row) for row in values.iter_rows(3, None, 1, 3, values_only=True)]
    assert [" ".join(line).strip() for line in lines[4:10]] == [
        "All A",
        "All A N",
        "5 A N",
        "9 A N",
        "All A S",
        "7 A S",
    ]
    assert [line[0] for line in lines[12:14]] == ["6", "10"]
    for row, line in enumerate(lines, 3):
        members = [
            place
            for place, own in enumerate(lines, 3)
            if own[0] != "All" and all(a in ("", "All", b) for a, b in zip(line, own, strict=True))
        ]
        assert values[f"G{row}"].value == pytest.approx(sum(values[f"G{place}"].value for place in members))
        if line[0] == "All":
            assert formulas[f"G{row}"].value in (
                f"=SUBTOTAL(9,G{row + 1}:G{members[-1]})",
                f"=SUBTOTAL(9,G{members[-1]})",
            )


@needs_libreoffice
def test_an_edited_cell_changes_its_own_subtotals(grouped):
    book = openpyxl.load_workbook(grouped / "forecast.xlsx")
    book["Plan"]["G9"].value += 500
    book.save("edited.xlsx")
    before, after = (
        pd.read_excel(path, "Plan", header=1, engine="openpyxl")
        for path in (grouped / "forecast.xlsx", converted("edited.xlsx", "xlsx"))
    )
    np.testing.assert_allclose(after["Total"] - before["Total"], 500 * np.isin(before.index, [0, 4, 5, 6]), atol=1e-6)
