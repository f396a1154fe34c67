"""What a job will need, worked out before anything is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.images import layout_of

# Kernels index the rays of a slice, and its pixels, with 32 bits.
MOST_INDICES = 2**31 - 2**16
# Entries in a row for each pixel of the grid's width, averaged over the rays of a field of view as wide as the grid.
ENTRIES = {"exact": 1.3, "astra-line": 1.3, "astra-linear": 1.8, "astra-strip": 2.5}


class MemoryNeed(NamedTuple):
    shared: float
    per_slice: float


def footprint_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, *, by_fbp: bool = False, limited: bool = False
) -> MemoryNeed:
    """Peak bytes with footprints, beside the scan itself. `limited` is for bounds and a support."""
    rays, pixels = sum(math.prod(beam.shape) for beam in beams), math.prod(grid.shape)
    if max(grid.shape) > MOST_INDICES or max(math.prod(beam.shape[1:]) for beam in beams) * materials**2 > MOST_INDICES:
        raise InputError("A single view, or a side of the grid, is too large. Bin the data or use a coarser grid.")
    # Data, variance and duals; the image, its center, the pull and a flux along each axis, and in 2D a copy.
    solving = rays * (2 + materials) + pixels * materials * (6 + 2 * limited)
    filtering = 3.3 * rays * materials / len(beams) + 2 * pixels * materials
    return MemoryNeed(0, np.dtype(real).itemsize * 1.05 * (filtering if by_fbp else max(solving, 2 * rays + filtering)))


def memory_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, projector: str, transposed: bool = False
) -> MemoryNeed:
    """Peak bytes of a reconstruction, on the generous side. `transposed` is for the exact residual rules."""
    if projector in ("auto", "footprint"):
        return footprint_need(beams, grid, materials, real)
    size, dimensions = np.dtype(real).itemsize, len(grid.shape)
    rays, pixels = sum(math.prod(beam.shape) for beam in beams), layout_of(grid).pixels
    entries = rays * max(grid.shape) * ENTRIES[projector]
    shared: float = rays * (40 + size * (3 * dimensions - 1))
    shared += entries * (4 + size) * (2 * (projector != "exact") + 3 * transposed)
    per_slice = size * (rays * (6 + 3 * materials + materials**2 / 2) + pixels * materials * (10 + dimensions))
    if max(rays, pixels) > MOST_INDICES:
        raise InputError(
            f"{rays:,} rays on {pixels:,} pixels would need about {(shared + per_slice) / 1e9:,.0f} "
            "GB of memory, and the "
            f"limit for either is {MOST_INDICES:,}. Bin the data or use a coarser grid."
        )
    return MemoryNeed(shared, per_slice)
