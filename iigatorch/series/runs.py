"""Runs of consecutive periods, bridging those that are unknown, and padding histories to one length."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int


def runs_of(flags: Bool[np.ndarray, " periods"]) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """The first place of each run of true values, and the place after its last."""
    padded = np.concatenate([[False], flags, [False]])
    (edges,) = (padded[1:] != padded[:-1]).nonzero()
    return edges[::2], edges[1::2]


def bridged(values: Float[np.ndarray, " periods"]) -> Float[np.ndarray, " periods"]:
    """With a line across each gap, and the nearest value at either end."""
    is_known = np.isfinite(values)
    return values if is_known.all() else np.interp(np.arange(len(values)), np.flatnonzero(is_known), values[is_known])


def padded(arrays: Sequence[np.ndarray], padding: float) -> Float[np.ndarray, "arrays longest *columns"]:
    found = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), padding, dtype=float)
    for index, array in enumerate(arrays):
        found[index, : len(array)] = array
    return found
