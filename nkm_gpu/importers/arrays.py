"""Plain arrays in other people's files. Nothing in a file is ever executed."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, real_array
from nkm_gpu.importers.files import TIFF, decoding, files_of
from nkm_gpu.importers.metaimage import open_metaimage
from nkm_gpu.importers.stored import Stored, mapped
from nkm_gpu.importers.tiff import open_tiffs, stacked
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike

SMALLER = "Split or bin the data first."
RAW_LAYOUT = re.compile(r"([<>]?[a-z]+\d*):(\d+(?:x\d+){1,2})(?::(\d+))?")


def the_one(sizes: Mapping[str, tuple[int, ...]], name: str, path: Path) -> str:
    """`name`, or the only one of the named shapes. An error lists them, the largest first."""
    if name in sizes or (not name and len(sizes) == 1):
        return name or next(iter(sizes))
    ranked = sorted(sizes, key=lambda key: -math.prod(sizes[key]))
    listed = ", ".join(f"{key} {sizes[key] or ''}".strip() for key in ranked[:20]) or "none"
    more = f", and {len(ranked) - 20} smaller" if len(ranked) > 20 else ""
    raise InputError(f"name the array to take, as {path.name}::NAME. It holds: {listed}{more}.")


def _mat(path: Path, name: str) -> NDArray[Any]:
    import scipy.io

    shapes = {entry[0]: entry[1] for entry in scipy.io.whosmat(path)}
    variable, *fields = name.split(".")
    variable = the_one(shapes, variable, path)
    require_memory(f"{variable}, of shape {shapes[variable]},", 16 * math.prod(shapes[variable]), SMALLER)
    value = scipy.io.loadmat(path, variable_names=[variable])[variable]
    while value.dtype.names:
        members = {f"{variable}.{member}": value[member].flat[0].shape for member in value.dtype.names}
        variable = the_one(members, f"{variable}.{fields.pop(0)}" if fields else "", path)
        value = value[variable.rpartition(".")[2]].flat[0]
    return value


def _dataset(file: Any, name: str, path: Path) -> Stored:
    import h5py

    # MATLAB stores its arrays with the axes reversed.
    order = -1 if path.suffix.lower() == ".mat" else 1
    if not name:
        names: list[str] = []
        file.visit_links(names.append)
        nodes = {key: file.get(key) for key in names if key[0] != "#"}
        name = the_one(
            {key: (node.shape or ())[::order] for key, node in nodes.items() if isinstance(node, h5py.Dataset)},
            "",
            path,
        )
    if order == 1:
        return hdf5.numeric(file, name)
    return hdf5.load(hdf5.numeric(file, name.replace(".", "/"))).T


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    header = (np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0)(file)
    real_array("The array", np.empty(0, header[2]))
    return header


def _npy(path: Path) -> Stored:
    with path.open("rb") as file:
        shape, is_fortran, dtype = _npy_header(file)
        return mapped(path, dtype, shape, file.tell(), "F" if is_fortran else "C")


def _npz(path: Path, name: str) -> NDArray[Any]:
    with np.load(path, allow_pickle=False) as archive:
        shapes = {}
        for key in archive.files:
            with archive.zip.open(f"{key}.npy") as member, contextlib.suppress(InputError):
                shapes[key] = _npy_header(member)[0]
        name = the_one(shapes, name, path)
        require_memory(f"{name}, of shape {shapes[name]},", 16 * math.prod(shapes[name]), SMALLER)
        return archive[name]


def _raw(path: Path, layout: re.Match[str]) -> Stored:
    shape, offset = tuple(map(int, layout[2].split("x"))), int(layout[3] or 0)
    order, kind = (layout[1][0], layout[1][1:]) if layout[1][0] in "<>" else ("<", layout[1])
    try:
        dtype = real_array("Raw values", np.empty(0, kind)).dtype.newbyteorder(cast(Any, order))
    except TypeError:
        raise InputError(f"{kind!r} is not a type of number. Use one such as uint16 or float32.") from None
    if (size := offset + math.prod(shape) * dtype.itemsize) != path.stat().st_size:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {layout[0]} takes {size:,}. Check the type, the shape and "
            f"the header's size."
        )
    return mapped(path, dtype, shape, offset)


def open_array(source: PathLike, held: contextlib.ExitStack) -> Stored:
    """`held` keeps open whatever the array needs."""
    import h5py

    paths, name = files_of(source)
    path, suffix = paths[0], paths[0].suffix.lower()
    if layout := RAW_LAYOUT.fullmatch(name):
        return stacked([(file, _raw(file, layout)) for file in paths])
    if name and suffix in (*TIFF, ".npy", ".mha", ".mhd"):
        raise InputError(f"{path} holds a single array, so ::{name} names nothing. Leave it out.")
    if suffix in TIFF:
        return open_tiffs(paths)
    if len(paths) > 1:
        raise InputError(f"{source} matches several files, and only TIFF or raw frames can be stacked. Name one.")
    with decoding(path):
        if suffix in (".mha", ".mhd"):
            return open_metaimage(path).data
        if suffix in (".npy", ".npz"):
            return _npy(path) if suffix == ".npy" else _npz(path, name)
        if h5py.is_hdf5(path):
            return _dataset(held.enter_context(hdf5.open_file(path)), name, path)
        if suffix == ".mat":
            return real_array("The array", _mat(path, name))
        raise InputError(
            f"this is not HDF5, TIFF, MetaImage, .npy, .npz or .mat. If it is raw binary, give its type, shape and "
            f"header's size, as {path.name}::uint16:360x512x512:0."
        )


def read_array(source: PathLike) -> NDArray[Any]:
    with contextlib.ExitStack() as held:
        array = open_array(source, held)
        with decoding(source):
            require_memory(
                f"The array of shape {array.shape}", 2 * math.prod(array.shape) * array.dtype.itemsize, SMALLER
            )
            return np.asarray(array[()])
