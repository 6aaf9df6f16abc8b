"""From each format version to the next. A migration works on the stored document alone, and is never edited."""

from collections.abc import Callable
from typing import Any

from iigatorch.persistence.migrations import format_1, format_2, format_3
from iigatorch.persistence.schema import Arrays

_UPGRADES: dict[int, Callable[[str, Any, Arrays], Any]] = {
    1: format_1.upgrade,
    2: format_2.upgrade,
    3: format_3.upgrade,
}
FORMAT_VERSION = max(_UPGRADES) + 1


def migrated(version: int, kind: str, document: Any, arrays: Arrays) -> Any:
    """The document in the current format. New arrays are added to `arrays`."""
    for older in range(version, FORMAT_VERSION):
        document = _UPGRADES[older](kind, document, arrays)
    return document
