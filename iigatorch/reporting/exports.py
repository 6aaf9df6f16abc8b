"""Tables as text. The user's text stays text in every format."""

import codecs
import json
import math
import re
from typing import Any

import pandas as pd

from iigatorch.core.formats import FORMULA_STARTS

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$", "–": "--", "\n": " ",
}  # fmt: skip


def to_json(document: Any) -> bytes:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return (json.dumps(finite(document), indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def to_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    # With CR LF as the line end, a cell that holds either character is quoted.
    text = _defused(table).to_csv(index=False, lineterminator="\r\n")
    return byte_order_mark(text) + text.encode()


def csv_lines(table: pd.DataFrame) -> list[str]:
    """Each row as `to_csv` writes it, without its line end."""
    end = "\0\r\n"
    lines = _defused(table).to_csv(index=False, header=False, lineterminator=end).split(end)[:-1]
    # A row of one blank cell is quoted, so that it is no empty line.
    return ["" if line == '""' else line for line in lines]


def byte_order_mark(text: str) -> bytes:
    """Only where it is needed. Without the mark, Excel reads UTF-8 in the local code page."""
    return b"" if text.isascii() else codecs.BOM_UTF8


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS) else cell

    columns = {
        defused(name): column.astype(object).map(defused) if column.dtype.kind == "O" else column
        for name, column in table.items()
    }
    return pd.DataFrame(columns)


def to_markdown(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        escaped = (re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(str(cell).split())) for cell in cells)
        return f"| {' | '.join(escaped)} |\n"

    return line(table.columns) + line(["---"] * table.shape[1]) + "".join(map(line, table.itertuples(index=False)))


def to_latex(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        return " & ".join(str(cell).translate(str.maketrans(_LATEX)) for cell in cells) + " \\\\\n"

    body = "".join(map(line, table.itertuples(index=False)))
    columns = "l" + "r" * (table.shape[1] - 1)
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{line(table.columns)}\\hline\n{body}\\hline\n\\end{{tabular}}\n"


def flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
