import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from iigatorch.core.formats import number
from iigatorch.reporting.exports import to_csv, to_json, to_latex, to_markdown
from iigatorch.reporting.figures import to_png, to_svg
from iigatorch.reporting.training_charts import box_chart


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", "\r=1", "＝1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(text, dtype):
    written = to_csv(pd.DataFrame({text: pd.Series([text], dtype=dtype), "n": [-1.5]})).decode("utf-8-sig")
    assert list(csv.reader(io.StringIO(written, newline=""))) == [[f"'{text}", "n"], [f"'{text}", "-1.5"]]


def test_latex_and_markdown_escape_every_special_character():
    table = pd.DataFrame({"a_b": [r"\input{x} 5% & $y$ #1 ~^|<b>"]})
    cell = to_latex(table).splitlines()[4].removesuffix(r" \\")
    assert not re.search(r"[\\{}%&$#~^_<>|]", re.sub(r"\\text\w+\{\}|\\[{}%&$#_]", "", cell))
    assert to_markdown(table).splitlines()[2] == r"| \\input{x} 5% \& \$y\$ #1 \~^\|\<b\> |"


def test_figure_labels_stay_text():
    figure = box_chart({"": {r"$\bad{$ <b>销量": np.arange(5.0)}})
    assert r"$\bad{$ &lt;b&gt;销量" in to_svg(figure)
    assert to_png(figure).startswith(b"\x89PNG")


def test_numbers():
    assert [number(value) for value in (0, 0.012345, 1234567.8, 1e-9, np.nan)] == [
        "0",
        "0.01235",
        "1,234,568",
        "1.000e-09",
        "undefined",
    ]
    assert json.loads(to_json({"a": [np.nan, np.inf, 1.0]})) == {"a": [None, None, 1.0]}
