"""ASTRA's sparse projection rows."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from nkm_gpu.errors import InputError, optional_module
from nkm_gpu.geometry.beams import Beam, FanBeam, ParallelBeam
from nkm_gpu.geometry.grid import Grid

# ASTRA reserves room for the longest possible row for every ray, so matrices are built by blocks of this many entries.
BLOCK_ENTRIES = 8_000_000
# ASTRA keeps its objects in global tables.
_ASTRA = threading.Lock()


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
        and not (isinstance(beam, FanBeam) and beam.offset == 0 and beam.is_plain_circle and not any(grid.center))
    ):
        reason = "fan beams with offsets or vectors"
    if reason:
        raise InputError(f"ASTRA has no '{kind}' rows for {reason}. Use projector='exact'.")


def _projection_geometry(astra: Any, beam: Beam, grid: Grid, kind: str, views: slice) -> Any:
    """In units of pixels, about the grid's center."""
    scale = 1 / grid.pixel_size
    if isinstance(beam, FanBeam) and beam.offset == 0 and beam.is_plain_circle and not any(grid.center):
        distances = beam.source_to_axis * scale, (beam.source_to_detector - beam.source_to_axis) * scale
        return astra.create_proj_geom("fanflat", beam.pitch * scale, beam.columns, beam.angles[views], *distances)
    if isinstance(beam, ParallelBeam) and beam.offset == 0 and beam.is_plain_circle and not any(grid.center):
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
