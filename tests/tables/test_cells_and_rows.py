"""No text becomes a number, and no row of data is dropped."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES

from iigatorch import InputError, read_table
from iigatorch.tables.writing.numbers import parse_number


@pytest.mark.parametrize(
    "case",
    ["e_codes", "e_header", "hash_ids", "last_rows_note", "last_rows_zhu", "first_row_na", "plan_text", "wide_years"],
)
def test_plain_files_read_as_pandas_reads_them(said, case):
    pd.testing.assert_frame_equal(
        read_table(CASES / f"{case}.csv"), pd.read_csv(CASES / f"{case}.csv"), check_dtype=False
    )
    assert said() == ""


def test_a_colon_is_missing_and_an_index_needs_no_name():
    assert read_table(CASES / "eurostat_colon.csv")["sales"].isna().tolist() == [False, True, False, False]
    assert list(read_table(CASES / "pandas_series.csv")) == ["1", "sales"]


@settings(max_examples=3000)
@given(st.text("0123456789" * 2 + "eEdDxB.,-+ #%$²①½", min_size=1, max_size=5))
def test_no_text_becomes_a_number(text):
    if (number := parse_number(text)) is None:
        return
    if sorted(text.replace(" ", "")) == ["$", "-"]:
        assert number.point == 0
        return
    assert re.fullmatch(r"[-+ %$]*[\d., ]*\d[\d., ]*([eE][-+]?\d+)?[- %$]*", text, re.ASCII)
    if re.fullmatch(r"[-+]?[\d.eE+-]*\d", text) and not np.isnan(number.point):
        assert number.point == float(text)


LABELS = [
    "Total",
    "Sum",
    "Average",
    "Note cards",
    "Notes",
    "Source",
    "#7",
    "*new",
    "注射器",
    "合计",
    "E5",
    "NA",
    "Pen",
    "Ink",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(LABELS), min_size=2, max_size=7), st.integers(0, 2), st.booleans(), st.integers(0, 99))
def test_no_full_row_is_dropped(labels, place, is_irregular, seed):
    # Negative first values keep any later row from being the sum or the mean of those above it.
    values = np.random.default_rng(seed).integers(1, 99, (len(labels) + 1, 2))
    values[0] = -9000
    table = pd.DataFrame(values, columns=["price", "sales"])
    table.insert(place, "item", ["Book", *labels])
    table.to_csv("t.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        if is_irregular:
            patch.setattr("iigatorch.tables.grid.text.parsed_in_bulk", lambda *_: None)
        pd.testing.assert_frame_equal(read_table("t.csv"), table, check_dtype=False)


def test_a_total_that_does_not_add_up_is_kept_with_a_warning(said):
    Path("t.csv").write_text("firm,sales\nShell,2\nBP,3\nTotal,4\n")
    assert len(read_table("t.csv")) == 3
    assert "kept as data" in said()


def test_many_times_with_clocks_take_the_short_route_to_the_same_values():
    times = pd.Series(pd.date_range("2024-01-01 08:00", periods=60, freq="791min"), name="t")
    times.dt.strftime("%d.%m.%Y %H:%M").to_frame().assign(y=1).to_csv("t.csv", index=False)
    assert (read_table("t.csv")["t"] == times).all()


def workbook(*rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells_ in merged:
        book.active.merge_cells(cells_)
    book.save("t.xlsx")
    return "t.xlsx"


def test_error_cells_and_uncalculated_formulas_are_named():
    with pytest.raises(InputError, match='row 37, column "sales": "#DIV/0!" is not a number'):
        read_table(CASES / "error_cell.xlsx")
    assert read_table(workbook(["t", "y"], [1, 5], [2, "#N/A"], [3, 6]))["y"].isna().tolist() == [False, True, False]
    path = workbook(["t", "y", "twice"], *([t, t, f"=2*B{t + 1}"] for t in (1, 2, 3)))
    with pytest.raises(InputError, match='row 2, column "twice": the formula has no stored value'):
        read_table(path)
    assert len(read_table(path, columns=["t", "y"])) == 3


def test_merged_labels_fill_their_rows_and_merged_amounts_do_not():
    rows = [["store", "year", "y"], ["North", 2020, 5], [None, None, None], ["South", 2021, 7], [None, None, 8]]
    rows[2].append("x")
    found = read_table(workbook(*rows, merged=["A2:A3", "A4:A5", "B2:B3", "B4:B5", "C2:C3"]))
    assert found[["store", "year"]].to_numpy().tolist() == [["North", 2020]] * 2 + [["South", 2021]] * 2
    assert found["y"].isna().tolist() == [False, True, False, False]


def test_years_above_months_make_one_header(said):
    rows = [
        ["Sales"],
        ["product", 2023, None, 2024, None],
        [None, "Nov", "Dec", "Jan", "Feb"],
        ["a", 1, 2, 3, 4],
        ["b", 5, 6, 7, 8],
    ]
    assert list(read_table(workbook(*rows, merged=["B2:C2"]))) == [
        "product",
        "2023-11",
        "2023-12",
        "2024-01",
        "2024-02",
    ]
    assert "row 2" not in said()


def test_sales_that_look_like_years_are_no_header():
    Path("t.txt").write_text("2019 2100 1950\n1980 2020 2021\n1900 1901 1907\n")
    assert read_table("t.txt").shape == (3, 3)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_damaged_workbook_is_read_or_named(steel, suffix):
    steel.to_excel(f"whole.{suffix}", index=False)
    whole, random, messages = Path(f"whole.{suffix}").read_bytes(), np.random.default_rng(0), []
    for place in random.integers(8, len(whole), 60):
        Path("bad.xlsx").write_bytes(whole[:place] + (b"" if place % 3 == 0 else b"\xff\x00" + whole[place + 2 :]))
        try:
            assert read_table("bad.xlsx").equals(steel)
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 20
    assert all(message.startswith("bad.xlsx is damaged") for message in messages)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"<html><table><tr><td>1</td></tr></table></html>", "is a web page"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "is protected by a password"),
    ],
)
def test_other_things_named_xls(contents, cause):
    Path("sales.xls").write_bytes(contents)
    with pytest.raises(InputError, match=f"sales.xls {cause}"):
        read_table("sales.xls")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#NAME?", "inf", "-Infinity"])
def test_a_broken_first_value_of_a_single_column_is_not_its_name(cell):
    Path("load.csv").write_text(f"load\n{cell}\n1.5\n2.5\n3.5\n")
    with pytest.raises(InputError, match='row 2, column "load"'):
        read_table("load.csv")
