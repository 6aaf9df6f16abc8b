"""The language in which each kind of file states its fields.

A schema fixes every key of the file, and no class name is among them. What is built on reading follows from the schema
alone: nothing that a file names is imported.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from operator import attrgetter
from typing import Any, get_args, get_origin

import numpy as np
import torch

from iigatorch.core.settings import Settings, annotations_of, build, checked, registered_name

Arrays = dict[str, np.ndarray]
MISFITS = (ValueError, KeyError, TypeError, AttributeError)
"""What reading raises where a file does not fit its schema."""
_REQUIRED = object()


class Schema(ABC):
    @abstractmethod
    def write(self, value: Any, arrays: Arrays, path: str) -> Any:
        """A JSON value. Each array moves to `arrays` under its path, and leaves that path behind."""

    @abstractmethod
    def read(self, stored: Any, arrays: Arrays) -> Any: ...


@dataclass(frozen=True)
class Value(Schema):
    """A JSON value of an annotated type."""

    annotation: Any

    def write(self, value: Any, arrays: Arrays, path: str) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def read(self, stored: Any, arrays: Arrays) -> Any:
        return checked("a stored value", stored, self.annotation)


TEXT, WHOLE, NUMBER, FLAG = Value(str), Value(int), Value(float), Value(bool)


@dataclass(frozen=True)
class Array(Schema):
    axes: str
    """Their names, separated by spaces. A last "..." stands for any further ones."""
    as_tensor: bool = False

    def write(self, value: Any, arrays: Arrays, path: str) -> str:
        arrays[path] = np.array(value.numpy() if self.as_tensor else value, order="C")
        return path

    def read(self, stored: Any, arrays: Arrays) -> Any:
        named, found = len(self.axes.removesuffix("...").split()), arrays[stored].ndim
        if found < named or (found > named and not self.axes.endswith("...")):
            raise ValueError(f"{stored} must have the axes [{self.axes}]")
        return torch.tensor(arrays[stored], device="cpu") if self.as_tensor else arrays[stored]


@dataclass(frozen=True)
class Nullable(Schema):
    inner: Schema

    def write(self, value: Any, arrays: Arrays, path: str) -> Any:
        return None if value is None else self.inner.write(value, arrays, path)

    def read(self, stored: Any, arrays: Arrays) -> Any:
        return None if stored is None else self.inner.read(stored, arrays)


@dataclass(frozen=True)
class ListOf(Schema):
    item: Schema

    def write(self, value: Any, arrays: Arrays, path: str) -> list[Any]:
        return [self.item.write(item, arrays, f"{path}.{index}") for index, item in enumerate(value)]

    def read(self, stored: Any, arrays: Arrays) -> tuple[Any, ...]:
        return tuple(self.item.read(item, arrays) for item in stored)


@dataclass(frozen=True)
class ByName(Schema):
    item: Schema

    def write(self, value: Any, arrays: Arrays, path: str) -> dict[str, Any]:
        return {name: self.item.write(item, arrays, f"{path}.{name}") for name, item in value.items()}

    def read(self, stored: Any, arrays: Arrays) -> dict[str, Any]:
        return {name: self.item.read(item, arrays) for name, item in stored.items()}


@dataclass(frozen=True)
class Field:
    schema: Schema
    attribute: str | None = None
    """Its name in the code, where that is not the key. A dot leads into a part."""
    absent: Any = _REQUIRED
    """What a file without the key means. Never the code's default, which may be retuned."""


class Record(Schema):
    """An object with these keys. `make` takes them as keywords."""

    def __init__(self, make: Callable[..., Any], /, **keys: Schema | Field) -> None:
        self.make = make
        self.fields = {key: field if isinstance(field, Field) else Field(field) for key, field in keys.items()}

    @classmethod
    def of(cls, kind: Any, /, **special: Schema | Field) -> "Record":
        """Every field of a dataclass under its own name, so that none can be forgotten. Older files then fail to load
        until a migration, or `absent` in a special field, gives them a new one's value. A field that was
        renamed in the code keeps its key through a special field's `attribute`."""
        annotations = annotations_of(kind)
        renamed = {field.attribute: key for key, field in special.items() if isinstance(field, Field)}
        keys = [renamed.get(own.name, own.name) for own in fields(kind)]
        return cls(kind, **{key: special.get(key) or _schema_of(annotations[key]) for key in keys})

    def write(self, value: Any, arrays: Arrays, path: str) -> dict[str, Any]:
        return {
            key: field.schema.write(attrgetter(field.attribute or key)(value), arrays, f"{path}.{key}".lstrip("."))
            for key, field in self.fields.items()
        }

    def read(self, stored: Any, arrays: Arrays) -> Any:
        if unknown := stored.keys() - self.fields.keys():
            raise ValueError(f"it has the unknown key {min(unknown)}")
        values = {}
        for key, field in self.fields.items():
            is_absent = key not in stored and field.absent is not _REQUIRED
            values[field.attribute or key] = field.absent if is_absent else field.schema.read(stored[key], arrays)
        return self.make(**values)


def _schema_of(annotation: Any) -> Schema:
    """For a JSON value, a dataclass of those, or a tuple or None of either."""
    first, *others = get_args(annotation) or [None]
    if get_origin(annotation) is tuple:
        return ListOf(_schema_of(first))
    if others == [type(None)]:
        return Nullable(_schema_of(first))
    return Record.of(annotation) if is_dataclass(annotation) else Value(annotation)


class Parts(Schema):
    """A tuple of objects of different classes, each under its key. A part that a file lacks is left out."""

    def __init__(self, /, **records: Record) -> None:
        self.records = records

    def write(self, value: Any, arrays: Arrays, path: str) -> dict[str, Any]:
        keys = {record.make: key for key, record in self.records.items()}
        parts = {keys[type(part)]: part for part in value}
        return {key: self.records[key].write(part, arrays, f"{path}.{key}") for key, part in parts.items()}

    def read(self, stored: Any, arrays: Arrays) -> tuple[Any, ...]:
        return tuple(self.records[key].read(part, arrays) for key, part in stored.items())


class OneOf(Parts):
    """One object of any of several classes, under that class's key."""

    def write(self, value: Any, arrays: Arrays, path: str) -> dict[str, Any]:
        return super().write([value], arrays, path)

    def read(self, stored: Any, arrays: Arrays) -> Any:
        (value,) = super().read(stored, arrays)
        return value


@dataclass(frozen=True)
class ConfigKeys(Schema):
    """Settings under their config keys, which are public and so never change. One that a file lacks has its default."""

    kind: type[Settings]

    def write(self, value: Any, arrays: Arrays, path: str) -> dict[str, Any]:
        return dict(vars(value))

    def read(self, stored: Any, arrays: Arrays) -> Settings:
        return build(self.kind, stored)


@dataclass(frozen=True)
class Choice(Schema):
    """A registry name, or such a name with its settings. A class from outside the package keeps only its name."""

    registry: Mapping[str, type[Settings]]

    def write(self, value: Any, arrays: Arrays, path: str) -> Any:
        if not isinstance(value, Settings):
            return value
        name = registered_name(value, self.registry)
        return type(value).__name__ if name is None else {"name": name, "settings": dict(vars(value))}

    def read(self, stored: Any, arrays: Arrays) -> Any:
        if isinstance(stored, dict):
            return build(self.registry[stored["name"]], stored["settings"])
        return checked("a stored choice", stored, str | None)
