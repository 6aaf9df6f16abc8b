"""The regression that pooling rests on. The changes of each series' logarithm have random coefficients,

    Δlog yᵢₜ = bᵢ·(Δdriversᵢₜ, Δindex₋ᵢₜ) + eᵢₜ,        bᵢ ~ N(b, diag V)

where the index is the other series' mean change net of their drivers, and so holds their season. b and V are estimated
by EM. Where series have nothing in common, the loading on the index comes out near zero; where their effects differ, V
is large and each keeps its own.
"""

import numpy as np
from jaxtyping import Float

Changes = Float[np.ndarray, "series changes"]
# A change further from its expected value than this many mean misses is cut off there, so one typo cannot spread.
_WINSORISING = 4.0
_EM_STEPS = 15
# Before any evidence, a series moves with its siblings: its loading is 1, give or take this.
_LOADING_DEVIATION = 0.5
# Neighbouring changes share a value, so they tell this much less than independent ones would.
_OVERLAP = 1.5


def index_changes(
    changes: Changes, moves: Float[np.ndarray, "series changes drivers"], is_known: np.ndarray
) -> tuple[Float[np.ndarray, " changes"], Changes]:
    """The weighted mean change net of the drivers: of all series, and for each of all the others."""
    weight = is_known / _mean_square(changes, is_known)
    flat = moves.reshape(changes.size, -1)
    weighted = flat.T * weight.ravel()
    net = changes - moves @ np.linalg.lstsq(weighted @ flat, weighted @ changes.ravel(), rcond=1e-10)[0]
    centre = np.ma.median(np.ma.array(net, mask=~is_known), axis=0).filled(0.0)
    net = _winsorised(net, centre, is_known)
    # No series outweighs a typical one by much, or a smooth one would stand for them all.
    spread = _mean_square(net - centre, is_known)
    weight = is_known / (spread + np.median(spread))
    total, total_weight = (weight * net).sum(axis=0), weight.sum(axis=0)
    has_others = is_known.sum(axis=0) - is_known > 0
    others = np.divide(total - weight * net, total_weight - weight, out=np.zeros_like(net), where=has_others)
    return np.divide(total, total_weight, out=np.zeros_like(total), where=total_weight > 0), others


def random_coefficients(
    changes: Changes, inputs: Float[np.ndarray, "series changes inputs"], is_known: np.ndarray
) -> tuple[Float[np.ndarray, "series inputs"], Float[np.ndarray, "series inputs"]]:
    """Each series' posterior means and variances. The last input is the index."""
    noise = _mean_square(changes, is_known)
    # A driver's typical move is taken to matter about as much as a series' typical change.
    typical = np.square(inputs).sum(axis=(0, 1)) / max(1, is_known.sum())
    wide = np.divide(np.median(noise), typical, out=np.full_like(typical, 1e-300), where=typical > 0)
    prior_mean, prior_variance = np.r_[np.zeros(len(wide) - 1), 1.0], np.r_[wide[:-1], _LOADING_DEVIATION**2]
    # In units of the prior's deviations, the systems below are well conditioned whatever the drivers' units.
    unit = np.sqrt(prior_variance)
    inputs, prior_mean = inputs * unit, prior_mean / unit
    gram, identity = inputs.mT @ inputs, np.eye(len(unit))
    spread, values = np.full(len(unit), 0.3), changes
    for _ in range(_EM_STEPS):
        precision, pull = (
            gram / (_OVERLAP * noise[..., None]),
            (inputs.mT @ values[..., None]) / (_OVERLAP * noise[..., None]),
        )
        covariance = np.linalg.inv(precision + np.diag(1 / spread))
        # The common mean by generalised least squares, with each series' own coefficients integrated out.
        kept = identity - precision @ covariance
        mean_covariance = np.linalg.inv((kept @ precision).sum(axis=0) + identity)
        mean = mean_covariance @ ((kept @ pull).sum(axis=0)[:, 0] + prior_mean)
        own = mean + (covariance @ (pull - precision @ mean[:, None]))[..., 0]
        variances = covariance.diagonal(axis1=1, axis2=2)
        spread = (np.square(own - mean) + variances).mean(axis=0)
        fitted = (inputs @ own[..., None])[..., 0]
        values = _winsorised(changes, fitted, is_known)
        noise = _mean_square(values - fitted, is_known)
    return own * unit, (variances + mean_covariance.diagonal()) * prior_variance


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
