"""The `space` of `iigatorch tune`, as the ranges that `tune` takes."""

import contextlib
import json
from collections.abc import Callable
from functools import reduce
from typing import Any

from iigatorch.commands.train.job import TrainJob
from iigatorch.core.errors import InputError, quoted

Composer = Callable[[dict[str, Any]], TrainJob]
"""Gives the job with these keys set, as if they had been typed."""
_DATA_KEYS = ("data.lags", "data.drivers")
_NOT_TUNED = ("data", "experiment", "output_dir", "overwrite", "resume", "search", "evaluations", "folds", "space")


def as_ranges(space: dict[str, Any] | None, compose: Composer) -> dict[str, Any]:
    if not space:
        raise InputError("Name the keys to tune and their ranges, such as 'space={model.hidden:[4,60]}'.")
    if fixed := [key for key in space if key.split(".")[0] in _NOT_TUNED and key not in _DATA_KEYS]:
        raise InputError(
            f"{quoted(fixed)} cannot be tuned, since all trials must be scored on the same rows. "
            f"Of the data's keys, {' and '.join(_DATA_KEYS)} can."
        )
    return {key: _as_range(key, given, compose) for key, given in space.items()}


def _as_range(key: str, given: Any, compose: Composer) -> Any:
    """Two numbers are a range, and anything else is a list of choices."""
    items = [_as_value(item) for item in (given if isinstance(given, list) else [given])]
    if items[-1:] == ["choice"]:
        return items[:-1]
    ends, scale = items[:2], items[2:]
    if len(ends) < 2 or scale not in ([], ["log"]) or not all(type(end) in (int, float) for end in ends):
        return items
    # [0,1] is a range of real numbers for a key that takes those.
    with contextlib.suppress(InputError, AttributeError):
        if isinstance(reduce(getattr, key.split("."), compose({key: ends[1]})), float):
            ends = list(map(float, ends))
    return (*ends, *scale)


def _as_value(item: Any) -> Any:
    """A number, or else text as it would be typed."""
    if not isinstance(item, str):
        return item if type(item) in (int, float) else json.dumps(item, separators=(",", ":"), ensure_ascii=False)
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(item)
    return item
