"""Beams and grids from ASTRA's geometries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from nkm_gpu.errors import InputError, frozen_array, number, whole
from nkm_gpu.geometry.beams import Beam, ConeBeam, FanBeam, ParallelBeam, VectorBeam
from nkm_gpu.geometry.grid import Grid


def from_astra(geometry: Mapping[str, Any]) -> Any:
    """The beam of an ASTRA projection geometry, or the Grid of a volume geometry. Lengths are read as cm.

    Examples
    --------
    >>> geometry = {"type": "parallel", "DetectorWidth": 0.1, "DetectorCount": 64, "ProjectionAngles": np.arange(3.0)}
    >>> nkm.from_astra(geometry).shape
    (3, 64)
    """
    if not isinstance(geometry, Mapping):
        raise InputError("from_astra takes the dictionary from astra.create_proj_geom or astra.create_vol_geom.")
    try:
        return _grid(geometry) if "GridRowCount" in geometry else _beam(geometry)
    except KeyError as error:
        raise InputError(f"The ASTRA geometry lacks the key {error}. Make it with ASTRA's create functions.") from None


def _grid(geometry: Mapping[str, Any]) -> Grid:
    keys = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}
    counts = {axis: whole(key, geometry[key]) for axis, key in keys.items() if axis != "Z" or key in geometry}
    window = geometry.get("option", geometry.get("options", {}))
    sizes, center = [], []
    for axis, count in counts.items():
        low, high = window.get(f"WindowMin{axis}", -count / 2), window.get(f"WindowMax{axis}", count / 2)
        sizes.append((high - low) / count)
        center.append((high + low) / 2)
    if not np.isclose(sizes[0], sizes[1], rtol=1e-6, atol=0):
        raise InputError(f"Pixels must be square, but these are {sizes[0]:g} by {sizes[1]:g}. Change the window.")
    return Grid(
        list(counts.values())[::-1], sizes[0], slice_thickness=sizes[2] if len(sizes) == 3 else None, center=center
    )


def _beam(geometry: Mapping[str, Any]) -> Beam:
    kind = geometry["type"]
    if kind in ("parallel_vec", "fanflat_vec"):
        return VectorBeam(geometry["Vectors"], geometry["DetectorCount"], None, kind == "fanflat_vec")
    if kind in ("parallel3d_vec", "cone_vec"):
        return VectorBeam(
            geometry["Vectors"], geometry["DetectorColCount"], geometry["DetectorRowCount"], kind == "cone_vec"
        )
    if kind not in ("parallel", "fanflat", "parallel3d", "cone"):
        raise InputError(
            f"ASTRA's {kind!r} is not supported. Use parallel, fanflat, parallel3d, cone or their _vec kinds."
        )
    angles = frozen_array("ProjectionAngles", geometry["ProjectionAngles"], 1)
    if kind == "parallel":
        return ParallelBeam(angles, geometry["DetectorCount"], geometry["DetectorWidth"])
    if kind == "parallel3d":
        frames = ParallelBeam(angles, 1, 1).frames()[:, :4]
        frames[:, 2] *= number("DetectorSpacingX", geometry["DetectorSpacingX"], above=0)
        frames[:, 3, 2] = number("DetectorSpacingY", geometry["DetectorSpacingY"], above=0)
        return VectorBeam(frames.reshape(-1, 12), geometry["DetectorColCount"], geometry["DetectorRowCount"], False)
    source = geometry["DistanceOriginSource"]
    distances = source, source + geometry["DistanceOriginDetector"]
    if kind == "fanflat":
        return FanBeam(angles, geometry["DetectorCount"], geometry["DetectorWidth"], *distances)
    return ConeBeam(
        angles,
        geometry["DetectorColCount"],
        geometry["DetectorSpacingX"],
        *distances,
        rows=geometry["DetectorRowCount"],
        row_pitch=geometry["DetectorSpacingY"],
    )
