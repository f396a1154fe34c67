"""Arrays and raw projections from other people's files, as they are stored."""

from __future__ import annotations

import contextlib
import glob
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu import units
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, real_array
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike, as_path

TIFF = (".tif", ".tiff")
SMALLER = "Split or bin the data first."
PROJECTION, FLAT, DARK, INVALID = range(4)
AXIS_NAMES = {"theta": "views", "y": "rows", "x": "columns"}


@dataclass
class Raw:
    """What a file holds. Each of `flats` is a stack of frames and its place among the views."""

    data: NDArray[Any]
    axes: list[str] | None = None
    flats: list[tuple[float, NDArray[Any]]] = field(default_factory=list)
    darks: NDArray[Any] | None = None
    angles: NDArray[Any] | None = None
    angle_unit: str | None = None
    pitch: float | None = None


def files_of(source: PathLike) -> tuple[list[Path], str]:
    """The files behind `FILE`, `FILE::NAME`, a folder or a pattern, in natural order; and the name, if any."""
    path, name = as_path(source), ""
    if not path.exists() and "::" in str(source):
        before, _, name = str(source).rpartition("::")
        path = as_path(before)
    if path.is_dir():
        found = [entry for entry in path.iterdir() if entry.suffix.lower() in TIFF and not entry.name.startswith(".")]
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        found = [Path(match) for match in glob.glob(str(path))]
    else:
        return [hdf5.existing_file(path)], name
    if not found:
        raise InputError(f"{source} holds no TIFF files. Check the path.")
    return sorted(
        found, key=lambda file: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(file))]
    ), name


@contextlib.contextmanager
def _decoding(path: PathLike) -> Iterator[None]:
    """The formats' libraries raise nearly anything on damaged files."""
    with hdf5.reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise ValueError(f"{type(error).__name__}: {error}") from None


def _tiff(paths: list[Path]) -> NDArray[Any]:
    import tifffile

    frames: list[NDArray[Any]] = []
    for path in paths:
        with _decoding(path), tifffile.TiffFile(path) as file:
            size = sum(math.prod(series.shape) * series.dtype.itemsize for series in file.series)
            require_memory("The TIFF stack", 2 * size * (len(paths) if not frames else 1), SMALLER)
            frames += [series.asarray() for series in file.series]
            if not file.series or frames[-1].shape != frames[0].shape:
                raise InputError(
                    "its frames are missing, or differ in size from the first. Keep one stack in a folder."
                )
    return frames[0] if len(frames) == 1 else np.concatenate(frames) if frames[0].ndim > 2 else np.stack(frames)


def _only(names: list[str], name: str, path: Path) -> str:
    if name in names or (not name and len(names) == 1):
        return name or names[0]
    raise InputError(f"name the array to take, as {path.name}::NAME. It holds: {', '.join(names[:20]) or 'none'}.")


def _mat(path: Path, name: str) -> NDArray[Any]:
    import scipy.io

    shapes = {entry[0]: entry[1] for entry in scipy.io.whosmat(path)}
    variable, *fields = name.split(".")
    variable = _only(list(shapes), variable, path)
    require_memory(f"{variable}, of shape {shapes[variable]},", 16 * math.prod(shapes[variable]), SMALLER)
    value = scipy.io.loadmat(path, variable_names=[variable])[variable]
    while value.dtype.names:
        value = value[_only(list(value.dtype.names), fields.pop(0) if fields else "", path)].flat[0]
    return value


def _dataset(file: Any, name: str, path: Path) -> NDArray[Any]:
    import h5py

    if not name:
        found: list[str] = []
        file.visititems(
            lambda key, node: found.append(key) if isinstance(node, h5py.Dataset) and key[0] != "#" else None
        )
        name = _only(found, "", path)
    matlab = path.suffix.lower() == ".mat"
    values = hdf5.load(hdf5.numeric(file, name.replace(".", "/") if matlab else name))
    # MATLAB stores its arrays with the axes reversed.
    return values.T if matlab else values


def read_array(source: PathLike) -> NDArray[Any]:
    """A TIFF stack, an .npy file, or an array in a .mat or HDF5 file. Nothing in a file is ever executed."""
    import h5py

    paths, name = files_of(source)
    path, suffix = paths[0], paths[0].suffix.lower()
    if suffix in TIFF:
        return real_array(str(source), _tiff(paths))
    if len(paths) > 1:
        raise InputError(f"{source} matches several files, and only TIFF frames can be stacked. Name one.")
    with _decoding(path):
        if suffix == ".npy":
            mapped = np.lib.format.open_memmap(path, mode="r")
            require_memory(f"The array of shape {mapped.shape}", 2 * mapped.nbytes, SMALLER)
            return real_array("The array", np.array(mapped))
        if h5py.is_hdf5(path):
            with hdf5.open_file(path) as file:
                return _dataset(file, name, path)
        if suffix == ".mat":
            return real_array("The array", _mat(path, name))
        raise InputError("this is not HDF5, TIFF, .npy or .mat. Convert it to one of them.")


def _has(group: Any, name: str) -> bool:
    return group.get(name, getlink=True) is not None


def _angles(raw: Raw, dataset: Any) -> None:
    raw.angles = hdf5.load(dataset).ravel()
    raw.angle_unit = hdf5.text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip() or None


def _data_exchange(group: Any, rows: slice) -> Raw:
    stored = hdf5.numeric(group, "data")
    names = [AXIS_NAMES.get(name, "") for name in hdf5.text(stored.attrs.get("axes", "")).split(":")]
    axes = names if sorted(names) == sorted(AXIS_NAMES.values()) and stored.ndim == 3 else None
    index = (slice(None),) * (axes.index("rows") if axes else 1) + (rows,)

    def frames(name: str) -> Any:
        dataset = hdf5.numeric(group, name)
        return hdf5.load(
            dataset, index if dataset.ndim == 3 else (rows,) if dataset.ndim == stored.ndim - 1 == 2 else ()
        )

    raw = Raw(frames("data"), axes, darks=frames("data_dark") if _has(group, "data_dark") else None)
    if _has(group, "data_white"):
        raw.flats.append((0, frames("data_white")))
    if _has(group, "theta"):
        _angles(raw, hdf5.numeric(group, "theta"))
    return raw


def _nxtomo(entry: Any, rows: slice) -> Raw:
    detector = hdf5.member(entry, "instrument/detector", "Group")
    stored, keys = hdf5.numeric(detector, "data"), hdf5.load(hdf5.numeric(detector, "image_key")).ravel()
    if stored.ndim != 3 or keys.size != stored.shape[0] or not np.isin(keys, range(-1, 4)).all():
        raise InputError(f"image_key must give 0, 1, 2 or 3 for each of the frames {stored.shape}.")
    if _has(detector, "image_key_control"):
        # Alignment frames, taken after the scan, are projections in image_key.
        keys = np.where(hdf5.load(hdf5.numeric(detector, "image_key_control")).ravel() == -1, INVALID, keys)
    if not (views := keys == PROJECTION).any():
        raise InputError("image_key marks no frame as a projection.")
    frames = hdf5.load(stored, (slice(None), rows))
    raw = Raw(frames[views], list(AXIS_NAMES.values()), darks=frames[keys == DARK] if (keys == DARK).any() else None)
    places = np.cumsum(views)
    raw.flats = [(place - 0.5, frames[(keys == FLAT) & (places == place)]) for place in np.unique(places[keys == FLAT])]
    if _has(entry, "sample") and _has(hdf5.member(entry, "sample", "Group"), "rotation_angle"):
        _angles(raw, hdf5.numeric(entry, "sample/rotation_angle"))
        if raw.angles is not None and raw.angles.size == keys.size:
            raw.angles = raw.angles[views]
    if _has(detector, "x_pixel_size") and "units" in (size := hdf5.numeric(detector, "x_pixel_size")).attrs:
        raw.pitch = float(hdf5.load(size).flat[0]) * units.factor("length", hdf5.text(size.attrs["units"]))
    return raw


def read_raw(source: PathLike, rows: slice) -> tuple[Raw, bool]:
    """The projections of a source, and whether `rows` was applied while reading."""
    import h5py

    paths, name = files_of(source)
    with _decoding(paths[0]):
        if len(paths) == 1 and paths[0].suffix.lower() != ".mat" and h5py.is_hdf5(paths[0]):
            with hdf5.open_file(paths[0]) as file:
                nodes = {name: file.get(name)} if name else {key: file.get(key) for key in file}
                groups = {key: node for key, node in nodes.items() if isinstance(node, h5py.Group)}
                exchanges = [key for key, group in groups.items() if key.strip("/").startswith("exchange")]
                entries = [key for key, group in groups.items() if _has(group, "instrument") and key != "measurement"]
                if exchanges or entries:
                    chosen = _only(exchanges or entries, name, paths[0])
                    return (_data_exchange if exchanges else _nxtomo)(groups[chosen], rows), True
                for key in [key for key, node in nodes.items() if node is None]:
                    hdf5.member(file, key)
    return Raw(read_array(source)), False


def involved_files(source: PathLike) -> list[Path]:
    """Every file that reading `source` may touch, so that none is overwritten. Nothing, if it names no file."""
    import h5py

    try:
        paths = files_of(source)[0]
        with _decoding(paths[0]):
            if len(paths) > 1 or not h5py.is_hdf5(paths[0]):
                return paths
            linked: list[str] = []
            with hdf5.open_file(paths[0]) as file:

                def note(name: str, link: Any) -> None:
                    if isinstance(link, h5py.ExternalLink):
                        linked.append(link.filename)
                    elif getattr(file.get(name), "is_virtual", False):
                        linked.extend(part.file_name for part in file[name].virtual_sources())

                file.visititems_links(note)
            return [*paths, *(paths[0].parent / name for name in linked)]
    except InputError:
        return []
