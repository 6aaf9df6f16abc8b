import csv
import datetime
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import DataWarning, InputError, read_table
from iigatorch.core import limits


def read(contents, name="t.csv", **options):
    Path(name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return read_table(name, **options)


def delimited(rows, delimiter=",", ending="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(rows)
    return text.getvalue()


def rows_of(table, show=str):
    return [list(table.columns)] + [[year, *map(show, rest)] for year, *rest in table.itertuples(index=False)]


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TEXT_FORMS = {
    **{
        name: lambda t, name=name: t.to_csv(index=False).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "semicolons and decimal commas": lambda t: delimited(rows_of(t, european), ";", "\r\n"),
    "quoted decimal commas": lambda t: delimited(rows_of(t, european)),
    "tabs and old Mac endings": lambda t: delimited(rows_of(t), "\t", "\r"),
    "sep line": lambda t: "sep=|\r\n" + delimited(rows_of(t), "|"),
    "aligned": lambda t: "Steel sales and their drivers\n\n" + t.to_string(index=False) + "\nSource: a yearbook",
    "single spaces": lambda t: t.to_csv(index=False, sep=" "),
    "title, gaps and footer": lambda t: delimited(
        [["Steel, 1994 to 2018"], ["Exported:", "2021-03-01"], []]
        + [["", row[0], "", *row[1:]] for row in [*rows_of(t)[:9], [""], *rows_of(t)[9:], ["Total", *t.sum()[1:]]]]
        + [[], ["Source: a yearbook", "2019"]]
    ),
    "a total without a label": lambda t: delimited([*rows_of(t), ["", *t.sum()[1:].round(2)]]),
    "units": lambda t: delimited([rows_of(t)[0], ["-", *["(10⁴ t)"] * 10], *rows_of(t)[1:]]),
    "spaces round cells": lambda t: t.to_csv(index=False).replace(",", " ,  "),
    "dollars": lambda t: delimited(rows_of(t, "${:,.2f}".format)),
    "euros and thin spaces": lambda t: delimited(
        rows_of(t, lambda v: european(v).replace(".", "\u202f") + "\xa0€"), ";"
    ),
    "Swiss": lambda t: delimited(rows_of(t, lambda v: f"CHF {v:,.2f}".replace(",", "'")), ";"),
    "Chinese years": lambda t: t.assign(year=t["year"].astype(str) + "年").to_csv(index=False),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_every_text_form_of_the_steel_table_reads_the_same(steel, form, either_route):
    pd.testing.assert_frame_equal(read(TEXT_FORMS[form](steel)), steel, check_exact=True)


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls", "parquet"])
def test_every_binary_form_reads_the_same(steel, suffix):
    path = f"t.{suffix}"
    if suffix == "parquet":
        steel.set_index("year").to_parquet(path)
    elif suffix == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        for row, cells in enumerate([["A title"], *rows_of(steel, float)]):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
        book.save(path)
    else:
        steel.to_excel(path, index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(read_table(path), steel, check_exact=True)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gb18030", ["年份", "销量"]),
        ("gb18030", ["year", "价格（元）"]),
        ("cp1252", ["Größe", "Umsatz €"]),
        ("cp1252", ["année", "coût élevé"]),
        ("cp1251", ["Год продажи", "Объём продаж в рублях"]),
    ],
)
def test_legacy_encodings(encoding, names):
    assert list(read(delimited([names, [1, 2], [3, 4]]).encode(encoding))) == names


NUMBER_STYLES = {
    "plain": "{:.2f}".format,
    "thousands": "{:,.2f}".format,
    "european": european,
    "accounts": lambda v: f"(£{-v:,.2f})" if v < 0 else f"£{v:,.2f}",
    "spaced": lambda v: f"{v:,.2f}".replace(",", " ").replace("-", "−"),
    "percent": lambda v: f"{v * 100:.0f}%",
    "scientific": "{:.10E}".format,
}


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(*[st.none() | st.integers(-(10**9), 10**9)] * 2, st.sampled_from(["north", "东区", "a, b", "NA"])),
        min_size=4,
        max_size=12,
    ),
    st.sampled_from(list(NUMBER_STYLES)),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "gb18030"]),
    st.sampled_from(["", "NA", "n/a", "-", "#N/A", "NaN"]),
    st.booleans(),
)
def test_random_tables_come_back(cells, style, delimiter, ending, encoding, missing, framed):
    rows = [
        [2000 + index, *(None if v is None else v / 100 for v in (a, b)), text]
        for index, (a, b, text) in enumerate([(1, 2, "x"), *cells])
    ]
    written = [["year", "销量", "price", "region"]]
    written += [
        [year, *(missing if v is None else NUMBER_STYLES[style](v) for v in (a, b)), text] for year, a, b, text in rows
    ]
    written = [["Sales by region"], [], *written, [], ["Note: provisional"]] if framed else written
    # Two Chinese characters are too few to show their encoding.
    found = read(delimited(written, delimiter, ending).encode(encoding), encoding={"gb18030": encoding}.get(encoding))
    expected = pd.DataFrame(rows, columns=["year", "销量", "price", "region"])
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        *[([cell], "2021Q3") for cell in ("2021Q3", "2021-q3", "Q3 2021", "3Q21", "2021年第三季度")],
        *[
            ([cell], "2021-07")
            for cell in ("2021-07", "2021/7", "07/2021", "Jul 2021", "July 2021", "Jul-21", "2021年7月", "2021M07")
        ],
        *[
            ([cell], "2021-07-31")
            for cell in (
                "2021-07-31",
                "31/07/2021",
                "7/31/21",
                "31.07.2021",
                "31-Jul-21",
                "Jul 31, 2021",
                "2021年7月31日",
            )
        ],
        (["2021-07-31T14:30:00"], "2021-07-31 14:30:00"),
        (["7/31/2021 2:30 PM"], "2021-07-31 14:30:00"),
        (["01/02/2021", "13/02/2021"], "2021-02-01"),
        ([f"01/{month % 12 + 1}/{2021 + month // 12}" for month in range(1, 15)], "2021-02-01"),
        ([f"{month % 12 + 1}/01/{2021 + month // 12}" for month in range(1, 15)], "2021-02-01"),
    ],
)
def test_times(cells, expected):
    found = read(delimited([["when", "sales"], *([cell, 1] for cell in cells)]))["when"]
    assert found.astype(str)[0] == expected
    assert not pd.api.types.is_string_dtype(found)


def test_excel_dates_sheets_and_row_numbers():
    book = openpyxl.Workbook()
    book.active.append(["A cover"])
    for name, value in (("good", 2.5), ("bad", "two")):
        sheet = book.create_sheet(name)
        for row in (
            [],
            ["day", "sales"],
            [datetime.date(2021, 7, 1), 1],
            [datetime.datetime(2021, 8, 1), value],
            ["2021-09-01", "3.5"],
        ):
            sheet.append(row)
    book.save("t.xlsx")
    with pytest.warns(DataWarning, match='read the sheet "good"'):
        found = read_table("t.xlsx")
    assert (found["day"].dt.month.tolist(), found["sales"].tolist()) == ([7, 8, 9], [1, 2.5, 3.5])
    with pytest.raises(InputError, match='row 4, column "sales": "two"'):
        read_table("t.xlsx", sheet=3)
    with pytest.raises(InputError, match='Did you mean "good"'):
        read_table("t.xlsx", sheet="god")


def test_a_file_without_a_header_has_columns_named_by_position():
    found = read("   1.0000000e+00   2.5000000e+00\n   2.0000000e+00  -3.5000000e+00\n", "t.txt")
    assert found.to_dict("list") == {"1": [1, 2], "2": [2.5, -3.5]}


def test_a_gap_in_aligned_columns_stays_in_its_column():
    found = read(
        "month     price  sales\nJul 2021    1.5     10\nAug 2021            20\nSep 2021    2.5     "
        "30\nOct 2021    3.5\n"
    )
    np.testing.assert_array_equal(found[["price", "sales"]], [[1.5, 10], [np.nan, 20], [2.5, 30], [3.5, np.nan]])


def test_nothing_is_silently_dropped_or_retyped():
    with pytest.warns(DataWarning, match=r'row 1 \("Title"\), row 6 \("合计 6"\)'):
        found = read("Title\nstore,sales\n007,1\n012,2\n100,3\n合计,6\n")
    assert found["store"].tolist() == ["007", "012", "100"]
    assert len(read("firm,sales\nTotal,1\nShell,2\nTotal,3\n")) == 3
    assert read("year,price,sales\n2020,1,5\n2021,2,6\n2022,,\n")["year"].tolist() == [2020, 2021, 2022]


@pytest.mark.parametrize(
    ("contents", "message", "options", "settled"),
    [
        ("a;b\n1;1.234\n2;5.678\n", "data.decimal", {"decimal": "comma"}, 1234),
        ("a\tb\n1\t1,234\n2\t5,678\n", "data.decimal", {"decimal": "comma"}, 1.234),
        ("a,b\n1,01/02/2024\n2,03/04/2024\n", "data.day_first", {"day_first": True}, pd.Timestamp("2024-02-01")),
        ("2020,b\n1,2\n3,4\n", "data.header", {"header": True}, 2),
        ("a,b\n1,1\n2,2\n3,A3\n", "data.categories", {"categories": ["B"]}, "1"),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(contents, message, options, settled):
    with pytest.raises(InputError, match=message):
        read(contents)
    assert read(contents, **options)["b"][0] == settled


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ('a,price\n1,2.5\n\n2,"12,5O"\n3,4\n', 't.csv, row 4, column "price": "12,5O" is not a number'),
        ("a,b\n1,2\n2,3\n3,oops\n", 'row 4, column "b"'),
        ("a,b\n1,2\n2,3\n2o18,5\n", 'row 4, column "a"'),
        ("a,b\n1,2\n2,inf\n3,4\n", '"inf" is not a number'),
        ("a;b\n1;2.5\n2;3.5\n3;4,5\n", "not a number with a decimal point"),
        ("a,b\n1,5%\n2,7\n", "another unit"),
        ("a,b\n1,$5\n2,€7\n", "another unit"),
        ("a,b\n2021-01,1\n2021-02,1\n2021-13,1\n", 'row 4, column "a": "2021-13" is not a date'),
        ("a,b\n2021-01,1\n2021Q2,1\n", "mixes two kinds"),
        ("a,b\n13/01/2021,1\n01/13/2021,1\n", "no one order"),
        ("a,b\n1,2\n2,3\n3,1,000\n4,5\n", "row 4 has 3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "row 3: a quote is never closed"),
        ("a,a\n1,2\n", 'more than one column named "a"'),
        ("a,b\n", "no rows"),
        ("\n\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table|not .* text"),
        (b"PK\x03\x04broken", "damaged"),
        (b"PAR1broken", "damaged"),
    ],
)
def test_faults_are_named(contents, message):
    with pytest.raises(InputError, match=message):
        read(contents)


def test_columns_are_matched_regardless_of_case_and_faults_elsewhere_are_ignored():
    assert list(read("Year,Sales,x\n1,2,3\n2,3,4\n3,4,?!\n", columns=["sales "])) == ["Sales"]
    with pytest.raises(InputError, match=r'no column "sale"\. Did you mean "Sales"'):
        read_table("t.csv", columns=["sale"])
    with pytest.raises(InputError, match=r'no file tt\.csv\. Did you mean "t\.csv"'):
        read_table("tt.csv")


def test_a_large_file_takes_the_fast_route_and_still_finds_a_stray_word(monkeypatch):
    count = 40_000
    table = pd.DataFrame(
        {"t": pd.date_range("2000-01-01", periods=count, freq="h"), "x": np.arange(count) / 8, "shop": "north"}
    )
    lines = table.to_csv(index=False).splitlines()
    with monkeypatch.context() as patch:
        patch.setattr("iigatorch.tables.grid.text.unnamed_cells", None)
        pd.testing.assert_frame_equal(read("\n".join(["Title", *lines, "Total,1,"])), table, check_dtype=False)
    lines[20_000] = "2000-01-01 00:00:00,oops,north"
    with pytest.raises(InputError, match='row 20001, column "x"'):
        read("\n".join(lines))


def test_limits_refuse_before_the_memory_is_taken(monkeypatch):
    with Path("big.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 4 GB"):
        read_table("big.csv")
    with pytest.raises(InputError, match="3,001 columns"):
        read("1," * 3000 + "1\n")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = 1, 2
    book.save("sparse.xlsx")
    with pytest.raises(InputError, match="cells, and the limit"):
        read_table("sparse.xlsx")
    monkeypatch.setattr(limits, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="rows, and the limit is 5"):
        read("a,b\n" + "1,2\n" * 9)


def test_only_a_regular_text_may_pass_the_limit_for_reading_cell_by_cell(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SINGLY_READ_ROWS", 1000)
    lines = ["shop,units", *["north-east-shop,12"] * 60_000]
    assert len(read("\n".join([*lines, "Total,720000"]))) == 60_000
    with pytest.raises(InputError, match=r"irregular.*rows, and the limit is 1,000"):
        read("\n".join([*lines, '"north\nshop",12']))


@pytest.mark.parametrize("encoding", ["cp949", "cp1250", "cp1252"])
def test_a_guessed_encoding_that_could_be_another_is_named(encoding):
    name = {"cp949": "매출", "cp1250": "Sprzedaż", "cp1252": "Größe"}[encoding]
    contents = f"year,{name}\n1,2\n".encode(encoding)
    with pytest.warns(DataWarning, match="data.encoding"):
        read(contents)
    assert list(read(contents, encoding=encoding)) == ["year", name]
