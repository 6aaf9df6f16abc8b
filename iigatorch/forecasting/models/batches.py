"""Which series are worked on together."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from iigatorch.core.memory import require_memory
from iigatorch.forecasting.models.base import Model


def batches(
    model: Model, periods: Sequence[int], drivers: int, histories_each: int, most_elements: int
) -> list[list[int]]:
    """Places in `periods`, with like lengths together so that little is padding. They never depend on the workers."""
    largest = model.cost(max(periods), drivers)
    require_memory(8 * largest.copies * histories_each * largest.elements)
    return by_length(periods, lambda length: histories_each * model.cost(length, drivers).elements, most_elements)


def by_length(periods: Sequence[int], elements_of: Callable[[int], int], most_elements: int) -> list[list[int]]:
    found: list[list[int]] = [[]]
    elements_of = functools.cache(elements_of)
    for place in np.argsort(periods, kind="stable").tolist():
        if found[-1] and (len(found[-1]) + 1) * elements_of(periods[place]) > most_elements:
            found.append([])
        found[-1].append(place)
    return found
