"""Kernel signatures, read from kernels/arguments.h, and the check that every launch passes.

Neither a raw pointer nor a CuPy launch checks anything, so this is all that stands between a slip and memory.
"""

from __future__ import annotations

import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

_PACKAGE = Path(__file__).resolve().parent.parent
# In a wheel the sources are inside the package; in a checkout, beside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

_C_TYPES = {"int": "i4", "long long": "i8", "double": "f8", "unsigned char": "u1"}
_IMAGE_ROWS = "layout.groups * layout.depth * layout.height"
# How many items each kernel has. That of ResidualRule is unbounded: its items are steps.
_ITEMS = {
    **dict.fromkeys(["Evaluate", "Decompose", "FittedInverse"], "rays"),
    **dict.fromkeys(["Blend", "PriorPrimal", "PriorDual", "PriorTerms"], _IMAGE_ROWS),
    **dict.fromkeys(["Reduce", "Weigh"], "chunks"),
    **dict.fromkeys(["AimRays", "FindWaves"], "views"),
    "RowAction": "wave_count",
    "ResidualRule": str(2**62),
    "RampFilter": "images * views * rows",
    "Smear": "images * depth * height",
    "ListTaps": "rows.rays",
}


class Field(NamedTuple):
    type: str
    size: str | None
    optional: bool


@functools.cache
def _header() -> tuple[dict[str, dict[str, Field]], dict[str, int]]:
    text = (KERNELS / "arguments.h").read_text(encoding="utf-8")
    structs: dict[str, dict[str, Field]] = {}
    for name, body in re.findall(r"struct (\w+) \{\n(.*?)\n\};", text, re.DOTALL):
        fields = structs[name] = {}
        for line in body.splitlines():
            if pointer := re.match(r"\s*(?:const )?([\w ]+)\* (\w+);\s*// (\??)\[(.*?)\]", line):
                fields[pointer[2]] = Field(pointer[1], pointer[4], bool(pointer[3]))
            elif plain := re.fullmatch(r"\s*(long long|\w+)(?:<Real>)? ([\w, ]+);", line):
                fields.update(dict.fromkeys(plain[2].split(", "), Field(plain[1], None, False)))
            else:
                raise SyntaxError(f"arguments.h: cannot read {line!r}")
    constants = {}
    for body in re.findall(r"enum \w+ \{(.*?)\}", text):
        for index, entry in enumerate(body.split(",")):
            name, _, value = entry.partition("=")
            constants[name.strip()] = int(value) if value else index
    return structs, constants


def constant(name: str) -> int:
    """The value of an enumerator in arguments.h; 'max-residual' stands for MAX_RESIDUAL."""
    return _header()[1][name.upper().replace("-", "_")]


@functools.cache
def struct_dtype(name: str, real: np.dtype[Any]) -> np.dtype[Any]:
    def of(field: Field) -> DTypeLike:
        if field.size is not None:
            return "u8"
        return real if field.type == "Real" else _C_TYPES.get(field.type) or struct_dtype(field.type, real)

    return np.dtype([(key, of(field)) for key, field in _header()[0][name].items()], align=True)


def _evaluate(expression: str, values: Mapping[str, Any]) -> int:
    def factor(word: str) -> int:
        if word == "layout.groups":
            return int(values["layout"]["slices"] // values["layout"]["lanes"])
        if word.isdigit() or word.isupper():
            return int(word) if word.isdigit() else constant(word)
        return int(functools.reduce(lambda struct, key: struct[key], word.split("."), values))  # type: ignore[call-overload]

    return sum(math.prod(map(factor, term.split(" * "))) for term in expression.split(" + "))


def _flatten(
    name: str, real: np.dtype[Any], values: Mapping[str, Any], address: Callable[[Any], int]
) -> tuple[Any, ...]:
    fields = _header()[0][name]
    missing = [key for key, field in fields.items() if key not in values and not field.optional]
    if missing or values.keys() - fields.keys():
        raise TypeError(
            f"{name}: missing arguments {missing}, unknown arguments {sorted(values.keys() - fields.keys())}"
        )
    flat: list[Any] = []
    for key, field in fields.items():
        value = values.get(key)
        if field.size is None and field.type in _header()[0]:
            flat.append(_flatten(field.type, real, values[key], address))
        elif field.size is None:
            if not isinstance(value, numbers.Real if field.type == "Real" else numbers.Integral):
                raise TypeError(f"{name}.{key} must be a {field.type}, not {value!r}")
            flat.append(value)
        elif value is None:
            if not field.optional:
                raise TypeError(f"{name}.{key} must be an array")
            flat.append(0)
        else:
            flat.append(address(value))
            dtype, size = (
                real if field.type == "Real" else np.dtype(_C_TYPES[field.type]),
                _evaluate(field.size, values),
            )
            if value.dtype != dtype or value.size != size or not value.flags.c_contiguous:
                raise TypeError(
                    f"{name}.{key} must be {size} contiguous {dtype}, not {value.size} {value.dtype} "
                    f"(contiguous: {value.flags.c_contiguous})"
                )
    return tuple(flat)


class Call:
    """A kernel's checked and packed arguments. It keeps their arrays alive."""

    def __init__(self, kernel: str, real: DTypeLike, values: Mapping[str, Any], address: Callable[[Any], int]) -> None:
        self.kernel, self.real, self.values = kernel, np.dtype(real), values
        flat = _flatten(kernel, self.real, {"first": 0, "last": 0, **values}, address)
        self._record = np.array([flat], dtype=struct_dtype(kernel, self.real))
        self.items = _evaluate(_ITEMS[kernel], values)
        sized_by = values.get("model") or (values.get("layout") if kernel not in ("FindWaves", "ListTaps") else None)
        self.materials = int(sized_by["materials"]) if sized_by else 1

    def packed(self, first: int, last: int) -> NDArray[Any]:
        """The argument struct for a range of items, as a one-element array."""
        if not 0 <= first <= last <= self.items:
            raise IndexError(f"{self.kernel} has {self.items} items, not {first} to {last}")
        record = self._record.copy()
        record["first"], record["last"] = first, last
        return record
