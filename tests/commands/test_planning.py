"""What a planner reads: the headline, the doubts, the totals, scenarios and the workbook."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import CASES, QUICK, cli, own_file

from iigatorch.core.formats import Amounts, sensible_step

FAST = ["members=4", "backtests=2"]


def headline(result):
    """The first paragraph, after the receipt if there is one."""
    paragraphs = result.out.strip().split("\n\n")
    return " ".join(paragraphs[bool(re.match(r"[\d,]+ rows", paragraphs[0]))].split())


def test_the_headline_compares_with_the_same_periods_a_year_earlier():
    months = pd.period_range("2020-01", "2023-09", freq="M")
    sales = 1000 * (1 + 0.8 * (months.month > 9)) * np.random.default_rng(0).normal(1, 0.01, (3, len(months)))
    table = pd.concat(
        pd.DataFrame({"shop": shop, "month": months, "sales": own}) for shop, own in zip("abc", sales, strict=True)
    )
    result = cli(
        "forecast",
        *own_file(table.assign(sales=table["sales"].map("${:,.2f}".format)), target="sales", time="month"),
        "data.series=shop",
        "horizon=3",
        *FAST,
    )
    total = result.csv("totals").iloc[0]
    shown = [float(text.replace(",", "")) for text in re.findall(r"\$([\d,]+)", headline(result))]
    assert shown == pytest.approx(total[["forecast", "lo_80", "hi_80"]].tolist(), rel=2e-3)
    assert total["year_before"] == pytest.approx(sales[:, 33:36].sum(), abs=0.1)
    assert abs(total["change"]) < 0.02
    assert f"{abs(total['change']):.1%} on the same months a year earlier" in headline(result)
    assert total["forecast"] == pytest.approx(result.csv("forecast")["forecast"].sum())
    parts = result.csv("explanation")
    np.testing.assert_allclose(parts.loc[:, "trend":"drivers"].sum(axis=1), parts["forecast"])


@pytest.mark.parametrize(
    ("case", "phrases"),
    [
        ("panel_new", ["ended before the others", "not like for like"]),
        ("stores_total", ["sum of other series"]),
        ("outlier", ["Discounted as odd", "Without them, the change is +1."]),
        ("price_far_outside", ["far outside the history"]),
        ("occupancy", ["forecast to average", "% (80% range", "points on the same months"]),
    ],
)
def test_doubts_stand_below_the_headline_also_for_a_saved_model(case, phrases):
    first = cli("forecast", CASES / f"{case}.csv", *FAST, *["data.target=units"] * (case == "price_far_outside"))
    for result in (first, cli("predict", f"model_path={first.folder / 'model.safetensors'}")):
        top = (
            (result.folder / "report.html")
            .read_text(encoding="utf-8")
            .partition('class="answer"')[2]
            .partition("<svg")[0]
        )
        notes = " ".join(pd.read_excel(result.folder / "forecast.xlsx", "Notes", engine="calamine").iloc[:, 0])
        assert all(phrase in text for phrase in phrases for text in (headline(result), top, notes))
        assert ("odd, discounted" in (result.folder / "report.html").read_text(encoding="utf-8")) == (case == "outlier")


@pytest.mark.parametrize(
    "case",
    [
        "dst_offsets",
        "fiscal_445",
        "yyyyww",
        "year_month",
        "closed_sundays",
        "opening_hours",
        "wide_years",
        "new_product",
    ],
)
def test_every_calendar_gives_totals_and_a_workbook(case):
    result = cli("forecast", CASES / f"{case}.csv", "members=4", "backtests=1")
    forecast, totals = result.csv("forecast"), result.csv("totals")
    assert totals["forecast"][0] == pytest.approx(forecast["forecast"].sum())
    sheet = pd.read_excel(result.folder / "forecast.xlsx", engine="calamine")
    np.testing.assert_allclose(sheet["forecast"], forecast["forecast"])
    assert case == "wide_years" or any(column.dtype.kind == "M" for _, column in sheet.items())


def test_the_workbook_has_dates_formats_a_chart_and_text_as_text():
    names, months = ["=1+1", "007", "http://x.invalid", "东区"], pd.period_range("2021-01", periods=24, freq="M")
    sales = 5000 + 100 * np.random.default_rng(0).normal(size=96)
    table = pd.DataFrame(
        {"=shop": np.repeat(names, 24), "month": np.tile(months, 4), "=A!B1": [f"€{value:.0f}" for value in sales]}
    )
    folder = cli(
        "forecast", *own_file(table, target="=A!B1", time="month"), "data.series==shop", "horizon=2", *FAST
    ).folder
    book = openpyxl.load_workbook(folder / "forecast.xlsx")
    assert book.sheetnames == ["Forecasts", "Totals", "Chart", "Backtest", "Notes", "Summary", "Plan", "Exceptions"]
    assert {sheet.freeze_panes for sheet in book.worksheets[:5]} == {"A2"}
    assert len(book["Chart"]._charts) == 1
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.hyperlink]
    formulas = [cell for cell in cells if cell.data_type == "f"]
    assert {(cell.parent.title, cell.value.partition("(")[0]) for cell in formulas} == {
        ("Plan", name) for name in ("=SUM", "=IFERROR", "=IF")
    }
    shop, month, forecast = book["Forecasts"][2][:3]
    assert (shop.value, month.value, month.number_format) == ("=1+1", datetime.datetime(2023, 1, 1), "yyyy-mm")
    assert forecast.number_format == '"€"#,##0'
    assert [cell.value for cell in book["Forecasts"]["A"][1::2]] == names


def test_scenarios_stand_side_by_side():
    model = cli("forecast", CASES / "promo_yes_no.csv", *FAST).folder
    plan = pd.read_csv(model / "future_drivers.csv")
    plan.iloc[:, 1] = 0
    plan.to_csv("quiet, 1.csv", index=False)
    plan.iloc[:2, 1] = 1
    plan.to_csv("busy.csv", index=False)
    plan[:3].to_csv("short.csv", index=False)
    predict = ["predict", f"model_path={model / 'model.safetensors'}"]
    result = cli(*predict, "quiet, 1.csv", "busy.csv")
    found = result.csv("scenarios")
    assert found["busy"].equals(cli(*predict, "busy.csv").csv()["forecast"])
    np.testing.assert_allclose(found["busy minus quiet, 1"], [490, 490, 0, 0, 0, 0], atol=80)
    assert '"busy" gives +' in headline(result)
    assert result.csv()["scenario"].unique().tolist() == ["quiet, 1", "busy"]
    book = openpyxl.load_workbook(result.folder / "forecast.xlsx", data_only=True)
    assert book["Summary"]["A3"].value.endswith('show only "quiet, 1".')
    assert book["Plan"]["B3"].value == pytest.approx(found["quiet, 1"].sum())
    for key in ("scenarios", "data.path", "data.future"):
        assert cli(*predict, f'{key}=["quiet, 1.csv",busy.csv]').csv("scenarios").equals(found)
    assert cli(*predict, "busy.csv", "short.csv").fails_with("different periods", "horizon")
    assert 'Scenario "busy": Future values' in cli(*predict, "busy.csv", "short.csv", "horizon=7").text
    assert cli(*predict, "busy.csv", "absent.csv").fails_with('Scenario "absent"')


def test_train_says_which_drivers_cannot_be_told_apart():
    random = np.random.default_rng(0)
    a, c, idle = random.normal(size=(3, 120))
    table = pd.DataFrame({"a": a, "b": a + random.normal(0, 0.01, 120), "c": c, "idle": idle})
    result = cli("train", *own_file(table.assign(y=a + c + random.normal(0, 0.3, 120)), target="y", time=None), *QUICK)
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert "cannot be told apart: a, b." in page
    assert re.findall(r"<tr><td>(a|b|c|idle)</td>", page) == ["c"]


@pytest.mark.parametrize(
    ("unit", "value", "half_width", "text"),
    [
        ("", 12_345_678.9, 1_100_000, "12,300,000"),
        ("$", -1234.567, 3, "-$1,234.6"),
        ("%", 0.87654, 0.05, "87.7%"),
        ("EUR", 0.012345, 0, "0.01235 EUR"),
        ("元", 0.0, 0, "0元"),
        ("", 3.2e50, 1e49, "3.200e+50"),
    ],
)
def test_amounts_have_their_unit_and_the_digits_that_the_range_allows(unit, value, half_width, text):
    assert Amounts(unit)(value, sensible_step(value, half_width)) == text


@pytest.mark.parametrize("case", ["panel_new", "stores_total", "outlier", "price_far_outside"])
def test_the_terminal_says_each_warning_once_and_fits_a_screen(case):
    result = cli("forecast", CASES / f"{case}.csv", *FAST, *["data.target=units"] * (case == "price_far_outside"))
    assert result.metrics["warnings"]
    assert {result.text.count(" ".join(text.split())) for text in result.metrics["warnings"]} == {1}
    assert len(result.out.splitlines()) <= 45
    assert " 0% less" not in result.text


@pytest.mark.parametrize(("typo", "ended", "first"), [(20, 0.01, "Discounted as odd"), (3, 1, "ended before")])
def test_the_doubt_that_could_move_the_answer_most_comes_first(typo, ended, first):
    months, noise = pd.period_range("2020-01", periods=40, freq="M"), np.random.default_rng(0).normal(1, 0.02, (2, 40))
    noise[0, 10] *= typo
    sales = {"open": pd.Series(1000 * noise[0], months), "shut": pd.Series(1000 * ended * noise[1], months)[:30]}
    table = pd.concat(sales, names=["shop", "month"]).rename("sales").reset_index()
    result = cli("forecast", *own_file(table, target="sales", time="month"), "data.series=shop", *FAST)
    places = {phrase: " ".join(result.out.split()).index(phrase) for phrase in ("Discounted as odd", "ended before")}
    assert min(places, key=places.get) == first


@pytest.mark.parametrize("has_holidays", [False, True])
def test_holidays_are_suggested_only_where_they_show(has_holidays):
    days = pd.date_range("2022-03-01", periods=400)
    is_off = has_holidays & days.strftime("%m-%d").isin(["12-25", "01-01"])
    table = pd.DataFrame({"day": days, "sales": np.random.default_rng(0).normal(100, 5, 400) * (1 - 0.7 * is_off)})
    result = cli("forecast", *own_file(table, target="sales", time="day"), "backtests=0")
    assert ("holidays=US" in result.text) == has_holidays


def test_an_effect_in_a_few_series_is_not_claimed_for_all():
    result = cli("forecast", "data=simulated_orders", "data.frequency=month", "data.series=product", "backtests=0")
    found = result.csv("lifts").groupby("name").size()
    assert 0 < found.max() < 4
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert all(re.search(rf"more {name} [^.]*\.\d% in {count} of 4 series", page) for name, count in found.items())
