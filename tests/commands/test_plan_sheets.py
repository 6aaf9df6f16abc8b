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
    assert book.sheetnames == ["Forecasts", "Totals", "Chart", "Backtest", "Notes", "Summary", "Plan"]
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
