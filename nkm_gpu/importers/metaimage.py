"""ITK's MetaImage files, .mha and .mhd."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, one_of, whole
from nkm_gpu.importers.files import decoding
from nkm_gpu.importers.stored import Stored, mapped
from nkm_gpu.storage.atomic import existing_file
from nkm_gpu.values import Floats

ELEMENT_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
LONGEST_HEADER = 200


class MetaImage(NamedTuple):
    """`origin` is the first pixel's place and `steps` has a row for each axis, fastest first, in the file's mm."""

    data: Stored
    origin: Floats
    steps: Floats


def _header(path: Path) -> tuple[dict[str, str], int]:
    fields = {}
    with path.open("rb") as file:
        for _ in range(LONGEST_HEADER):
            name, _, value = file.readline(4096).decode("latin-1").partition("=")
            fields[name.strip()] = value.strip()
            if "ElementDataFile" in fields:
                return fields, file.tell()
    raise InputError("it is not a MetaImage: its header names no ElementDataFile.")


def open_metaimage(path: Path) -> MetaImage:
    with decoding(path):
        fields, end = _header(path)

        def numbers(names: Sequence[str], default: ArrayLike) -> Floats:
            return np.array(next((fields[name].split() for name in names if name in fields), default), np.float64)

        shape = tuple(whole("DimSize", size) for size in numbers(["DimSize"], []))[::-1]
        kind = one_of("ElementType", fields.get("ElementType", "").removeprefix("MET_"), ELEMENT_TYPES)
        big_endian = "true" in (
            fields.get(name, "").lower() for name in ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
        )
        dtype, name = np.dtype((">" if big_endian else "<") + ELEMENT_TYPES[kind]), fields["ElementDataFile"]
        if fields.get("BinaryData", "").lower() == "false" or name.startswith("LIST") or "%" in name:
            raise InputError("only MetaImages with binary values, in one file, are read. Save it as .mha.")
        axes, values = len(shape), whole("ElementNumberOfChannels", float(fields.get("ElementNumberOfChannels", 1)))
        shape += (values,) * (values > 1)
        holder, offset = (
            (path, end)
            if name.upper() == "LOCAL"
            else (existing_file(path.parent / name), int(fields.get("HeaderSize", 0)))
        )
        size = math.prod(shape) * dtype.itemsize
        if fields.get("CompressedData", "").lower() == "true":
            require_memory("The compressed image", 2 * size, "Save it uncompressed, so that it can be streamed.")
            data: Stored = np.frombuffer(
                zlib.decompressobj().decompress(holder.read_bytes()[offset:], size), dtype
            ).reshape(shape)
        else:
            # A header size of -1 puts the values at the file's end.
            data = mapped(holder, dtype, shape, max(0, holder.stat().st_size - size) if offset < 0 else offset)
        directions = numbers(["TransformMatrix", "Rotation", "Orientation"], np.eye(axes)).reshape(axes, -1)
        spacing = numbers(["ElementSpacing", "ElementSize"], np.ones(axes))
        return MetaImage(data, numbers(["Offset", "Origin", "Position"], np.zeros(axes)), directions * spacing[:, None])
