"""Frozen settings whose default, meaning and valid range are each written once."""

import dataclasses
import functools
import math
import numbers
import operator
import types
import typing
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from iigatorch.core.errors import InputError, suggestion

T = TypeVar("T")
S = TypeVar("S", bound="Settings")

_LIMITS = {"at_least": operator.ge, "at_most": operator.le, "above": operator.gt, "below": operator.lt}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", type(None): "null"}
_MISMATCH = object()


class SettingError(InputError):
    """A setting with a wrong name or value. The message starts with that name."""


def setting(default: T, meaning: str, **limits: float) -> T:
    """A dataclass field with its line in the manual, and limits named at_least, at_most, above or below."""
    return dataclasses.field(default=default, metadata={"meaning": meaning, "limits": limits})


def share(default: float, meaning: str) -> float:
    return setting(default, meaning, at_least=0, at_most=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks each field against its annotation and limits, wherever the value came from."""

    def __post_init__(self) -> None:
        annotations = annotations_of(typing.cast(Any, type(self)))
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) is not field.default:
                limits = field.metadata.get("limits", {})
                object.__setattr__(self, field.name, checked(field.name, value, annotations[field.name], **limits))


@functools.cache
def annotations_of(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def checked(name: str, value: Any, annotation: Any, **limits: float) -> Any:
    """The value as its annotated type, or an error that says what would be valid."""
    converted = _convert(value, annotation)
    if converted is _MISMATCH:
        raise SettingError(f"{name} must be {_describe(annotation)}, not {value!r}.")
    for item in converted if isinstance(converted, tuple) else (converted,):
        is_number = isinstance(item, int | float) and not isinstance(item, bool)
        if is_number and not all(_LIMITS[word](item, limit) for word, limit in limits.items()):
            valid = " and ".join(f"{word.replace('_', ' ')} {limit}" for word, limit in limits.items())
            raise SettingError(f"{name} must be {valid}, not {value!r}.")
    return converted


def build(kind: type[S], values: Mapping[str, Any], prefix: str = "") -> S:
    """Settings from a mapping. Errors name the key as the user typed it, `prefix` included."""
    known = [field.name for field in dataclasses.fields(kind)]
    for key in values:
        if key not in known:
            raise SettingError(f"{prefix}{key} is not a setting. {suggestion(str(key), known)}")
    try:
        return kind(**values)
    except SettingError as error:
        raise SettingError(f"{prefix}{error}") from None


def named(role: str, choice: Any, known: Mapping[str, type[S]], base: type[S]) -> S:
    """Settings given either as an object or by the name of their defaults."""
    if isinstance(choice, base):
        return choice
    name = "none" if choice is None else choice
    if not isinstance(name, str) or name not in known:
        raise SettingError(f"{role} cannot be {choice!r}. {suggestion(str(choice), known)}")
    return known[name]()


def registered_name(settings: Settings, known: Mapping[str, type[Settings]]) -> str | None:
    """None for a class from outside the package, even one that extends ours."""
    return next((name for name, kind in known.items() if kind is type(settings)), None)


def _convert(value: Any, annotation: Any) -> Any:
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        attempts = (_convert(value, option) for option in options)
        return next((attempt for attempt in attempts if attempt is not _MISMATCH), _MISMATCH)
    if origin is Literal:
        return value if isinstance(value, str) and value in options else _MISMATCH
    if origin is tuple:
        if not isinstance(value, list | tuple | range):
            return _MISMATCH
        items = tuple(_convert(item, options[0]) for item in value)
        return _MISMATCH if any(item is _MISMATCH for item in items) else items
    if annotation in (int, float):
        kind = numbers.Integral if annotation is int else numbers.Real
        valid = isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(typing.cast(float, value))
        return annotation(value) if valid else _MISMATCH
    return value if annotation is Any or isinstance(value, origin or annotation) else _MISMATCH


def _describe(annotation: Any) -> str:
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(map(_describe, options))
    if origin is Literal:
        return " or ".join(options)
    if origin is tuple:
        return f"a list in which each item is {_describe(options[0])}"
    if origin is dict:
        return "a mapping such as {name:value}"
    return _KINDS.get(annotation) or f"a {getattr(annotation, '__name__', annotation)}"
