"""HDF5 with clear errors: nothing is allocated or trusted before it is checked."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, whole
from nkm_gpu.storage.atomic import PathLike, as_path, replacing

# The newest version of each format. Every earlier one is read as it is, since versions have only added entries.
FORMAT_VERSIONS = {"scan": 2, "result": 2, "decomposition": 2, "calibration": 1, "checkpoint": 1}
# h5py turns the library's errors into any of these.
H5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)


def existing_file(path: PathLike) -> Path:
    path = as_path(path)
    if not os.path.isfile(path):
        what = (
            "is a link to a missing file"
            if os.path.islink(path)
            else "is not a file"
            if os.path.exists(path)
            else "does not exist"
        )
        raise InputError(f"{path} {what}. Check the path.")
    return path


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Names the file in every complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except H5_ERRORS as error:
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


def require_format(file: Any, kind: str) -> None:
    found = text(file.attrs.get("format", ""))
    if found != f"nkm-gpu {kind}":
        remedy = f"It is a {found!r} file." if found else "Bring other layouts in with nkm-gpu import."
        raise InputError(f"this is not an nkm-gpu {kind} file. {remedy}")
    if (version := whole("format_version", attribute(file, "format_version"))) > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"its format version is {version}, newer than this release reads ({FORMAT_VERSIONS[kind]}). Upgrade "
            f"nkm-gpu."
        )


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


def numeric(group: Any, name: str) -> Any:
    """A dataset of real numbers whose data are all there. HDF5 itself would read missing data as zeros."""
    dataset = member(group, name)
    if dataset.shape is None or dataset.dtype.kind not in "fiub":
        raise InputError(f"{dataset.name} must hold real numbers, not {dataset.dtype}.")
    if dataset.is_virtual:
        for file, inner in {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}:
            places = [Path(dataset.file.filename).parent / file, Path(file)]
            found = dataset.file.filename if file == "." else next(filter(Path.is_file, places), None)
            if found is None:
                raise InputError(f"{dataset.name} is a dangling link to {file}. Restore that file.")
            with open_file(found) as other:
                member(other, inner)
        return dataset
    chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks or (), strict=False))
    unwritten = dataset.id.get_num_chunks() < chunks if dataset.chunks else dataset.id.get_storage_size() == 0
    if unwritten and math.prod(dataset.shape):
        raise InputError(
            f"{dataset.name} declares the shape {dataset.shape}, which would take "
            f"{math.prod(dataset.shape) * dataset.dtype.itemsize / 1e9:,.3f} GB of memory, but its data were never "
            "written in full. Make the file again."
        )
    return dataset


def load(dataset: Any, index: tuple[slice, ...] = ()) -> NDArray[Any]:
    sizes = [len(range(size)[part]) for size, part in zip(dataset.shape, index, strict=False)] + list(
        dataset.shape[len(index) :]
    )
    needed = 2 * math.prod(sizes) * dataset.dtype.itemsize
    require_memory(
        f"{dataset.name}, of shape {dataset.shape},", needed, "Take fewer rows; nkm-gpu reconstruct streams stacks."
    )
    return np.asarray(dataset[index])


class _GuardedFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole_data = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole_data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextlib.contextmanager
def writing(path: PathLike, kind: str, overwrite: bool = True) -> Iterator[Any]:
    import h5py

    with replacing(path, overwrite) as temporary, _GuardedFile(temporary, "w+") as guarded:
        try:
            with h5py.File(guarded, "w") as file:
                file.attrs.update(format=f"nkm-gpu {kind}", format_version=FORMAT_VERSIONS[kind])
                yield file
        finally:
            if guarded.failure:
                raise guarded.failure
