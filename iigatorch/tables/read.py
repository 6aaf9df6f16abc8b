"""The one way in for users' files."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, suggestion
from iigatorch.core.formats import counted
from iigatorch.core.limits import require_table_size
from iigatorch.core.settings import build
from iigatorch.tables.columns import find_column, named_among
from iigatorch.tables.frames import with_plain_types
from iigatorch.tables.grid.dialect import in_usual_forms
from iigatorch.tables.grid.files import File, Paths, contents
from iigatorch.tables.grid.joining import joined
from iigatorch.tables.grid.matlab import is_matlab, matlab_grid
from iigatorch.tables.grid.table import Aside, Grid, grid_from_rows
from iigatorch.tables.grid.text import text_grid
from iigatorch.tables.grid.workbooks import SIGNATURES, workbook_rows
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.typed.sheet import Sheet

SHIPPED = Path(__file__).parent / "data"


def read_table(path: Paths, *, columns: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """Reads a CSV, TSV, xlsx, xls, ods, Parquet or .mat file into numbers, times and text.

    Args:
        path: Also a list, a pattern or a folder of files with the same columns. A file may be .gz or .zip.
        columns: Read only these, so that faults in the others do not matter.
        options: `sheet`, `encoding`, `delimiter`, `locale`, `decimal`, `date_format`, `day_first`, `header` and
            `categories`, for the cases in which the file does not say.
    """
    sheet = open_table(path, build(ReadOptions, options))
    wanted = sheet.names if columns is None else columns
    names = [str(find_column(name, sheet.names, sheet.source)) for name in wanted]
    return sheet.frame(names).reset_index(drop=True)


def shipped_table(name: str) -> pd.DataFrame:
    """One of the example tables: steel, coal, us_consumption or grunfeld."""
    return read_table(shipped_path(name))


def shipped_path(name: str) -> Path:
    known = sorted(path.stem for path in SHIPPED.glob("*.csv"))
    if name not in known:
        raise InputError(f'No table called "{name}" is shipped. {suggestion(name, known)}')
    return SHIPPED / f"{name}.csv"


def open_table(
    paths: Paths, options: ReadOptions, text: Sequence[str] = (), amounts: Sequence[str] = (), times: Sequence[str] = ()
) -> Sheet:
    """The columns named in `text` stay text, like the options' categories. The others name what the user expects to
    be numbers, and times. None of them need exist."""
    required, options = options.categories, replace(options, categories=(*options.categories, *text))
    files = contents(paths)
    source = files[0].name if len(files) == 1 else f"{files[0].name} with {counted(len(files) - 1, 'more file')}"
    grids = {}
    for file in files:
        sheets = _grids(file, options)
        for sheet, own in sheets.items():
            grids[" / ".join([file.name] * (len(files) > 1) + [sheet] * (len(sheets) > 1))] = own
    grid = in_usual_forms(joined(grids, source), options, amounts, times, source)
    names = list(grid.cells.columns)
    kept = [find_column(name, names, source) for name in required]
    kept += named_among(text, names)
    return Sheet(grid, source, replace(options, categories=tuple(map(str, kept))))


def _grids(file: File, options: ReadOptions) -> dict[str, Grid]:
    """By sheet."""
    source, raw = file.name, file.raw
    if raw.startswith(b"PAR1"):
        return {"": _parquet_grid(raw, source)}
    if is_matlab(raw):
        return {"": matlab_grid(raw, options.sheet, source)}
    if not raw.startswith(SIGNATURES):
        return {"": text_grid(raw, options, source)}
    sheets, others = workbook_rows(raw, options.sheet, source)
    grids = {
        name: grid_from_rows(rows, options, source if len(sheets) == 1 else f'{source}, sheet "{name}"')
        for name, rows in sheets.items()
    }
    first = next(iter(grids))
    unread = (Aside(f'in the sheet "{name}"', pd.DataFrame(index=range(rows))) for name, rows in others.items())
    return grids | {first: replace(grids[first], aside=(*grids[first].aside, *unread))}


def _parquet_grid(raw: bytes, source: str) -> Grid:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        require_table_size(file.metadata.num_rows, file.metadata.num_columns, source, in_bulk=True)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}).") from None
    is_data = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    frame = with_plain_types(frame.reset_index(drop=not is_data).rename(columns=str))
    for name, values in frame.items():
        if values.dtype.kind in "iuf":
            frame[name] = (
                values.astype(np.float64) if values.hasnans or values.dtype.kind == "f" else values.astype(np.int64)
            )
        elif values.dtype.kind != "M" and not isinstance(values.dtype, pd.PeriodDtype):
            frame[name] = values.astype(object).map(lambda cell: str(cell).strip() or None, "ignore").astype(object)
    return Grid(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
