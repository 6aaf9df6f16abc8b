"""A shared machine only ever slows a call down, so the fastest of several counts."""

import time
from collections.abc import Callable


def fastest(work: Callable[[], object], repeats: int, seconds: float = 0.0) -> float:
    """In seconds, of at least `repeats` calls that take at least `seconds` together."""
    times: list[float] = []
    while len(times) < repeats or sum(times) < seconds:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
