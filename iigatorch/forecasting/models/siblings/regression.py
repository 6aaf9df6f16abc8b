"""The regression that pooling rests on. The changes of each series' logarithm have a random loading,

    Δlog yᵢₜ = bᵢ·Δindex₋ᵢₜ + eᵢₜ,        bᵢ ~ N(b, v)

where the index is the other series' mean change, and so holds their season. b and v are estimated by EM. Where series
have nothing in common, the loadings come out near zero.
"""

import numpy as np
from jaxtyping import Float

Changes = Float[np.ndarray, "series changes"]
# A change further from its expected value than this many mean misses is cut off there, so one typo cannot spread.
_WINSORISING = 4.0
_EM_STEPS, _FIRST_SPREAD = 15, 0.3
# Before any evidence, a series moves with its siblings: its loading is 1, give or take this.
_LOADING_DEVIATION = 0.5
# Neighbouring changes share a value, so they tell this much less than independent ones would.
_OVERLAP = 1.5


def index_changes(changes: Changes, is_known: np.ndarray) -> tuple[Float[np.ndarray, " changes"], Changes]:
    """The weighted mean change: of all series, and for each of all the others."""
    centre = np.ma.median(np.ma.array(changes, mask=~is_known), axis=0).filled(0.0)
    net = _winsorised(changes, centre, is_known)
    # No series outweighs a typical one by much, or a smooth one would stand for them all.
    spread = _mean_square(net - centre, is_known)
    weight = is_known / (spread + np.median(spread))
    total, total_weight = (weight * net).sum(axis=0), weight.sum(axis=0)
    has_others = is_known.sum(axis=0) - is_known > 0
    others = np.divide(total - weight * net, total_weight - weight, out=np.zeros_like(net), where=has_others)
    return np.divide(total, total_weight, out=np.zeros_like(total), where=total_weight > 0), others


def random_loadings(
    changes: Changes, index: Changes, is_known: np.ndarray
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """Each series' posterior mean and variance."""
    noise, values = _mean_square(changes, is_known)[:, 0], changes
    spread = _FIRST_SPREAD * _LOADING_DEVIATION**2
    for _ in range(_EM_STEPS):
        precision = np.square(index).sum(axis=1) / (_OVERLAP * noise)
        score = (index * values).sum(axis=1) / (_OVERLAP * noise)
        variances = 1 / (precision + 1 / spread)
        # The common mean by generalised least squares, with each series' own loading integrated out.
        kept = variances / spread
        mean_variance = 1 / (kept @ precision + _LOADING_DEVIATION**-2)
        mean = mean_variance * (kept @ score + _LOADING_DEVIATION**-2)
        own = mean + variances * (score - precision * mean)
        spread = (np.square(own - mean) + variances).mean()
        fitted = own[:, None] * index
        values = _winsorised(changes, fitted, is_known)
        noise = _mean_square(values - fitted, is_known)[:, 0]
    return own, variances + mean_variance


def _mean_square(values: Changes, is_known: np.ndarray) -> Float[np.ndarray, "series 1"]:
    """With two changes of the panel's typical size added, so that a very short series cannot seem exact."""
    sums, counts = np.square(values * is_known).sum(axis=1, keepdims=True), is_known.sum(axis=1, keepdims=True)
    typical = np.median((sums / np.maximum(counts, 1))[counts > 0]) if counts.any() else 0.0
    return (sums + 2 * typical) / (counts + 2) + 1e-12


def _winsorised(values: Changes, expected: np.ndarray, is_known: np.ndarray) -> Changes:
    misses = (values - expected) * is_known
    limit = (
        _WINSORISING * np.abs(misses).sum(axis=1, keepdims=True) / np.maximum(1, is_known.sum(axis=1, keepdims=True))
    )
    return (expected + misses.clip(-limit, limit)) * is_known


def ending_at_zero(changes: Changes) -> Float[np.ndarray, "series periods"]:
    levels = np.pad(changes.cumsum(axis=1), ((0, 0), (1, 0)))
    return levels - levels[:, -1:]
