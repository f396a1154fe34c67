"""Which reader a source of projections goes to."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from nkm_gpu.importers.arrays import open_array, the_one
from nkm_gpu.importers.files import TIFF, decoding, files_of
from nkm_gpu.importers.projections.data_exchange import read_data_exchange
from nkm_gpu.importers.projections.folders import read_folder
from nkm_gpu.importers.projections.nxtomo import read_nxtomo, tomography_entries
from nkm_gpu.importers.projections.recording import Recording
from nkm_gpu.importers.scanners.bruker import read_bruker
from nkm_gpu.importers.scanners.nikon import read_nikon
from nkm_gpu.importers.scanners.rtk import read_rtk
from nkm_gpu.importers.scanners.zeiss import read_zeiss
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike

SCANNERS: dict[str, Callable[[Path, contextlib.ExitStack], Recording]] = {
    ".xtekct": read_nikon,
    ".log": read_bruker,
    ".txrm": read_zeiss,
}


def _from_hdf5(path: Path, name: str, held: contextlib.ExitStack) -> Recording | None:
    import h5py

    file = held.enter_context(hdf5.open_file(path))
    nodes = {name: file.get(name)} if name else {key: file.get(key) for key in file}
    groups = {key: node for key, node in nodes.items() if isinstance(node, h5py.Group)}
    if exchanges := {key: () for key in groups if key.strip("/").startswith("exchange")}:
        return read_data_exchange(groups[the_one(exchanges, name, path)])
    if entries := tomography_entries(groups):
        return read_nxtomo(entries[the_one(dict.fromkeys(entries, ()), name if name in entries else "", path)])
    for key in [key for key, node in nodes.items() if node is None]:
        hdf5.member(file, key)
    return None


def _named_files(given: object) -> list[Path] | None:
    return None if given is None else files_of(given)[0] if isinstance(given, str | os.PathLike) else []


def open_recording(
    source: PathLike,
    held: contextlib.ExitStack,
    *,
    flats: object = None,
    darks: object = None,
    rtk_geometry: PathLike | None = None,
) -> Recording:
    """`held` keeps its files open. Files named as `flats` or `darks` are never taken for projections."""
    import h5py

    paths, name = files_of(source)
    path, suffix = paths[0], paths[0].suffix.lower()
    if len(paths) > 1 and suffix in TIFF and not name and rtk_geometry is None:
        return read_folder(paths, _named_files(flats), _named_files(darks))
    with decoding(path):
        if rtk_geometry is not None:
            return read_rtk(path, rtk_geometry)
        if len(paths) == 1 and suffix in SCANNERS:
            return SCANNERS[suffix](path, held)
        if len(paths) == 1 and suffix != ".mat" and h5py.is_hdf5(path) and (recording := _from_hdf5(path, name, held)):
            return recording
        return Recording(data=open_array(source, held))
