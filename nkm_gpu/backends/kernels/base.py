"""How a kernel's arguments are declared.

A field is an `int`, a `Long`, a `bool`, an `IntEnum`, a `float` (the kernel's precision, `Real` in C++), another
`Struct`, or an array declared by `reads` or `writes`.
"""

from __future__ import annotations

import dataclasses
import functools
import typing
from abc import ABC, abstractmethod
from typing import Annotated, Any, NamedTuple, dataclass_transform

Long = Annotated[int, "long long"]


class Pointer(NamedTuple):
    element: str
    shape: tuple[str | int, ...]
    writable: bool


def reads(*shape: str | int, element: str = "Real") -> Any:
    """An array that the kernel only reads. Each size in `shape` is a number, or names an attribute of the struct."""
    return dataclasses.field(metadata={"pointer": Pointer(element, shape, writable=False)})


def writes(*shape: str | int, element: str = "Real") -> Any:
    """An array that the kernel may change."""
    return dataclasses.field(metadata={"pointer": Pointer(element, shape, writable=True)})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(reads, writes))
class Struct:
    """A frozen dataclass with a C++ twin of the same name."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)


class Kernel(Struct, ABC):
    """The arguments of one kernel. In C++ they follow `first` and `last`, the range of items to work on."""

    @property
    @abstractmethod
    def items(self) -> int:
        """How many items there are."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the operations in one item. Launches are cut to stay short, so that Ctrl-C gets its turn."""

    @property
    def materials(self) -> int:
        """The number of materials that the kernel is compiled for; 1 if it does not depend on them."""
        return 1

    @property
    def sequential(self) -> bool:
        """Whether each item must wait for the one before it."""
        return False


class Field(NamedTuple):
    """`kind` is an array, a nested struct, or the C++ type of a number."""

    name: str
    kind: Pointer | type | str
    optional: bool = False


@functools.cache
def fields_of(struct: type) -> tuple[Field, ...]:
    """The fields in the order in which they lie in memory."""
    hints = typing.get_type_hints(struct, include_extras=True)
    found = [Field("first", "long long"), Field("last", "long long")] if issubclass(struct, Kernel) else []
    for field in dataclasses.fields(struct):
        hint = hints[field.name]
        if "pointer" in field.metadata:
            found.append(Field(field.name, field.metadata["pointer"], type(None) in typing.get_args(hint)))
        elif hint == Long:
            found.append(Field(field.name, "long long"))
        elif issubclass(hint, Struct):
            found.append(Field(field.name, hint))
        else:
            found.append(Field(field.name, "Real" if hint is float else "int"))
    return tuple(found)
