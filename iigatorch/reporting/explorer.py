"""The data behind a page's search for a series. explorer.js draws it."""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.formats import Amounts

_BYTES_FOR_A_THOUSAND, _MOST_BYTES = 4_000_000, 16_000_000
# The size is estimated from so many entries at most.
_SAMPLE = 2000


class _Detail(NamedTuple):
    periods: int | None
    """Of the history."""
    digits: int
    """At most so many of a series' largest forecast."""
    levels: int | None


# The first that fits is used.
_DETAILS = (_Detail(None, 12, None), _Detail(120, 4, None), _Detail(60, 4, 1), _Detail(30, 3, 1))


@dataclass(frozen=True)
class Entry:
    name: str
    summary: str
    past: Int[np.ndarray, " periods"]
    future: Int[np.ndarray, " horizon"]
    """Places in the explorer's `times`."""
    history: Float[np.ndarray, " periods"]
    odd: Int[np.ndarray, " odd"]
    """The places of discounted periods."""
    numbers: Float[np.ndarray, "horizon columns"]
    """The forecast, and the bounds of each level."""


@dataclass(frozen=True)
class Explorer:
    times: Sequence[str]
    levels: Sequence[float]
    unit: str
    entries: Sequence[Entry]

    def packed(self) -> str:
        """JSON, compressed and in base64. Where it would be large, it has less history and fewer digits."""
        sample = self.entries[:: 1 + len(self.entries) // _SAMPLE]
        allowed = max(_BYTES_FOR_A_THOUSAND, min(_BYTES_FOR_A_THOUSAND * len(self.entries) / 1000, _MOST_BYTES))
        for detail in _DETAILS:
            text = self._packed(sample, detail)
            if len(text) * len(self.entries) / len(sample) <= allowed:
                break
        return text if len(sample) == len(self.entries) else self._packed(self.entries, detail)

    def _packed(self, entries: Sequence[Entry], detail: _Detail) -> str:
        amounts = Amounts(self.unit)
        document = {
            "times": self.times,
            "levels": self.levels[: detail.levels],
            "affixes": amounts.affixes,
            "series": [_series(entry, amounts.factor, detail) for entry in entries],
        }
        return base64.b64encode(zlib.compress(json.dumps(document, separators=(",", ":")).encode())).decode()


def _series(entry: Entry, factor: int, detail: _Detail) -> dict[str, Any]:
    """Values are whole multiples of 10^exponent. Rows of like numbers hold their differences, which compress well."""
    size = factor * (np.abs(entry.numbers[:, 0]).max() or np.nanmax(np.abs(entry.history), initial=0)) or 1000
    leading = math.floor(math.log10(size))
    exponent = max(min(0, leading - 3), leading + 1 - detail.digits)
    shown = slice(-(detail.periods or len(entry.past)), None)
    history, numbers = (np.round(factor * part / 10.0**exponent) for part in (entry.history[shown], entry.numbers.T))
    bounds = (numbers[1:] - numbers[0])[: None if detail.levels is None else 2 * detail.levels]
    return {
        "name": entry.name,
        "summary": entry.summary,
        "exponent": exponent,
        "past": _differences(entry.past[shown]),
        "future": _differences(entry.future),
        "history": [None if math.isnan(value) else int(value) for value in history],
        "odd": entry.odd.tolist(),
        "forecast": _differences(numbers[0]),
        "offsets": [_differences(row) for row in bounds],
    }


def _differences(values: np.ndarray) -> list[int]:
    return list(map(int, np.diff(values, prepend=0).tolist()))
