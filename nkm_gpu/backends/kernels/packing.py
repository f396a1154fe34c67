"""Checks a kernel's arguments and lays them out as its C++ struct.

Neither a raw pointer nor a CuPy launch checks anything, so this is all that stands between a mistake and memory.
"""

from __future__ import annotations

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Field, Kernel, Pointer, Struct, fields_of

C_TYPES = {"int": "i4", "long long": "i8", "float": "f4", "double": "f8", "unsigned char": "u1", "unsigned short": "u2"}

# The address of an array on one device; refuses an array from anywhere else.
Address = Callable[[Array], int]


def _dtype(c_type: str, real: np.dtype[Any]) -> np.dtype[Any]:
    return real if c_type == "Real" else np.dtype(C_TYPES[c_type])


@functools.cache
def struct_dtype(struct: type, real: np.dtype[Any]) -> np.dtype[Any]:
    def of(field: Field) -> DTypeLike:
        if isinstance(field.kind, Pointer):
            return np.uintp
        return _dtype(field.kind, real) if isinstance(field.kind, str) else struct_dtype(field.kind, real)

    return np.dtype([(field.name, of(field)) for field in fields_of(struct)], align=True)


def _check_array(struct: Struct, name: str, pointer: Pointer, real: np.dtype[Any]) -> None:
    array, dtype = getattr(struct, name), _dtype(pointer.element, real)
    size = math.prod(operator.attrgetter(size)(struct) if isinstance(size, str) else size for size in pointer.shape)
    if array.dtype != dtype or array.size != size or not array.flags.c_contiguous:
        raise TypeError(
            f"{type(struct).__name__}.{name} must be {size} contiguous {dtype}, not {array.size} {array.dtype} "
            f"(contiguous: {array.flags.c_contiguous})"
        )


def _values(struct: Struct, real: np.dtype[Any], address: Address) -> tuple[Any, ...]:
    values: list[Any] = []
    for name, kind, optional in fields_of(cast(type, type(struct))):
        value: Any = 0 if name in ("first", "last") else getattr(struct, name)
        if isinstance(kind, Pointer) and value is None and optional:
            values.append(0)
        elif isinstance(kind, Pointer):
            values.append(address(value))
            _check_array(struct, name, kind, real)
        elif isinstance(kind, type) and isinstance(value, Struct) and type(value) is kind:
            values.append(_values(value, real, address))
        elif isinstance(kind, str) and isinstance(value, numbers.Real if kind == "Real" else numbers.Integral):
            values.append(value)
        else:
            raise TypeError(f"{type(struct).__name__}.{name} must be a {kind}, not {value!r}")
    return tuple(values)


class PackedArguments:
    """A kernel's checked arguments. It keeps their arrays alive."""

    def __init__(self, kernel: Kernel, real: DTypeLike, address: Address) -> None:
        self.kernel, self.real = kernel, np.dtype(real)
        with np.errstate(over="ignore"):
            record = np.array([_values(kernel, self.real, address)], struct_dtype(cast(type, type(kernel)), self.real))
        self._words = record.view(np.int64)

    def for_items(self, first: int, last: int) -> NDArray[Any]:
        """The struct for a range of items, as one element without fields, which CuPy would list at every launch."""
        if not 0 <= first <= last <= self.kernel.items:
            raise IndexError(f"{type(self.kernel).__name__} has {self.kernel.items} items, not {first} to {last}")
        words = self._words.copy()
        words[:2] = first, last
        return words.view(f"V{words.nbytes}")
