"""Sizes past which work is refused before its memory is taken. All lie far above ordinary use."""

from iigatorch.core.errors import InputError

MAX_FILE_BYTES = 2**32
MAX_ROWS, MAX_CELLS = 100_000_000, 500_000_000
# Workbooks, and text that is too irregular for pandas, are read cell by cell, which takes far more memory.
MAX_WORKBOOK_BYTES = 2**30
MAX_SINGLY_READ_ROWS, MAX_SINGLY_READ_CELLS = 10_000_000, 200_000_000
MAX_COLUMNS = 2_000
MAX_CATEGORIES = 200
# Squares of larger numbers, and sums of those, come near the end of float64.
MAX_MAGNITUDE = 1e100
MAX_HORIZON = 1_000


def require_table_size(rows: int, columns: int, source: str, in_bulk: bool = False) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS if in_bulk else MAX_SINGLY_READ_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS if in_bulk else MAX_SINGLY_READ_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, and the limit is {limit:,}.")
