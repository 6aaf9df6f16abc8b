"""Zeros in a history: when they are most of it, their logarithm, and those before a launch."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from torch import Tensor

SPARSE_SHARE = 0.25
"""With this share of zeros a history is one of counts: its mean is what matters, and no value is an outlier."""
LOG_OFFSET = 0.05
"""Added to a history with zeros, as a share of its mean."""


def mostly_zeros(values: Float[np.ndarray | Tensor, "*histories periods"], share: float) -> Any:
    """For each history, whether at least this share of its known values is zero. Only NaN differs from itself."""
    is_known: Any = values == values
    return (values == 0).sum(-1) >= share * is_known.sum(-1)


def are_counts(values: Float[np.ndarray | Tensor, "*histories periods"], share: float) -> Any:
    """For each history, whether it is mostly zeros and never negative."""
    return mostly_zeros(values, share) & ~(values < 0).any(-1)


def log_offset(values: Float[np.ndarray, " periods"], share: float) -> float:
    """What to add to a history whose lowest value is zero, so that it has a logarithm. Nothing for any other."""
    return float(share * np.nanmean(values)) if np.nanmin(values) == 0 else 0.0


def first_sale(target: Float[np.ndarray, " periods"]) -> int:
    """The place of the first value that is not zero, unless the series often goes that long without one."""
    sales = np.flatnonzero(np.isfinite(target) & (target != 0))
    if not len(sales) or not sales[0]:
        return 0
    later: Bool[np.ndarray, " later"] = target[sales[0] :] == 0
    zero_share = (later.sum() + 1) / (len(later) + 2)
    return int(sales[0]) if not later.any() or zero_share ** sales[0] < 0.05 else 0
