"""Writes each room's kernels/ROOM/arguments.h from its Python classes. Run it as `make headers`."""

from __future__ import annotations

import enum
import inspect
import textwrap
from pathlib import Path
from types import ModuleType
from typing import Any

from nkm_gpu.backends.kernels import (
    KERNELS,
    common,
    footprint,
    measurement,
    per_ray,
    prior,
    projection,
    refit,
    row_action,
)
from nkm_gpu.backends.kernels.base import Field, Pointer, fields_of

# Each room, and the rooms whose types it uses.
ROOMS: dict[ModuleType, list[ModuleType]] = {
    common: [],
    per_ray: [common],
    projection: [common],
    row_action: [per_ray, projection],
    prior: [common],
    footprint: [common],
    refit: [common],
    measurement: [projection],
}


def room_name(room: ModuleType) -> str:
    return room.__name__.rpartition(".")[2]


def declared_in(room: ModuleType) -> list[type]:
    """The room's enums and structs, in order. A class that others extend only shares fields, and has no C++ twin."""
    classes = [value for value in vars(room).values() if isinstance(value, type) and value.__module__ == room.__name__]
    return [kind for kind in classes if not kind.__subclasses__()]


def _declaration(field: Field) -> str:
    if isinstance(field.kind, str):
        return f"{field.kind} {field.name};"
    if not isinstance(field.kind, Pointer):
        return f"{field.kind.__name__}<Real> {field.name};"
    shape = ", ".join(size.name if isinstance(size, enum.Enum) else str(size) for size in field.kind.shape)
    qualifier = "" if field.kind.writable else "const "
    return f"{qualifier}{field.kind.element}* {field.name};  // ({shape}){' or null' if field.optional else ''}"


def _definition(kind: Any) -> str:
    description = inspect.cleandoc(kind.__doc__ or "").partition("\n\nExamples")[0]
    comment = textwrap.indent(description, "// ", lambda _: True).replace("// \n", "//\n")
    if issubclass(kind, enum.IntEnum):
        members = "".join(f"    {member.name} = {member.value},\n" for member in kind)
        return f"{comment}\nenum {kind.__name__} {{\n{members}}};\n"
    members = "".join(f"    {_declaration(field)}\n" for field in fields_of(kind))
    return f"{comment}\ntemplate <class Real> struct {kind.__name__} {{\n{members}}};\n"


def header(room: ModuleType) -> str:
    includes = "".join(f'#include "../{room_name(used)}/arguments.h"\n' for used in ROOMS[room])
    definitions = "\n".join(map(_definition, declared_in(room)))
    return (
        f"// Written by `make headers` from nkm_gpu/backends/kernels/{room_name(room)}.py. Edit that file.\n"
        "// A kernel works on its items from `first` up to `last`.\n"
        f"#pragma once\n{includes}\nnamespace nkm {{\n\n{definitions}\n}}  // namespace nkm\n"
    )


def header_path(room: ModuleType) -> Path:
    return KERNELS / room_name(room) / "arguments.h"


def write_headers() -> None:
    for room in ROOMS:
        path = header_path(room)
        # An untouched header rebuilds nothing.
        if not path.exists() or path.read_text(encoding="utf-8") != header(room):
            path.write_text(header(room), encoding="utf-8")


if __name__ == "__main__":
    write_headers()
