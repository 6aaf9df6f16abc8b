"""Fitted states: dataclasses and dicts of arrays whose first axis is the histories."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

State = TypeVar("State")


def combined(parts: Sequence[State], join: Callable[[list[Any]], Any]) -> State:
    """One state like the parts, in which each array is the join of theirs."""
    first: Any = parts[0]
    if isinstance(first, dict):
        return {name: combined([part[name] for part in parts], join) for name in first}  # type: ignore[index, return-value]
    if is_dataclass(type(first)):
        names = [field.name for field in fields(first)]
        return replace(first, **{name: combined([getattr(part, name) for part in parts], join) for name in names})
    return join(list(parts))


def mapped(state: State, change: Callable[[Any], Any]) -> State:
    return combined([state], lambda arrays: change(arrays[0]))


def rows_of(state: State, rows: Any) -> State:
    return mapped(state, lambda array: array[rows])


def stacked(arrays: Sequence[Any]) -> Any:
    """The rows of all. Where arrays are narrower than others, floats are padded with NaN and whole numbers with 0."""
    if isinstance(arrays[0], torch.Tensor):
        return torch.cat(list(arrays))
    widest = np.max([array.shape[1:] for array in arrays], axis=0).astype(int)
    found = np.full((sum(map(len, arrays)), *widest), np.nan if arrays[0].dtype.kind == "f" else 0, arrays[0].dtype)
    for array, rows in zip(
        arrays, np.split(found, np.cumsum([len(array) for array in arrays[:-1]], dtype=int)), strict=True
    ):
        rows[tuple(map(slice, array.shape))] = array
    return found
