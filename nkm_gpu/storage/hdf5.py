"""HDF5 with clear errors: nothing is allocated or trusted before it is checked."""

from __future__ import annotations

import contextlib
import importlib
import itertools
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, whole
from nkm_gpu.storage import links
from nkm_gpu.storage.atomic import PathLike, existing_file

# The newest version of each format. Every earlier one is still read, with the meaning that it had.
FORMAT_VERSIONS = {"scan": 4, "result": 4, "decomposition": 3, "calibration": 2, "checkpoint": 1}
DEEPEST_LINKS = 8
# h5py turns the library's errors into any of these.
H5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Names the file in every complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except H5_ERRORS as error:
        if isinstance(error, BlockingIOError) or re.search(
            r"unable to lock|already open for", str(error), re.IGNORECASE
        ):
            raise InputError(
                f"{path} is open for writing in another program. Close it there, or wait for it to finish."
            ) from None
        if isinstance(error, PermissionError):
            raise InputError(f"{path} may not be read by this user. Ask for access to it.") from None
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({error}). Copy or make it again."
        ) from None


def open_file(path: PathLike) -> Any:
    import h5py

    path = existing_file(path)
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file. Bring other formats in with nkm-gpu import.")
        return h5py.File(path, "r")


def text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    raw = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return raw.decode(errors="replace").replace("\0", "")


def attribute(node: Any, name: str) -> Any:
    if name not in node.attrs:
        raise InputError(f"{node.name} lacks the attribute '{name}'. See docs/files.md for the layout.")
    return node.attrs[name]


def json_attribute(node: Any, name: str, kind: type) -> Any:
    value = json.loads(text(attribute(node, name)))
    if not isinstance(value, kind):
        raise InputError(f"The attribute '{name}' must be a JSON {kind.__name__}.")
    return value


def require_format(file: Any, kind: str) -> int:
    """Returns its version."""
    found = text(file.attrs.get("format", ""))
    if found != f"nkm-gpu {kind}":
        remedy = f"It is a {found!r} file." if found else "Bring other layouts in with nkm-gpu import."
        raise InputError(f"this is not an nkm-gpu {kind} file. {remedy}")
    if (version := whole("format_version", attribute(file, "format_version"))) > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"its format version is {version}, newer than this release reads ({FORMAT_VERSIONS[kind]}). Upgrade "
            f"nkm-gpu."
        )
    return version


def member(group: Any, name: str, kind: str = "Dataset") -> Any:
    import h5py

    node = group
    for part in filter(None, name.split("/")):
        where = f"{node.name.rstrip('/')}/{part}"
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise InputError(f"there is no {where}. Check the name, or see docs/files.md for the layout.")
        if (node := node.get(part)) is None:
            target = f"{getattr(link, 'filename', '')} {getattr(link, 'path', '')}".strip()
            raise InputError(f"{where} is a dangling link to {target}. Restore what it points to.")
    if not isinstance(node, getattr(h5py, kind)):
        raise InputError(f"{node.name} is not a {kind.lower()}.")
    return node


def numbered(group: Any) -> list[Any]:
    """The groups 0, 1, ... of a group that holds nothing else."""
    if not len(group):
        raise InputError(f"{group.name} is empty.")
    return [member(group, str(index), "Group") for index in range(len(group))]


def _require_filters(dataset: Any) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            # Importing it registers Blosc, bitshuffle, LZ4, Zstandard and others.
            importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name} is compressed with HDF5 filter {code} ({text(name)[:40]}), which is not installed. "
                f"Put its plugin on HDF5_PLUGIN_PATH, or save the data without it."
            )


def _require_virtual_sources(dataset: Any, depth: int) -> None:
    if depth > DEEPEST_LINKS:
        raise InputError(f"{dataset.name} is a virtual dataset that leads back to itself. Make the file again.")
    sources = dataset.virtual_sources()
    for (file, name), mappings in itertools.groupby(
        sorted(sources, key=lambda source: source[1:3]), lambda source: source[1:3]
    ):
        if (found := links.located(file, Path(dataset.file.filename))) is None:
            raise InputError(f"{dataset.name} is a dangling link to {file}. Restore that file.")
        with open_file(found) as other, reading(found):
            shape = numeric(other, name, depth + 1).shape
            if not all(links.lies_within(mapping, shape) for mapping in mappings):
                raise InputError(
                    f"{name} has shape {shape}, less than the virtual dataset {dataset.name} takes from it. Restore "
                    f"the whole file."
                )
    mapped = links.mapped_values(sources)
    # Gaps that read as NaN are masked rays, which is what they are.
    if mapped < math.prod(dataset.shape) and not np.isnan(dataset.fillvalue):
        raise InputError(
            f"{dataset.name} is a virtual dataset with only {mapped:,} of its {math.prod(dataset.shape):,} values "
            f"mapped, and the rest would read as {dataset.fillvalue}. Map them, or give it NaN as its fill value."
        )


def _require_external_files(dataset: Any) -> None:
    needed = dataset.nbytes
    for name, offset, size in dataset.external:
        taken = min(size, needed)
        if not os.path.isfile(name) or os.path.getsize(name) < offset + taken:
            raise InputError(f"{dataset.name} keeps its data in {name}, which is missing or cut short. Restore it.")
        needed -= taken


def numeric(group: Any, name: str, depth: int = 0) -> Any:
    """A dataset of real numbers whose data are all there. HDF5 itself would read missing data as zeros."""
    dataset = member(group, name)
    if dataset.shape is None or dataset.dtype.kind not in "fiub":
        raise InputError(f"{dataset.name} must hold real numbers, not {dataset.dtype}.")
    if dataset.is_virtual:
        _require_virtual_sources(dataset, depth)
        return dataset
    if dataset.external:
        _require_external_files(dataset)
        return dataset
    _require_filters(dataset)
    chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks or (), strict=False))
    unwritten = dataset.id.get_num_chunks() < chunks if dataset.chunks else dataset.id.get_storage_size() == 0
    if unwritten and math.prod(dataset.shape):
        raise InputError(
            f"{dataset.name} declares the shape {dataset.shape}, which would take "
            f"{math.prod(dataset.shape) * dataset.dtype.itemsize / 1e9:,.3f} GB of memory, but its data were never "
            "written in full. Make the file again."
        )
    return dataset


def has(group: Any, name: str) -> bool:
    """Whether there is such a link, even a dangling one."""
    return group.get(name, getlink=True) is not None


def load(dataset: Any, index: tuple[Any, ...] = ()) -> NDArray[Any]:
    """`index` holds slices. Its first entry may instead list numbers, in ascending order."""
    listed = index[0] if index and isinstance(index[0], np.ndarray) else None
    sizes = [
        part.size if isinstance(part, np.ndarray) else len(range(size)[part])
        for size, part in zip(dataset.shape, index, strict=False)
    ]
    needed = 2 * math.prod([*sizes, *dataset.shape[len(index) :]]) * dataset.dtype.itemsize
    require_memory(
        f"{dataset.name}, of shape {dataset.shape},", needed, "Take fewer rows; nkm-gpu reconstruct streams stacks."
    )
    if listed is None:
        return np.asarray(dataset[index])
    # HDF5 takes quadratic time over a long list.
    return np.concatenate([dataset[part, *index[1:]] for part in np.array_split(listed, -(-listed.size // 64))])


class Lazy:
    """A dataset that is read as it is indexed, with errors that name its file."""

    def __init__(self, path: PathLike, dataset: Any) -> None:
        self._path, self._dataset, self.shape, self.ndim = path, dataset, dataset.shape, dataset.ndim

    def __getitem__(self, index: Any) -> Any:
        with reading(self._path):
            return load(self._dataset, () if index is Ellipsis else index)
