"""Runs of consecutive periods."""

import numpy as np
from jaxtyping import Bool, Int


def runs_of(flags: Bool[np.ndarray, " periods"]) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """The first place of each run of true values, and the place after its last."""
    padded = np.concatenate([[False], flags, [False]])
    (edges,) = (padded[1:] != padded[:-1]).nonzero()
    return edges[::2], edges[1::2]
