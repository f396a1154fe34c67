"""What a job will need, worked out before anything is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.data.scan import SAMPLED_ROWS, view_sample
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.images import layout_of

# Kernels index the rays of a slice, and its pixels, with 32 bits.
MOST_INDICES = 2**31 - 2**16
# Entries in a row for each pixel of the grid's width, averaged over the rays of a field of view as wide as the grid.
ENTRIES = {"exact": 1.3, "astra-line": 1.3, "astra-linear": 1.8, "astra-strip": 2.5}
# For small arrays, and what the formulas miss.
MARGIN = 1.05


class MemoryNeed(NamedTuple):
    shared: float
    per_slice: float

    def of(self, slices: int) -> float:
        return self.shared + slices * self.per_slice


class Method(NamedTuple):
    """`limited` is for bounds, and `transposed` for the exact residual rules."""

    two_step: bool = False
    by_fbp: bool = False
    has_prior: bool = True
    limited: bool = False
    transposed: bool = False


DEFAULT_METHOD = Method()


@dataclass(frozen=True)
class _Counts:
    """For one slice. Two steps solve one equation for each of the rays that all channels share."""

    beams: Sequence[Beam]
    grid: Grid
    materials: int
    size: int
    method: Method

    @property
    def rays(self) -> int:
        return sum(math.prod(beam.shape) for beam in self.beams)

    @property
    def paths(self) -> int:
        """Basis line integrals on one channel's rays."""
        return self.materials * max(math.prod(beam.shape) for beam in self.beams)

    @property
    def equations(self) -> int:
        return self.rays // len(self.beams) if self.method.two_step else self.rays

    @property
    def is_volume(self) -> bool:
        return len(self.grid.shape) == 3

    @property
    def images(self) -> int:
        return self.materials * math.prod(self.grid.shape)

    @property
    def copies_under_prior(self) -> int:
        """The image, its center, the pull, a flux along each axis, and in a plane two earlier images."""
        return (6 if self.is_volume else 7) + self.method.limited

    def row_bytes(self, projector: str) -> float:
        entries = self.equations * max(self.grid.shape) * ENTRIES[projector] * (4 + self.size)
        lines = self.equations * ((3 * len(self.grid.shape) - 2) * self.size + 12)
        return (lines if projector == "exact" else entries) + self.method.transposed * entries


def host_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, projector: str, method: Method
) -> MemoryNeed:
    """Peak bytes on the host beside the scan, when a GPU does the work: the result, samples, and any planning."""
    counts = _Counts(beams, grid, materials, np.dtype(real).itemsize, method)
    sampled = 4 * sum(len(range(beam.views)[view_sample(beam.views)]) * math.prod(beam.shape[1:]) for beam in beams)
    inspected = 16 * materials * math.prod(grid.shape[-2:]) * (SAMPLED_ROWS if counts.is_volume else 0.7)
    per_slice = max(counts.size * counts.images + inspected + 2 * sampled, 5 * sampled)
    if projector == "footprint":
        return MemoryNeed(0, per_slice)
    copies = 1 + (projector != "exact") + 2 * method.transposed
    return MemoryNeed(
        copies * counts.row_bytes(projector) + counts.equations * (21 if method.has_prior else 12), per_slice
    )


def footprint_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, method: Method = DEFAULT_METHOD
) -> MemoryNeed:
    """Peak bytes of arrays with footprints, beside the scan itself: those of the largest stage."""
    if max(grid.shape) > MOST_INDICES or max(math.prod(beam.shape[1:]) for beam in beams) * materials**2 > MOST_INDICES:
        raise InputError("A single view, or a side of the grid, is too large. Bin the data or use a coarser grid.")
    counts = _Counts(beams, grid, materials, np.dtype(real).itemsize, method)
    rays, paths, images = counts.rays, counts.paths, counts.images
    # The paths, their filtered lines, and those packed for the kernel with rows to spare.
    filtering = (3.45 if counts.is_volume else 2 if method.by_fbp else 4) * paths + images
    # Data, their variance or covariance, and duals.
    equations = (2 + materials) * (paths if method.two_step else rays)
    if method.by_fbp:
        stages = [2 * rays + 1.15 * paths, filtering, paths + 2 * images]
    elif method.has_prior:
        covariances = method.two_step * (rays + (1 + 2 * materials) * paths)
        stages = [2 * rays + filtering, covariances + images, equations + counts.copies_under_prior * images]
    else:
        stages = [equations + method.two_step * paths + images, equations + 2 * images]
    return MemoryNeed(0, MARGIN * counts.size * max(stages))


def memory_need(
    beams: Sequence[Beam], grid: Grid, materials: int, real: DTypeLike, projector: str, method: Method = DEFAULT_METHOD
) -> MemoryNeed:
    """Peak bytes of arrays with any projector, beside the scan itself."""
    if projector in ("auto", "footprint"):
        return footprint_need(beams, grid, materials, real, method)
    counts, pixels = _Counts(beams, grid, materials, np.dtype(real).itemsize, method), layout_of(grid).pixels
    rays, paths = counts.rays, counts.paths
    if method.two_step:
        equations = rays + counts.equations + ((3 + materials) if method.has_prior else 1.7) * paths
    else:
        equations = rays * ((4 + materials) if method.has_prior else 3)
    copies = 7.5 + method.limited if method.has_prior else 3.5
    shared = counts.row_bytes(projector) + counts.equations * (4 if method.two_step else 8)
    need = MemoryNeed(MARGIN * shared, MARGIN * counts.size * (equations + copies * pixels * materials))
    if max(rays, pixels) > MOST_INDICES:
        raise InputError(
            f"{rays:,} rays on {pixels:,} pixels would need about {need.of(1) / 1e9:,.0f} GB of memory, and the limit "
            f"for either is {MOST_INDICES:,}. Bin the data or use a coarser grid."
        )
    return need
