"""The searches by name. Configs, model files, the manual and the shared tests all read this."""

from collections.abc import Callable
from typing import TypeVar

from iigatorch.search.base import Algorithm

A = TypeVar("A", bound=type[Algorithm])

ALGORITHMS: dict[str, type[Algorithm]] = {}


def register(name: str) -> Callable[[A], A]:
    def add(algorithm: A) -> A:
        ALGORITHMS[name] = algorithm
        return algorithm

    return add


def is_registered(algorithm: Algorithm) -> bool:
    """False for a user's class, also where it derives from one of ours."""
    return type(algorithm) in ALGORITHMS.values()
