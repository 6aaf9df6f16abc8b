"""MATLAB's .mat files: their numeric variables side by side."""

import contextlib
import io
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, note, suggestion
from iigatorch.core.limits import require_table_size
from iigatorch.tables.grid.table import Grid

SIGNATURE = b"MATLAB "
_NUMERIC = (
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)


def is_matlab(raw: bytes) -> bool:
    return raw.startswith(SIGNATURE) and raw[126:128] in (b"IM", b"MI")


def matlab_grid(raw: bytes, wanted: str | int | None, source: str) -> Grid:
    """One matrix has the columns 1, 2, … Of several variables, X has X_1, X_2, …, and a vector y is y."""
    variables = _variables(raw, wanted, source)
    shapes = [values.shape for values in variables.values()]
    if len(shapes) > 1 and len({rows for rows, _ in shapes}) > 1 and len({columns for _, columns in shapes}) == 1:
        note(f"{source} has a case in each column, as MATLAB's networks do, so it was turned.")
        variables = {name: values.T for name, values in variables.items()}
    variables = {name: values.T if len(values) == 1 else values for name, values in variables.items()}
    if len({len(values) for values in variables.values()}) > 1:
        sizes = listing(f"{name} ({rows}×{columns})" for name, (rows, columns) in zip(variables, shapes, strict=True))
        raise InputError(f"{source} has variables of different lengths: {sizes}. Choose one with data.sheet.")
    columns = {
        name if values.shape[1] == 1 else f"{name}_{place}" if len(variables) > 1 else str(place): column
        for name, values in variables.items()
        for place, column in enumerate(values.T.astype(float), start=1)
    }
    frame = pd.DataFrame(columns)
    return Grid(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def _variables(raw: bytes, wanted: str | int | None, source: str) -> dict[str, np.ndarray]:
    from scipy import sparse
    from scipy.io import matlab

    if raw.startswith(SIGNATURE + b"7.3"):
        raise InputError(f"{source} is in MATLAB's format 7.3, which is not read. Save it again with save(..., '-v7').")
    try:
        shapes = {
            name: shape
            for name, shape, kind in _described(raw)
            if kind in _NUMERIC and len(shape) == 2 and min(shape) > 0 and max(shape) > 1 and not name.startswith("__")
        }
        names = _chosen(list(shapes), wanted, source)
        for name in names:
            require_table_size(max(shapes[name]), min(shapes[name]), source)
        found = matlab.loadmat(io.BytesIO(raw), variable_names=names)
    except InputError:
        raise
    except (matlab.MatReadError, ValueError, TypeError, OSError, IndexError, zlib.error) as error:
        raise InputError(f"{source} cannot be read as a .mat file ({error}). Save a numeric matrix in it.") from None
    if imaginary := [name for name in names if np.iscomplexobj(found[name])]:
        raise InputError(f"{source} has complex numbers in {listing(imaginary)}.")
    return {name: found[name].toarray() if sparse.issparse(found[name]) else found[name] for name in names}


def _described(raw: bytes) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class. SciPy fails on an object, such as a table, so each is asked alone."""
    from scipy.io import matlab

    for _, variable in matlab.varmats_from_mat(io.BytesIO(raw)):
        with contextlib.suppress(TypeError):
            yield from matlab.whosmat(variable)


def _chosen(names: list[str], wanted: str | int | None, source: str) -> list[str]:
    if not names:
        raise InputError(f"{source} has no numeric matrix. For a table, use table2array or writetable in MATLAB.")
    if wanted is None or (wanted == "all" and wanted not in names):
        return names
    if wanted in names or (str(wanted).isdecimal() and 1 <= int(wanted) <= len(names)):
        return [str(wanted) if wanted in names else names[int(wanted) - 1]]
    raise InputError(f'{source} has no numeric variable "{wanted}". {suggestion(str(wanted), names)}')
