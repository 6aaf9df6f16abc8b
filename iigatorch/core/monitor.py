"""How the numerical loops report progress and offer their state for checkpoints."""

from collections.abc import Callable

from torch import Tensor

Tensors = dict[str, Tensor]
Snapshot = Callable[[], Tensors]

CURVE = "curve."
"""Prefix of the entries of a snapshot that are [runs, steps] histories."""


class Monitor:
    """Watches loops, one after another. This one does nothing.

    A snapshot is a loop's whole state, on its device. Only a monitor that calls for one pays for it.
    """

    wants_statistics = False
    """Whether a search should also measure diversity, which costs a pass over the population."""

    def begin(self, stage: str, total: int) -> Tensors | None:
        """A loop of at most `total` steps starts, or with 0 a stage that has none.

        Return one of its snapshots to make it continue from there.
        """
        return None

    def advance(self, done: int, snapshot: Snapshot) -> None:
        """The loop has finished `done` steps."""

    def end(self, snapshot: Snapshot) -> None:
        """The loop has finished."""


UNWATCHED = Monitor()


def prefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {prefix + name: value for name, value in tensors.items()}


def section(prefix: str, tensors: Tensors) -> Tensors:
    """The inverse of `prefixed`; entries with other prefixes are left out."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


class Monitors(Monitor):
    """Several monitors as one."""

    def __init__(self, *members: Monitor) -> None:
        self._members = members
        self.wants_statistics = any(member.wants_statistics for member in members)

    def begin(self, stage: str, total: int) -> Tensors | None:
        offers = [member.begin(stage, total) for member in self._members]
        return next(filter(None, offers), None)

    def advance(self, done: int, snapshot: Snapshot) -> None:
        for member in self._members:
            member.advance(done, snapshot)

    def end(self, snapshot: Snapshot) -> None:
        for member in self._members:
            member.end(snapshot)
