"""A kernel's source as one text, and its structs as Python can fill them.

A struct is declared only in the source. It is read from there, so the two sides cannot come to differ.
"""

import ctypes
import functools
import re
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

_PACKAGE = Path(__file__).parents[2]
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_FIELD = re.compile(r"\s*(?:const )?([a-z ]+?)(\*?) (\w+)")
_NUMBERS: dict[str, Any] = {"int": ctypes.c_int, "float": ctypes.c_float}
_ELEMENTS = {"int": torch.int32, "long long": torch.int64, "float": torch.float32, "double": torch.float64}
_LARGEST_INT = 2**31 - 1


class Struct(ctypes.Structure):
    """An argument of a kernel. It keeps the tensors that it points to alive."""

    elements: ClassVar[dict[str, torch.dtype]]
    """Of the fields that are pointers."""

    def __init__(self, device: torch.device, **values: Tensor | float | None) -> None:
        declared = [field[0] for field in self._fields_]
        if values.keys() != set(declared):
            raise TypeError(f"{type(self).__name__} needs {declared}, not {list(values)}.")
        self.tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        for name, value in values.items():
            setattr(self, name, self._checked(name, value, device))

    def _checked(self, name: str, value: Tensor | float | None, device: torch.device) -> float | None:
        """A kernel that reads wrong memory ruins the process's whole use of the card, so nothing is left to chance."""
        if isinstance(value, Tensor):
            if value.dtype == self.elements.get(name) and value.device == device and value.is_contiguous():
                return value.data_ptr()
        elif value is None:
            if name in self.elements:
                return None
        elif name not in self.elements and not (isinstance(value, int) and abs(value) > _LARGEST_INT):
            return value
        raise TypeError(f"{type(self).__name__}.{name} cannot be {value!r}.")


def assembled(path: str, constants: dict[str, int]) -> str:
    """The file at this path in the package, after its constants and all that it includes."""
    lines = [f"#define {name} {int(value)}" for name, value in constants.items()]
    for name in _with_includes(path):
        lines += [f'#line 1 "{name}"', _INCLUDE.sub("", _text(name))]
    return "\n".join(lines)


@functools.cache
def struct_in(path: str, name: str) -> type[Struct]:
    text = re.sub(r"//.*", "", _text(path))
    declarations = text.partition(f"struct {name} {{")[2].partition("}")[0].split(";")[:-1]
    fields, elements = [], {}
    for declaration in declarations:
        parts = _FIELD.fullmatch(declaration)
        assert parts, f"{path}: {declaration}"
        kind, is_pointer, field = parts.groups()
        fields.append((field, ctypes.c_void_p if is_pointer else _NUMBERS[kind]))
        if is_pointer:
            elements[field] = _ELEMENTS[kind]
    return type(name, (Struct,), {"_fields_": fields, "elements": elements})


def _with_includes(path: str) -> list[str]:
    included = [name for direct in _INCLUDE.findall(_text(path)) for name in _with_includes(direct)]
    return list(dict.fromkeys([*included, path]))


@functools.cache
def _text(path: str) -> str:
    return (_PACKAGE / path).read_text(encoding="utf-8")
