"""The table of drivers' effects of a forecast, and which drivers move together."""

import numpy as np
import pandas as pd
from jaxtyping import Float

CLEAR_DEVIATIONS = 2
"""An effect is clear when it lies this many standard deviations from zero."""
# A direction in which the columns vary by a smaller share is rounding.
_RIDGE = 1e-10
# Of its variance. This is the usual limit of 10 on the variance inflation.
_LEAST_OWN_SHARE = 0.1

ByDriver = Float[np.ndarray, " drivers"]


def effects_table(drivers: np.ndarray, typical_change: ByDriver, effect: ByDriver, deviation: ByDriver) -> pd.DataFrame:
    table = pd.DataFrame(
        {"driver": drivers, "typical_change": typical_change, "effect": effect, "effect_std": deviation}
    )
    table["per_unit"] = (table["effect"] / table["typical_change"]).fillna(0.0)
    is_clear = np.abs(effect) > CLEAR_DEVIATIONS * deviation
    return table.assign(direction=np.where(is_clear, np.where(effect > 0, "up", "down"), "unclear"))


def alike_drivers(inputs: Float[np.ndarray, "rows columns"], owners: np.ndarray) -> list[str]:
    """The drivers that the others nearly determine. `owners` names each column's driver."""
    varies = np.ptp(inputs, axis=0) > 0
    inputs, owners, found = inputs[:, varies], owners[varies], []
    centred = inputs - inputs.mean(axis=0)
    for owner in dict.fromkeys(owners.tolist()):
        own, others = centred[:, owners == owner], centred[:, owners != owner]
        others = others / np.linalg.norm(others, axis=0)
        residuals = own - others @ np.linalg.lstsq(others, own, rcond=_RIDGE)[0]
        if (np.square(residuals).sum(axis=0) < _LEAST_OWN_SHARE * np.square(own).sum(axis=0)).any():
            found.append(owner)
    return found
