"""What the frozen value objects share: their arrays' type, and equality and digests by content."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def digest(*values: Any) -> str:
    """A hash of arrays, dataclasses and plain values that is the same in every process."""
    state = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            state.update(f"{value.dtype.str}{value.shape}".encode())
            state.update(np.ascontiguousarray(value).data)
        elif dataclasses.is_dataclass(value):
            add([type(value).__name__, *(getattr(value, field.name) for field in dataclasses.fields(value))])
        elif isinstance(value, Mapping):
            add(sorted(value.items()))
        elif isinstance(value, list | tuple):
            state.update(f"[{len(value)}".encode())
            for item in value:
                add(item)
        else:
            state.update(f"{value!r};".encode())

    add(values)
    return state.hexdigest()


class Value:
    """Base of frozen dataclasses that hold arrays."""

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and digest(self) == digest(other)

    def __hash__(self) -> int:
        return hash(digest(self))
