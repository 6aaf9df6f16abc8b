"""What the responses to the drivers do to the periods that are forecast."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.combine.point import Points
from iigatorch.forecasting.data.responses import Stretches, centred_columns, logs_of
from iigatorch.forecasting.data.windows import Windows

Ahead = Float[np.ndarray, "windows horizon drivers"]


class ResponsesAhead(NamedTuple):
    logs: Points
    of_sizes: Points
    """The variance of the logs that comes from the coefficients."""
    of_drivers: Points
    """And that from the drivers which had to be forecast."""

    @classmethod
    def of(cls, windows: Windows, drivers: Ahead, deviation: Ahead | None) -> "ResponsesAhead":
        found = cls(*np.zeros((3, *drivers.shape[:2])))
        ahead = slice(-drivers.shape[1], None)
        for rows, columns in centred_columns(windows.responses, _continued(windows, drivers)):
            columns, responses = columns[:, ahead], windows.responses[rows]
            found.logs[rows] = np.einsum("hpk,hk->hp", columns, np.array([own.sizes for own in responses]))
            found.of_sizes[rows] = _variances(columns, windows, rows)
        if deviation is not None:
            for only in np.eye(drivers.shape[2])[deviation.any(axis=(0, 1))]:
                moved = logs_of(windows.responses, _continued(windows, drivers + only * deviation))[:, ahead]
                found.of_drivers[:] += np.square(moved - found.logs)
        return found


def variance_of_a_change(
    windows: Windows, drivers: Ahead, others: Ahead, steps: slice
) -> Float[np.ndarray, " windows"]:
    """Of the mean difference in f between two futures, over these steps."""
    found = np.zeros(len(windows))
    futures = (centred_columns(windows.responses, _continued(windows, own)) for own in (drivers, others))
    for (rows, columns), (_, moved) in zip(*futures, strict=True):
        change = (moved - columns)[:, -drivers.shape[1] :][:, steps].mean(axis=1, keepdims=True)
        found[rows] = _variances(change, windows, rows)[:, 0]
    return found


def _variances(columns: Float[np.ndarray, "rows periods terms"], windows: Windows, rows: np.ndarray) -> Points:
    """Of each period's sum of the columns times their coefficients."""
    covariances = np.array([own.covariance for own in windows.responses[rows]])
    return ((columns @ covariances) * columns).sum(axis=2).clip(min=0)


def _continued(windows: Windows, drivers: Ahead) -> Stretches:
    """As much of each history as its response remembers, and then these drivers."""
    bases = {response.basis for response in windows.responses if response}
    memory = min(max((basis.memory for basis in bases), default=1), windows.lengths.max())
    periods = windows.lengths[:, None] + np.arange(-memory, drivers.shape[1])
    past = windows.drivers[np.arange(len(windows))[:, None], periods[:, :memory].clip(min=0)]
    starts = windows.ends - windows.calendar.step * memory
    return Stretches(windows.calendar, starts, np.concatenate([past, drivers], axis=1), periods >= 0)
