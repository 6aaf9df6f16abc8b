"""What the library raises and warns with when the mistake is in its input."""

import difflib
import math
import warnings
from collections.abc import Iterable

_FAILED_ALLOCATION = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
Choice = dict[str, object]
"""Settings, by their keys on the command line."""


class InputError(ValueError):
    """A mistake in the user's data or settings. The message alone says how to fix it."""


class DataWarning(UserWarning):
    """Something about the data that the user should know; the work goes on."""


class DataNote(DataWarning):
    """How the data was read, where that casts no doubt on the result."""


class KernelError(RuntimeError):
    """A compiled kernel cannot be built, loaded or launched, or it disagrees with torch."""


class KernelWarning(DataWarning):
    """Plain torch has taken over from the compiled kernels."""


class ChoiceNeeded(InputError):
    """The data leaves a choice to the user. The command line tries each of the `options`, which are settings, and
    prints a command with the first that works."""

    def __init__(self, message: str, *options: Choice) -> None:
        super().__init__(message)
        self.options = options


class ChoiceAdvised(DataWarning):
    """Like `ChoiceNeeded`, where the work can go on without the choice."""

    def __init__(self, message: str, *options: Choice) -> None:
        super().__init__(message)
        self.options = options


class Doubt(str):
    """A warning's text, with about the share of the answer by which its cause could move it."""

    sway: float

    def __new__(cls, text: str, sway: float = 1.0) -> "Doubt":
        doubt = super().__new__(cls, text)
        doubt.sway = 1.0 if math.isnan(sway) else float(sway)
        return doubt


def by_sway(doubts: Iterable[str]) -> list[str]:
    """The largest first. A doubt of unknown size, such as how a file was read, could undo the whole answer."""
    return sorted(doubts, key=lambda doubt: -min(1.0, getattr(doubt, "sway", 1.0)))


def note(message: str) -> None:
    warnings.warn(message, DataNote, stacklevel=3)


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items separated by commas, cut short so that a message stays readable."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def quoted(names: Iterable[object], most: int = 8) -> str:
    return listing((f'"{name}"' for name in names), most)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known names, or all of them when none is near."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    if nearest:
        return f"Did you mean {' or '.join(quoted([by_folded[match]]) for match in nearest)}?"
    return f"Choose from {quoted(by_folded.values(), 20)}." if by_folded else "There are none to choose from."


def one_line(error: BaseException) -> str | None:
    """What to tell a user of a fault in their input or their machine. None for a fault of ours."""
    # Torch reports a failed allocation as a RuntimeError.
    is_torch_out = isinstance(error, RuntimeError) and any(words in str(error) for words in _FAILED_ALLOCATION)
    if isinstance(error, MemoryError) or is_torch_out:
        where, also = ("GPU", ", or device=cpu") if "CUDA" in str(error) else ("machine", "")
        return f"The {where} ran out of memory. Use fewer runs or rows, a smaller population or network{also}."
    return " ".join(str(error).splitlines()) if isinstance(error, InputError | OSError) else None
