"""Exports that read without a fault, and yet would not add up to what was sold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from faulty_exports import OF_MONTHS, OF_ORDERS, Export, verdict
from hypothesis import given
from hypothesis import strategies as st
from support import cli

from iigatorch import Forecaster, InputError, load, read_table
from iigatorch.commands.source import DataSource
from iigatorch.forecasting.data.from_table import make_panel, read_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

MONTHS = pd.period_range("2021-01", periods=36, freq="M")
TRAPS = len(OF_ORDERS) + len(OF_MONTHS)


def panel_of(table, *roles, **request):
    return make_panel(table, Request(*roles, **request), ForecastSettings())


def read(text, **options):
    Path("t.csv").write_text(text, encoding="utf-8")
    return read_table("t.csv", **options)


# The head is found in the first 200 rows, and a column's kind in 500.
@pytest.mark.parametrize("rows", [40, 1200])
@pytest.mark.parametrize("seed", range(TRAPS))
def test_each_trap_is_mended_or_named(seed, rows, either_route):
    outcome, fault = verdict(export := Export(seed + TRAPS * rows, rows), ".")
    assert outcome != "wrong", (export, fault)


def test_an_open_quote_before_a_quoted_amount_is_named():
    rows = [f'2022-01-{day:02},Tea,"1 714,40 руб."' for day in range(1, 30)]
    rows[9] = rows[9].replace("Tea", '"Best TV')
    Path("t.csv").write_text("\n".join(["day,product,amount", *rows]), encoding="utf-8")
    assert cli("forecast", "t.csv", "data.target=amount").fails_with("row 11", "a quote is never closed")


@pytest.mark.parametrize("delimiter", "\t;|,")
@pytest.mark.parametrize("row", [1, 2, 15])
@pytest.mark.parametrize("later", ["Tea", 'TV 32"'])
@pytest.mark.parametrize(("time", "unit"), [("2022. 1. {}.", ""), ("{}. leden 2022", "Rp")])
def test_an_open_quote_is_named_whatever_the_delimiter_and_the_dialect(delimiter, row, later, time, unit):
    amount = unit + ("1 500" if delimiter == "," else "1 500,25")
    rows = [["day", "product", "amount"], *([time.format(day), "Tea", amount] for day in range(1, 30))]
    rows[row][1], rows[row + 9][1] = '"Best TV', later
    with pytest.raises(InputError, match=f"row {row + 1}: a quote is never closed"):
        read("\n".join(map(delimiter.join, rows)))


@pytest.mark.parametrize(
    ("cell", "found"),
    [
        ("007", "007"),
        ("12345678901234567890", "12345678901234567890"),
        ("1.020", "could hold a decimal mark"),
        ("inf", "is not a number"),
        ("TRUE", "is not a number"),
        ("5,6,7", "has 4 cells"),
        ("5,,7", "has 4 cells"),
        ('"5', "a quote is never closed"),
    ],
)
@pytest.mark.parametrize("place", [5, 299, 2**18 - 1, 2**18])
def test_one_odd_cell_counts_wherever_it_stands(cell, found, place):
    """pandas reads so many rows at a time, and checks the first of them least."""
    lines = ["a,980"] * (place + 9)
    lines[place] = f"a,{cell}"
    try:
        outcome = read("\n".join(["item,y", *lines]))["y"][place]
    except InputError as error:
        outcome = str(error)
    assert found in str(outcome)


@given(
    st.lists(st.lists(st.sampled_from(["1", "20", "-3.5", "1.020", "07", "", " x ", "NA", '"a,b"', "1e3"]), max_size=3))
)
def test_both_routes_give_the_same_table_or_the_same_error(rows):
    def outcome():
        try:
            return read("\n".join(["a,b,c", "1,2,x", *map(",".join, rows)])).to_csv()
        except InputError as error:
            return str(error)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("iigatorch.tables.grid.text.parsed_in_bulk", lambda *_: None)
        row_by_row = outcome()
    assert outcome() == row_by_row


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["120.–", "1’020.–", "12.50"], [120, 1020, 12.5]),
        (["120,-", "€ 1.020,--", "-5,-"], [120, 1020, -5]),
        (["$ -", "$ 5.25", "$ (2.00)"], [0, 5.25, -2]),
        (["120-", "1.020,50-"], [-120, -1020.5]),
    ],
)
def test_a_dash_for_no_cents_is_no_minus(cells, numbers):
    assert read("\n".join(["t;y", *(f"1;{cell}" for cell in cells)]))["y"].tolist() == numbers


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("cells", [["980", "1.020"], ["$2.500", "$1.021"]])
def test_a_point_that_may_mark_thousands_is_asked_about_and_a_locale_answers(cells, delimiter):
    text = "\n".join([f"t{delimiter}y", *(f"1{delimiter}{cell}" for cell in cells)])
    with pytest.raises(InputError, match=r'"\$?\d\.\d+" could hold.*data.locale'):
        read(text)
    assert read(text, locale="es-CL")["y"].min() > 900


def test_measurements_with_three_decimals_are_still_read(said):
    assert read("t,y\n1,1.020\n2,12.345\n3,0")["y"].tolist() == [1.02, 12.345, 0]
    assert '"1.020" was read with decimals' in said()


@pytest.mark.parametrize(
    ("cell", "options", "time"),
    [
        ("MAYIS 2022", {}, "2022-05"),
        ("ARALIK 2022", {}, "2022-12"),
        ("मई 2022", {}, "2022-05"),
        ("listopad 2022", {"locale": "hr_HR"}, "2022-10"),
        ("3. ledna 2022", {"locale": "cs"}, "2022-01-03"),
        ("29/2/2567", {"locale": "th_TH"}, "2024-02-29"),
        ("01/02/2022", {"locale": "en_GB"}, "2022-02-01"),
        ("01/02/2022", {"locale": "en_US"}, "2022-01-02"),
        ("1012022", {"date_format": "%d%m%Y"}, "2022-01-01"),
        ("2022_kesäkuu", {"date_format": "%Y_%B", "locale": "fi"}, "2022-06"),
        ("1641059972000", {"date_format": "epoch"}, "2022-01-01 17:59:32"),
        ("2999-12-31", {}, "2999-12-31"),
    ],
)
def test_times_of_other_languages_and_patterns(cell, options, time):
    assert read(f"t,y\n{cell},5\n{cell},6\n", **options)["t"].astype(str)[0] == time


def test_pandas_is_never_asked_for_the_time_of_a_blank_number(monkeypatch):
    """pandas 2 then overflows, or does not, by what its memory happens to hold."""
    to_datetime = pd.to_datetime

    def checked(values, **options):
        assert "unit" not in options or pd.notna(values).all()
        return to_datetime(values, **options)

    monkeypatch.setattr(pd, "to_datetime", checked)
    table = read("t,item,y\n1641059972,Tea,5\n1641146372,Tea,6.5\n", date_format="epoch")
    assert table["t"].astype(str).tolist() == ["2022-01-01 17:59:32", "2022-01-02 17:59:32"]
    assert table["y"].tolist() == [5, 6.5]


def test_a_pattern_with_the_wrong_order_and_an_unknown_locale_are_errors():
    text = "\n".join(["t,y", *(f"{day:%d/%m/%Y},1" for day in pd.date_range("2022", periods=60))])
    with pytest.raises(InputError, match=r'"13/01/2022" does not fit data.date_format'):
        read(text, date_format="%m/%d/%Y")
    with pytest.raises(InputError, match="locale must be"):
        read(text, locale="Czech")


def test_months_of_a_locale_may_run_across_the_top():
    Path("t.csv").write_text("item,leden 2022,únor 2022,březen 2022\na,1,2,3\nb,4,5,6\n", encoding="utf-8")
    panel, _ = read_panel(*DataSource(path="t.csv", locale="cs").read_series(), ForecastSettings())
    assert (panel[1].target.tolist(), str(panel.times(1, np.array([0]))[0])) == ([4, 5, 6], "2022-04")


@pytest.mark.parametrize("period", [12, 36])
def test_a_running_total_is_found_without_its_name_and_growth_is_not_one(period, said):
    sales = np.random.default_rng(0).lognormal(5, 0.3, 36)
    for growth in (100 * 1.1 ** np.arange(36), 1000 + sales.cumsum(), np.arange(1.0, 37), sales):
        panel_of(pd.DataFrame({"t": MONTHS, "y": growth}), "y")
    assert "running total" not in said()
    panel_of(pd.DataFrame({"t": MONTHS, "y": sales.reshape(-1, period).cumsum(axis=1).ravel()}))
    assert "running total" in said()


def test_look_alikes_of_the_traps_get_no_warning(said):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"order_id": np.arange(900) // 2, "t": pd.date_range("2021", periods=900), "y": 1.0})
    table["paid by"], table["range"] = (
        random.choice(own, 900) for own in (["Cash", "Credit"], ["Budget tyres", "Value"])
    )
    table["type"] = np.where(np.arange(900) % 50, "Invoice", "Credit note")
    table.loc[table["type"] != "Invoice", "y"] = -1.0
    panel_of(table, "y", "t", frequency="day")
    assert said() == ""


def test_units_and_money_are_never_summed_into_one_period():
    table = pd.DataFrame({"t": MONTHS.to_timestamp().repeat(2), "kpi": ["Units", "Revenue"] * 36, "y": 5.0})
    with pytest.raises(InputError, match=r'"kpi" has unlike measures.*data.where'):
        panel_of(table, "y", "t", frequency="month")


def test_unlike_measures_each_have_totals_and_share_none():
    units = np.random.default_rng(0).normal(100, 3, 36).round()
    pd.DataFrame({"t": MONTHS, "units": units, "revenue": 20 * units}).to_csv("t.csv", index=False)
    result = cli("forecast", "t.csv", "data.target=[units,revenue]", "members=4", "backtests=1")
    assert 'the totals are of "units", without "revenue"' in result.text
    totals = result.csv("totals").query("span == 'horizon'").fillna({"series": "all"}).set_index("series")["forecast"]
    assert totals.to_dict() == pytest.approx({"all": 1200, "units": 1200, "revenue": 24_000}, rel=0.05)
    model = load(result.folder / "model.safetensors")
    assert model.totals()["forecast"].item() == pytest.approx(totals["units"])
    assert model.totals(by="series")["forecast"].tolist() == pytest.approx([totals["units"], totals["revenue"]])


def test_products_in_columns_are_no_unlike_measures():
    table = pd.DataFrame(np.random.default_rng(0).normal(100, 3, (36, 2)), MONTHS, ["tea", "coffee sales"])
    model = Forecaster(members=4, backtests=0).fit(table, ["tea", "coffee sales"])
    assert model.totals()["forecast"].item() == pytest.approx(2400, rel=0.05)
