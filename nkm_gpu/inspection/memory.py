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


def memory_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, projector: str, transposed: bool = False
) -> MemoryNeed:
    """Peak bytes of a reconstruction, on the generous side. `transposed` is for the exact residual rules."""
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
