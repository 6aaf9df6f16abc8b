"""Which series are worked on together."""

from collections.abc import Sequence

import numpy as np

from iigatorch.core.memory import require_memory
from iigatorch.forecasting.models.base import Model


def batches(
    model: Model, periods: Sequence[int], drivers: int, histories_each: int, most_elements: int
) -> list[list[int]]:
    """Places in `periods`, with like lengths together so that little is padding. They never depend on the workers."""
    largest = model.cost(max(periods), drivers)
    require_memory(8 * largest.copies * histories_each * largest.elements)
    found: list[list[int]] = [[]]
    for place in np.argsort(periods, kind="stable").tolist():
        elements = histories_each * model.cost(periods[place], drivers).elements
        if found[-1] and (len(found[-1]) + 1) * elements > most_elements:
            found.append([])
        found[-1].append(place)
    return found
