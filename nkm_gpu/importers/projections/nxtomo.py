"""NeXus tomography files. Groups are found by their NX_class, since facilities name them as they like."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from nkm_gpu import units
from nkm_gpu.errors import InputError
from nkm_gpu.importers.projections.data_exchange import unit_of
from nkm_gpu.importers.projections.recording import ORDER, Frames, Recording
from nkm_gpu.storage import hdf5

log = logging.getLogger(__name__)

ALIGNMENT, PROJECTION, FLAT, DARK, INVALID = range(-1, 4)
ROTATION_NAME = re.compile(r"rotation|theta|omega|angle", re.IGNORECASE)


def _children(group: Any, nx_class: str, usual_name: str = "") -> list[Any]:
    import h5py

    nodes = {name: group.get(name) for name in group}
    return [
        node
        for name, node in nodes.items()
        if isinstance(node, h5py.Group)
        and (name == usual_name or hdf5.text(node.attrs.get("NX_class", "")) == nx_class)
    ]


def _detectors(entry: Any) -> list[Any]:
    """Those with an image key; of several, those whose frames are there."""
    found = [
        detector
        for instrument in _children(entry, "NXinstrument", "instrument")
        for detector in _children(instrument, "NXdetector", "detector")
    ]
    keyed = [detector for detector in found if hdf5.has(detector, "image_key")]
    return [detector for detector in keyed if getattr(detector.get("data"), "ndim", 0) == 3] or keyed


def tomography_entries(groups: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the groups that hold a tomography scan, or their subentries that do."""
    import h5py

    entries: dict[str, Any] = {}
    for name, group in groups.items():
        children = {f"{name}/{key}": group.get(key) for key in group}
        inner = {key: node for key, node in children.items() if isinstance(node, h5py.Group) and _detectors(node)}
        entries |= inner or ({name: group} if _detectors(group) else {})
    return entries


def _rotation(entry: Any, detector: Any, frames: int) -> Any:
    """The sample's rotation_angle, or else the one rotation axis that is plotted with the detector's frames."""
    for sample in _children(entry, "NXsample", "sample"):
        if hdf5.has(sample, "rotation_angle"):
            return hdf5.numeric(sample, "rotation_angle")
    for plot in _children(entry, "NXdata"):
        names = [
            name for name in plot if ROTATION_NAME.search(name) and getattr(plot.get(name), "shape", None) == (frames,)
        ]
        # A readback is better than the set point beside it.
        names = [name for name in names if not name.endswith("_set")] or names
        if len(names) == 1 and plot.get("data") == detector.get("data"):
            log.info("Taking the angles from %s/%s.", plot.name, names[0])
            return hdf5.numeric(plot, names[0])
    return None


def _length(group: Any, name: str) -> float | None:
    """None if it is absent, or is not a number with a unit: some files hold placeholders."""
    dataset = group.get(name)
    if dataset is None or dataset.dtype.kind not in "fiu" or not dataset.size or not (unit := unit_of(dataset)):
        return None
    length = float(hdf5.load(dataset).flat[0]) * units.factor("length", unit)
    return length if length > 0 else None


def _flips(detector: Any) -> tuple[bool, bool]:
    rows, columns = (
        bool(np.any(detector[name][()])) if name in detector else False for name in ("y_flipped", "x_flipped")
    )
    turns = [
        node
        for group in _children(detector, "NXtransformations", "transformations")
        for node in group.values()
        if hdf5.text(node.attrs.get("transformation_type", "")) == "rotation"
    ]
    if not turns:
        return rows, columns
    rows = columns = False
    for turn in turns:
        angle = float(np.ravel(turn[()])[0]) * units.factor("angle", unit_of(turn) or "deg")
        axis = np.abs(np.asarray(turn.attrs.get("vector", [0, 0, 0]), float))
        if math.isclose(abs(angle), math.pi, abs_tol=1e-4) and np.count_nonzero(axis) == 1:
            # Half a turn about x flips the rows, about y the columns, and about the beam both.
            rows, columns = rows ^ (axis[1] == 0), columns ^ (axis[0] == 0)
        elif angle:
            log.warning(
                "The detector's rotation %s is not a flip, and is not applied. Run align to find a roll.", turn.name
            )
    return bool(rows), bool(columns)


def read_nxtomo(entry: Any) -> Recording:
    detectors = _detectors(entry)
    if len(detectors) > 1:
        raise InputError(
            f"it has several detectors ({', '.join(node.name for node in detectors)}). Name one's data as "
            f"FILE::DATASET, with its flats and angles."
        )
    detector = detectors[0]
    data, keys = hdf5.numeric(detector, "data"), hdf5.load(hdf5.numeric(detector, "image_key")).ravel()
    if data.ndim != 3 or keys.size != data.shape[0] or not np.isin(keys, range(ALIGNMENT, INVALID + 1)).all():
        raise InputError(f"image_key must give 0, 1, 2 or 3 for each of the frames {data.shape}.")
    if hdf5.has(detector, "image_key_control"):
        # Alignment frames, taken after the scan, are projections in image_key.
        keys = np.where(hdf5.load(hdf5.numeric(detector, "image_key_control")).ravel() == ALIGNMENT, INVALID, keys)
    if not (views := keys == PROJECTION).any():
        raise InputError("image_key marks no frame as a projection.")

    places = np.cumsum(views)
    recording = Recording(
        data=data,
        axes=ORDER,
        view_numbers=np.flatnonzero(views),
        flats=[
            (place - 0.5, Frames(data, ORDER, np.flatnonzero((keys == FLAT) & (places == place))))
            for place in np.unique(places[keys == FLAT])
        ],
        darks=Frames(data, ORDER, np.flatnonzero(keys == DARK)) if (keys == DARK).any() else None,
        pixel=(_length(detector, "y_pixel_size"), _length(detector, "x_pixel_size")),
        flips=_flips(detector),
    )
    for sample in _children(entry, "NXsample", "sample"):
        recording.sample_pixel = _length(sample, "y_pixel_size"), _length(sample, "x_pixel_size")
    if (rotation := _rotation(entry, detector, keys.size)) is not None:
        angles = hdf5.load(rotation).ravel()
        recording.angles = angles[views] if angles.size == keys.size else angles
        recording.angle_unit = unit_of(rotation)
    return recording
