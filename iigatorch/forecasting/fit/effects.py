"""The drivers' effects, by the per-series model and by the siblings, and then by both together."""

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.combine.forecast import Fitted


def effects_of(fitted: Fitted) -> Float[np.ndarray, "series 2 drivers 3"]:
    """Each model's `Effects` at today's level. A series without siblings has the per-series model's twice."""
    windows = fitted.windows
    if not windows.drivers.shape[2]:
        return np.empty((len(windows), 2, 0, 3))
    own = fitted.model.effects(fitted.conditioned, fitted.histories).cpu().numpy()
    found = np.stack([own, own], axis=1)
    for row in np.flatnonzero(windows.siblings).tolist():
        regression = windows.siblings[row]
        # The siblings' coefficients act on the logarithm of the target, and of a driver with a knee.
        units = np.where(regression.pool.knees > 0, windows.drivers[row, windows.past[row]].mean(axis=0), 1)
        per_change = np.nanmean(windows.target[row]) * own[row, :, 0] / units
        found[row, 1, :, 1] = per_change * regression.coefficients[:-1]
        found[row, 1, :, 2] = np.abs(per_change) * np.sqrt(regression.variances[:-1])
    for row, anomalies in windows.anomalous:
        lasting = [shift.taken[0] for shift in anomalies.shifts if shift.ratio and shift.lasting >= 0.5]
        found[row, ..., 1:] *= np.prod(lasting)
    return found


def combined_effects(
    effects: Float[np.ndarray, "series 2 drivers 3"], sibling_weights: Float[np.ndarray, " series"]
) -> Float[np.ndarray, "series drivers 3"]:
    """The weighted mean. The two models' disagreement adds to its variance."""
    weights = np.column_stack([1 - sibling_weights, sibling_weights])[..., None]
    sizes, deviations = effects[..., 1], effects[..., 2]
    mean = (weights * sizes).sum(axis=1)
    variance = (weights * (deviations**2 + (sizes - mean[:, None]) ** 2)).sum(axis=1)
    return np.stack([effects[:, 0, :, 0], mean, np.sqrt(variance)], axis=2)
