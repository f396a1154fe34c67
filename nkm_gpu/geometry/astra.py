"""ASTRA's geometries in, and its sparse projection rows out."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nkm_gpu.errors import InputError, frozen_array, number, optional_module, whole
from nkm_gpu.geometry.beams import Beam, ConeBeam, FanBeam, ParallelBeam, VectorBeam
from nkm_gpu.geometry.grid import Grid

# ASTRA reserves room for the longest possible row for every ray, so matrices are built by blocks of this many entries.
BLOCK_ENTRIES = 8_000_000

# ASTRA keeps its objects in global tables.
_ASTRA = threading.Lock()


def from_astra(geometry: Mapping[str, Any]) -> Any:
    """The beam of an ASTRA projection geometry, or the Grid of a volume geometry. Lengths are read as cm."""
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


def require_astra_rows(beam: Beam, grid: Grid, kind: str) -> None:
    """Refuses what ASTRA has no CPU matrix for."""
    reason = None
    if beam.rows is not None:
        reason = "3D beams"
    elif isinstance(beam, FanBeam) and beam.curved:
        reason = "curved detectors"
    elif beam.divergent and kind == "linear":
        reason = "fan beams"
    elif (
        beam.divergent
        and kind == "strip"
        and not (isinstance(beam, FanBeam) and beam.offset == 0 and not any(grid.center))
    ):
        reason = "fan beams with offsets or vectors"
    if reason:
        raise InputError(f"ASTRA has no '{kind}' rows for {reason}. Use projector='exact'.")


def _projection_geometry(astra: Any, beam: Beam, grid: Grid, kind: str, views: slice) -> Any:
    """In units of pixels, about the grid's center."""
    scale = 1 / grid.pixel_size
    if isinstance(beam, FanBeam) and beam.offset == 0 and not any(grid.center):
        distances = beam.source_to_axis * scale, (beam.source_to_detector - beam.source_to_axis) * scale
        return astra.create_proj_geom("fanflat", beam.pitch * scale, beam.columns, beam.angles[views], *distances)
    if isinstance(beam, ParallelBeam) and beam.offset == 0 and not any(grid.center):
        return astra.create_proj_geom("parallel", beam.pitch * scale, beam.columns, beam.angles[views])
    origin, center, column = beam.frames()[views, :3, :2].swapaxes(0, 1)
    if isinstance(beam, FanBeam | ParallelBeam):
        center, column = center + beam.offset * column, beam.pitch * column
    origin = (origin - grid.center[:2]) * scale if beam.divergent else origin
    vectors = np.hstack([origin, (center - grid.center[:2]) * scale, column * scale])
    return astra.create_proj_geom("fanflat_vec" if beam.divergent else "parallel_vec", beam.columns, vectors)


def astra_rows(beam: Beam, grid: Grid, kind: str) -> Iterator[Any]:
    """Yields the rows as SciPy CSR blocks in cm, without zeros or repeats. `kind` is line, strip or linear."""
    require_astra_rows(beam, grid, kind)
    astra = optional_module("astra", f"projector='astra-{kind}'", "Its wheels are for x86-64; use projector='exact'.")
    volume = astra.create_vol_geom(*grid.shape[-2:])
    step = max(1, BLOCK_ENTRIES // (beam.columns * 2 * max(grid.shape[-2:])))
    for first in range(0, beam.views, step):
        with _ASTRA:
            rays = _projection_geometry(astra, beam, grid, kind, slice(first, first + step))
            projector = astra.create_projector(f"{kind}_fanflat" if beam.divergent else kind, rays, volume)
            try:
                matrix = astra.projector.matrix(projector)
                block = astra.matrix.get(matrix)
                astra.matrix.delete(matrix)
            finally:
                astra.projector.delete(projector)
        block = block.astype(np.float64)
        block.eliminate_zeros()
        block.check_format(full_check=True)
        block.sum_duplicates()
        if not np.isfinite(block.data).all():
            raise InputError(f"ASTRA's '{kind}' rows hold NaN for this geometry. Use projector='exact'.")
        block.data *= grid.pixel_size
        yield block
