"""A shared machine only ever slows a call down, so the fastest of several counts."""

import statistics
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


def median_seconds(contestants: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Of three turns each, so that a change in the machine's load falls on all of them."""
    turns = [{name: fastest(work, 1) for name, work in contestants.items()} for _ in range(3)]
    return {name: round(statistics.median(turn[name] for turn in turns), 2) for name in contestants}
