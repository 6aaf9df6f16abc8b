"""Every row of an export is used or left out for a named reason, and a suggested command works."""

import gzip
import io
import shlex
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlwt
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from renderings import Rendering, verdict
from support import cli

from iigatorch import Forecaster, InputError, read_table
from iigatorch.cli.arguments import as_typed, command_line, parse, to_type
from iigatorch.commands.forecast.reading import receipt_and_files
from iigatorch.commands.source import DataSource
from iigatorch.core.errors import ChoiceAdvised, ChoiceNeeded
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.rows.account import HISTORY, Account
from iigatorch.tables.grid import files
from iigatorch.tables.typed.sheet import Sheet

MONTHS = pd.period_range("2021-01", periods=24, freq="M")
SUMMED = {"target": "amount", "frequency": "month"}
FAST = ["members=4", "backtests=0"]


def orders(count=400, seed=0):
    random = np.random.default_rng(seed)
    days = np.sort(np.r_[0, 729, random.integers(0, 730, count - 2)])
    return pd.DataFrame({
        "order_id": [f"A{number}" for number in range(count)],
        "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"),
        "product": random.choice(["Green tea", "Coffee", "Colgate Total"], count),
        "amount": random.integers(1, 4, count),
    })  # fmt: skip


def monthly(table):
    return table.groupby(table["date"].dt.to_period("M"))["amount"].sum().tolist()


def panel_table(**columns):
    values = np.random.default_rng(0).integers(50, 150, 24)
    return pd.DataFrame({"month": MONTHS.astype(str), "sales": values} | columns)


def read(table=None, **settings):
    """The history, the account and the receipt."""
    if table is not None:
        table.to_csv("t.csv", index=False)
    source = DataSource(**{"path": "t.csv"} | settings)
    panel, account = source.tried(lambda data: read_panel(*data.read_series(), ForecastSettings()))
    receipt, found = receipt_and_files(panel, account.table())
    return (*(pd.read_csv(io.BytesIO(found[name])) for name in ("history.csv", "reading.csv")), receipt)


def left_out(reading):
    return reading.query("fate == 'left out' and rows > 0").set_index("reason")["rows"].to_dict()


# The last two have a product called Total under a category written once, and short rows below the first header.
@pytest.mark.parametrize("seed", [*range(24), 1363, 1018])
def test_a_known_table_is_read_however_it_was_exported(seed):
    assert verdict(rendering := Rendering(seed), ".")[0] in ("read", "suggested"), rendering


def test_the_account_adds_up_to_the_file(either_route):
    table = orders(2000).assign(status="paid", price=2.5)[:-30]
    table.loc[[5, 6], "status"], table.loc[900, "date"], table.loc[901, "date"] = "cancelled", pd.NaT, "2099-12-31"
    table.loc[902, "amount"], table.loc[900, "product"] = np.nan, "Coffee"
    history, reading, receipt = read(table, **SUMMED, series="product", where={"status": "Paid"}, since="2021-02")
    assert (reading["rows"].sum(), reading["amount"].sum()) == (len(table), table["amount"].sum())
    is_paid = table["status"] == "paid"
    assert left_out(reading) == {
        "not chosen by data.where": 2,
        "it has no time": 1,
        "before data.since": (is_paid & (table["date"] < "2021-02")).sum(),
        "its time is far from all others": 1,
        "in a month that the data covers only in part": table["date"].between("2022-12", "2023").sum(),
        "the target is blank": 1,
    }
    used = table[table["date"].between("2021-02", "2022-11-30")].dropna()
    assert history["actual"].sum() == used["amount"].sum()
    assert receipt.startswith(
        f"{len(used):,} rows, 3 products, 2021-02 to 2022-11, {used['amount'].sum():,.0f} in all; "
    )
    assert reading["reason"].str.contains('"price"').sum() == 1


def test_plans_launches_and_failed_series_have_their_own_fates():
    table = pd.concat([panel_table(shop="a"), panel_table(shop="b"), panel_table(shop="c")[-2:]], ignore_index=True)
    table.loc[:2, "sales"], table.loc[[22, 23], "sales"], table.loc[49, "month"] = 0, np.nan, "2022-11"
    _, reading, _ = read(table, target="sales", series="shop")
    assert reading.set_index("reason")["rows"].to_dict() == {
        "in the history": 43,
        "a period to forecast": 2,
        "before its series' first sale": 3,
        "its series cannot be forecast": 2,
    }


def test_an_account_that_does_not_balance_is_no_result():
    account = Account(Sheet.of(pd.DataFrame({"y": [1.0, 2.0]})), ["y"], np.arange(2), np.array([1.0, 2.0]))
    account.settle(np.array([True, False]), HISTORY)
    with pytest.raises(RuntimeError, match="does not add up"):
        account.require_balance(1.0)
    account.settle(np.array([True, True]), HISTORY)
    with pytest.raises(RuntimeError, match="does not add up"):
        account.require_balance(2.0)
    account.require_balance(3.0)


def test_the_output_opens_with_the_receipt_and_a_users_history_file_stays():
    Path("exports").mkdir()
    table = orders().assign(**{"Order status": np.resize(["paid", "${x}, sent", "open"], 400)})
    for year, own in table.groupby(table["date"].dt.year):
        own.to_csv(f"exports/{year}.csv.gz", index=False)
    where = 'data.where={Order status:[paid,"${x}, sent"]}'
    result = cli("forecast", "exports", "data.count=true", "data.frequency=quarter", where, *FAST)
    assert result.out.startswith("267 rows, 2021Q1 to 2022Q4, 267 in all; 133 rows left out")
    assert "267 in all" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert result.csv("reading")["rows"].tolist() == [267, 133, 0]
    again = cli("forecast", "--config-dir", result.folder, "--config-name", "config")
    assert again.csv("history").equals(result.csv("history"))

    panel_table().to_csv("history.csv", index=False)
    assert "your own file" in cli("forecast", "history.csv", "output_dir=.", *FAST).text
    assert pd.read_csv("history.csv").equals(panel_table())


def test_the_history_keeps_names_as_text():
    names = ["=1+1", 'a "b", c', "line\nbreak", "东区"]
    history, _, _ = read(pd.concat(panel_table(actual=name) for name in names), target="sales", series="actual")
    assert list(history) == ["actual (input)", "month", "actual"]
    assert history["actual (input)"].unique().tolist() == ["'=1+1", *names[1:]]
    assert history["actual"].tolist() == panel_table()["sales"].tolist() * 4


@pytest.mark.parametrize(
    "table",
    [
        panel_table().rename(columns={"sales": "null"}).assign(price=lambda t: t["null"][::-1].to_numpy() / 10),
        panel_table(price=np.arange(24) % 5 + 1).rename(columns={"sales": "[sales], 'net'"}),
        orders().drop(columns="amount").assign(member_number=np.arange(400) * 37 % 900 + 1000),
        orders().assign(date=lambda t: t["date"].min() + (t["date"] - t["date"].min()) // 12, booked="2021-01-01"),
    ],
    ids=["null", "brackets", "no amounts", "too short for months"],
)
def test_a_suggested_command_runs_as_it_is_printed(table):
    table.to_csv("t.csv", index=False)
    suggested = shlex.split(cli("forecast", "t.csv", *FAST).err.partition("For example: ")[2])
    assert "member_number" not in " ".join(suggested)
    assert cli(*suggested[1:]).status == 0


@given(st.lists(st.text("ab ,'\"[]$=ü", min_size=1, max_size=5).map(str.strip).filter(bool), min_size=1, max_size=3))
@example(["=", ",'"])
@example(["'a'", '"b"'])
def test_suggested_names_come_back_from_the_command_line(names):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    from iigatorch.cli.arguments import as_typed, parse

    words = shlex.split(command_line(["forecast"], {"data.target": names}))[2:]
    (override,) = OverridesParser.create().parse_overrides(parse("forecast", words).overrides())
    assert as_typed(override.value()) == (names if len(names) > 1 else names[0])


def test_a_choice_that_would_not_help_is_not_suggested():
    with pytest.raises(InputError, match=r"further obstacle.*at least 3 rows") as error:
        read(panel_table(price=[2.5] * 24).assign(sales=[5, 6] + [np.nan] * 22, price=[1.5, 2.5] + [np.nan] * 22))
    assert not isinstance(error.value, ChoiceNeeded)
    with pytest.raises(InputError, match="at least 3 rows"):
        read(pd.DataFrame({"year": [2019, 2020], "y": [1, 2]}))
    with pytest.raises(InputError, match="Remove the repeats") as error:
        read(pd.concat([panel_table(), panel_table()[-6:]]))
    assert not isinstance(error.value, ChoiceNeeded)


def test_a_faulty_cell_matters_only_in_a_column_that_is_used():
    faulty = [*range(1, 24), "x"]
    table = panel_table(record_id=faulty, shipped=[*MONTHS[1:].astype(str), "soon"])
    assert len(read(table, target="sales", time="month")[0]) == 24
    assert len(read(orders().assign(weight=np.resize(faulty, 400)), **SUMMED)[0]) == 24
    with pytest.raises(InputError, match='row 25, column "price"'):
        read(panel_table(price=[*np.arange(23) % 7, "x"]), target="sales")


def test_counts_and_lists_of_targets_are_those_of_pandas():
    table = orders().assign(customer=np.arange(400) % 9)
    by_month = table.groupby(table["date"].dt.to_period("M"))
    for count, expected in ((True, by_month.size()), ("customer", by_month["customer"].nunique())):
        history, reading, _ = read(table, count=count, frequency="month")
        assert (history["actual"].tolist(), reading["rows"].sum()) == (expected.tolist(), 400)
    model = Forecaster(members=4, backtests=0).fit(panel_table(tea=np.arange(24) + 9), ["sales", "tea"])
    assert model.predict(horizon=1)["series"].tolist() == ["sales", "tea"]
    assert model.fit(table, count=True, frequency="month").state_.panel.values.sum() == 400
    with pytest.raises(InputError, match="takes the place"):
        read(table, count=True, **SUMMED)


def test_where_takes_numbers_and_lists_and_names_a_typo():
    table = orders().assign(shop=np.arange(400) % 3)
    history, _, _ = read(
        table, **SUMMED, where={"SHOP": [0, 2.0], "product": "green  TEA"}, gaps="zero", until="2022-10"
    )
    chosen = table.query("shop != 1 and product == 'Green tea'")
    assert (
        history["actual"].sum()
        == chosen[chosen["date"].dt.to_period("M").astype(str).isin(history["date"])]["amount"].sum()
    )
    with pytest.raises(InputError, match=r'no row has "Cofee" in "product"\. Did you mean "Coffee"'):
        read(table, **SUMMED, where={"product": "Cofee"})


@pytest.mark.parametrize("name", ["state", "Status: now", "it's {a}, b"])
@pytest.mark.parametrize("value", ["paid", "paid, sent", "[x]", 'the "done"', "${x}", "null"])
def test_an_advised_filter_can_be_typed_as_printed_and_keeps_the_users_own(name, value):
    given = {"product": ["Coffee", "Green tea"]}
    table = orders().assign(**{name: np.resize([f"{value} 1", f"{value} 1", "cancelled"], 400)})
    with pytest.warns(ChoiceAdvised) as caught:
        read(table, **SUMMED, where=given)
    (option,) = next(own.message.options for own in caught if own.category is ChoiceAdvised)
    (word,) = shlex.split(to_type(option))
    (override,) = OverridesParser.create().parse_overrides(parse("forecast", [word]).overrides())
    assert as_typed(override.value()) == given | {name: f"{value} 1"}


def test_an_advised_filter_that_would_leave_no_row_is_not_printed():
    table = orders().assign(cur=np.resize(["USD", "USD", "EUR"], 400))
    table.assign(state=np.where(table["cur"] == "USD", "cancelled", "paid")).to_csv("t.csv", index=False)
    result = cli("forecast", "t.csv", "data.target=amount", "data.frequency=quarter", *FAST)
    assert "For example: 'data.where={cur:USD}'" in result.text


def test_a_model_of_rows_also_filters_by_labels_written_once():
    table = pd.DataFrame({"site": ["a", *[None] * 9, "b", *[None] * 9], "x": range(20), "y": np.arange(20) ** 2})
    table.to_csv("t.csv", index=False)
    frame = DataSource(path="t.csv", target="y", drivers=("x",), where={"site": "b"}).read().frame
    assert frame["x"].tolist() == list(range(10, 20))


def test_mixed_currencies_states_and_repeats_are_pointed_out_and_clean_orders_are_not(said):
    table = orders()
    assert read(table, **SUMMED)[0]["actual"].tolist() == monthly(table)
    assert "data.where" not in said()
    assert "repeated" not in said()
    read(table.assign(cur=np.resize(["USD", "JPY"], 400), stage=np.resize(["ok", "ok", "Cancelled"], 400)), **SUMMED)
    assert all(phrase in said() for phrase in ('"cur" (USD, JPY)', '"stage" (ok, Cancelled)', "data.where"))
    read(pd.concat([table[:250], table[200:]]), **SUMMED)
    assert '50 repeated rows, the same as an earlier one, "order_id"' in said()
    for name, part in (("a.csv", table[:250]), ("b.csv", table[200:])):
        part.drop(columns="order_id").to_csv(name, index=False)
    read(path=("a.csv", "b.csv"), **SUMMED)
    assert "in another file" in said()


@pytest.mark.parametrize("place", ["below", "above", "apart"])
def test_subtotals_that_look_like_orders_are_left_out_and_a_brand_called_total_is_not(place):
    table = orders().drop(columns="order_id")
    sums = table.groupby(table["date"].dt.to_period("M")).agg(
        {"date": "min" if place == "above" else "max", "amount": "sum"}
    )
    both = pd.concat([table, sums.assign(product="Total")][:: -1 if place == "above" else 1])
    history, reading, _ = read(both if place == "apart" else both.sort_values("date", kind="stable"), **SUMMED)
    assert (history["actual"].tolist(), left_out(reading)) == (monthly(table), {"a total of other rows": 24})


@pytest.mark.parametrize("stray", ["1970-01-01", "2023-09-15", "2099-12-31"])
def test_a_far_date_is_left_out_unless_a_bound_keeps_it(stray, said):
    table = orders()
    table.loc[400] = ["A", pd.Timestamp(stray), "Coffee", 7]
    assert read(table, **SUMMED)[0]["actual"].tolist() == monthly(table[:400])
    assert f"row 402 ({stray})" in said()
    assert "its time is far from all others" not in left_out(read(table, **SUMMED, since="1960", until="2100")[1])


@pytest.mark.parametrize("frequency", [None, "day"])
def test_the_first_days_after_a_closure_are_no_strays(frequency):
    days = pd.date_range("2021-01-01", periods=800).delete(slice(-70, -10))
    table = pd.DataFrame({"date": days, "amount": 5 + np.arange(len(days)) % 4})
    assert left_out(read(table, frequency=frequency, gaps="unknown")[1]) == {}


@pytest.mark.parametrize(
    "columns",
    [
        {"promotion": np.resize(["flyer", None], 24), "price": 2.5},
        {"age": "TOTAL", "flag": np.resize(["p", None, None], 24)},
    ],
    ids=["a blank repeats the row above", "every row says total"],
)
def test_ordinary_rows_are_not_taken_for_totals(columns):
    assert left_out(read(panel_table(**columns).assign(sales=7), target="sales")[1]) == {}


def test_a_reading_that_invents_or_drops_most_of_the_table_is_refused():
    table = orders()
    table.loc[:60, "date"] -= pd.DateOffset(years=20)
    with pytest.raises(InputError, match="invented zeros"):
        read(table, **SUMMED)
    wide = pd.DataFrame([["Tea", *range(24)]], columns=["item", *MONTHS.strftime("%b %Y").str.replace("Ma", "Xx")])
    with pytest.raises(InputError, match='not above 4 of its 24 columns of numbers: "Xxr 2021"'):
        read(wide)
    fiscal = [*MONTHS[3:15].strftime("%b")]
    for text in (
        f",2021,{',' * 10}\nitem,{','.join(fiscal)}\nTea,{'5,' * 11}5",
        f"year,{','.join(fiscal)}\n2021,{'5,' * 11}5",
    ):
        Path("t.csv").write_text(text)
        with pytest.raises(InputError, match="fiscal year"):
            read()


def test_years_among_their_months_are_totals_though_a_month_is_blank():
    months = pd.period_range("2021-01", periods=36, freq="M").astype(str)
    wide = pd.DataFrame([["Tea", *range(1, 37)]], columns=["item", *months]).assign(**{"2021-05": np.nan})
    for year in range(3):
        wide.insert(13 * year + 13, str(2021 + year), 999)
    assert read(wide)[0]["actual"].sum() == sum(range(37)) - 5


def test_years_across_and_months_down_are_one_series():
    table = pd.DataFrame(
        {"Month": MONTHS[:12].strftime("%B"), "2020": range(1, 13), "2021": range(13, 25), "2022": range(25, 37)}
    )
    assert read(table)[0]["actual"].tolist() == list(range(1, 37))


def test_spellings_that_share_a_period_stay_apart():
    table = pd.concat([panel_table(code="ab"), panel_table(code="AB"), panel_table(code=["c d"] * 20 + ["C  D"] * 4)])
    assert read(table)[0].groupby("code", sort=False).size().to_dict() == {"ab": 24, "AB": 24, "c d": 24}


@given(
    st.integers(0, 999),
    st.sampled_from(["%y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%y-%m-%d"]),
    st.integers(60, 400),
)
def test_two_digit_years_are_read_in_the_order_that_gives_a_compact_history(seed, form, count):
    table = orders(count, seed)
    table.to_csv("t.csv", index=False, date_format=form)
    assert (read_table("t.csv")["date"] == table["date"]).all()


@pytest.mark.parametrize("form", ["%y/%m/%d", "%d/%m/%y", "%m/%d/%y"])
@pytest.mark.parametrize("months", [24, 60])
def test_months_keep_their_order_though_one_is_missing(form, months):
    dates = pd.date_range("2013-01-01", periods=months, freq="MS").delete(9)
    pd.DataFrame({"date": dates, "y": 1}).to_csv("t.csv", index=False, date_format=form)
    assert (read_table("t.csv")["date"] == dates).all()


def test_dates_that_a_spreadsheet_half_swapped_or_left_as_numbers_are_mended(said):
    dates = orders()["date"]
    swapped = dates.dt.strftime("%Y-%d-%m").where(dates.dt.day <= 12, dates.dt.strftime("%d/%m/%Y"))
    serials = dates.astype(str).where(dates.index % 3 == 0, (dates - pd.Timestamp("1899-12-30")).dt.days)
    pd.DataFrame({"a": swapped, "b": serials}).to_csv("t.csv", index=False)
    assert read_table("t.csv").eq(dates, axis=0).all(axis=None)
    assert "swapped back" in said()


def test_numbered_names_are_no_months():
    Path("t.csv").write_text("model,y\nGen 10,1\nGen 11,2\nGen 12,3\n")
    assert read_table("t.csv")["model"].tolist() == ["Gen 10", "Gen 11", "Gen 12"]


def test_joined_files_name_their_rows_and_their_differences():
    panel_table().to_csv("a.csv", index=False)
    panel_table()[["sales", "month"]].rename(columns=str.upper).to_csv("b.csv", index=False)
    assert read_table("?.csv").equals(pd.concat([read_table("a.csv")] * 2, ignore_index=True))
    assert read(path="?.csv", series="file")[0]["file"].unique().tolist() == ["a.csv", "b.csv"]
    panel_table(sales=[*range(23), "x"]).to_csv("b.csv", index=False)
    with pytest.raises(InputError, match=r'row 25 of b\.csv, column "sales"'):
        read_table(["a.csv", "b.csv"])
    panel_table().rename(columns={"sales": "units"}).to_csv("b.csv", index=False)
    assert cli("forecast", "a.csv", "b.csv").fails_with("b.csv has other columns", 'lacks "sales" and has "units"')


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_a_packed_file_counts_at_its_unpacked_size(kind, monkeypatch):
    text = b"a,b\n" + b"1,2\n" * 10**6
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", text)
    # The size at its end is that of the last part alone.
    Path("t.gz").write_bytes(gzip.compress(text) + gzip.compress(b"1,2\n"))
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match=r"unpack.*the limit is"):
        read_table(f"t.{kind}")
    Path("cut").write_bytes(Path(f"t.{kind}").read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_table("cut")


def test_a_mat_file_may_hold_objects_and_sparse_variables():
    flags = np.array([[True], [False], [True]])
    scipy.io.savemat("t.mat", {"x": np.c_[[1.0, 2, 3]], "flag": scipy.sparse.csc_matrix(flags)})

    def element(kind, contents):
        return struct.pack("<II", kind, len(contents)) + contents + bytes(-len(contents) % 8)

    # An object has class 17, no dimensions, three names and a matrix of references.
    references = element(
        14,
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 1, 1))
        + element(1, b"")
        + element(6, bytes(4)),
    )
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    with Path("t.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + references))
    assert read_table("t.mat").to_dict("list") == {"x": [1, 2, 3], "flag": [1, 0, 1]}


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_merged_labels_and_codes_fill_their_rows(suffix):
    index = pd.MultiIndex.from_product([[101, 102], ["North"], [1, 2]], names=["store", "region", "t"])
    table = pd.DataFrame({"y": [5, 6, 7, 8]}, index)
    table.to_excel(f"t.{suffix}")
    assert read_table(f"t.{suffix}").to_dict("list") == table.reset_index().to_dict("list")


def test_an_error_cell_in_xls_is_named():
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([["t", "y"], [1, 5], [2], [3, 6]]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save("t.xls")
    with pytest.raises(InputError, match='row 3, column "y": "#DIV/0!"'):
        read_table("t.xls")
