"""The grid that is solved on. Rays measure all that they cross, so it must hold the whole object wherever they do.

The grid that was asked for is cut out of it afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.data.scan_parts import Window
from nkm_gpu.errors import InputError
from nkm_gpu.evidence.outline import Outline
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import ray_heights, row_spacing, source_is_inside
from nkm_gpu.geometry.grid import Grid

# Slices beyond those asked for whose rows are still used, so that the prior and the cone's overlap can settle.
OVERLAP = 6
# Pixels, or coarse pixels, round the object or round a zoomed grid.
MARGIN = 2
# Larger surroundings get coarser voxels, however fine the rays are.
MOST_SURROUNDINGS = 3e7


@dataclass(frozen=True)
class Region:
    """A box of whole pixels of a grid, which may reach past it: `first` and `end` are indices along x, y and z."""

    base: Grid
    first: NDArray[np.int64]
    end: NDArray[np.int64]

    @classmethod
    def of(cls, grid: Grid) -> Region:
        return cls(grid, np.zeros(3, np.int64), np.array(grid.extent, np.int64))

    def grid(self, factors: NDArray[np.int64] | int = 1) -> Grid:
        """With pixels that are `factors` times larger along each axis."""
        base, factors = self.base, np.broadcast_to(factors, 3)
        center = base.center + ((self.first + self.end) - np.array(base.extent)) / 2 * base.steps
        shape = ((self.end - self.first) // factors)[::-1][-len(base.shape) :].tolist()
        return Grid(
            shape, base.pixel_size * factors[0], slice_thickness=base.slice_thickness * factors[2], center=center
        )

    def within(self, outer: Region, factors: NDArray[np.int64] | int = 1) -> tuple[Any, ...]:
        """The index of this box in the images of a larger one."""
        bounds = zip((self.first - outer.first) // factors, (self.end - outer.first) // factors, strict=True)
        return (..., *[slice(*pair) for pair in bounds][: len(self.base.shape)][::-1])

    def aligned(self, factors: NDArray[np.int64], margin: int) -> Region:
        """Grown to whole coarse pixels, and then by `margin` of them."""
        margins = margin * factors * (np.arange(3) < len(self.base.shape))
        return Region(self.base, self.first // factors * factors - margins, -(-self.end // factors) * factors + margins)


def part_windows(beams: Sequence[Beam], grid: Grid) -> list[Window]:
    """For each 3D beam, the views and rows whose rays come near the grid's slices."""
    (x, y, z), windows = grid.coordinates(), []
    corner = math.hypot(np.abs(x).max(), np.abs(y).max())
    for beam in beams:
        reach = (OVERLAP + 0.5) * max(grid.slice_thickness, row_spacing(beam))
        low, high = ray_heights(beam, min(corner, beam.field_radius))
        near = (high > z[0] - reach) & (low < z[-1] + reach)
        if not near.any():
            raise InputError("No ray meets the grid. Check the offsets, and that all lengths are in cm.")
        views, rows = np.flatnonzero(near.any(axis=1)), np.flatnonzero(near.any(axis=0))
        windows.append(Window(slice(int(views[0]), int(views[-1]) + 1), slice(int(rows[0]), int(rows[-1]) + 1)))
    return windows


def _object_heights(outline: Outline, radius: float) -> tuple[float, float] | None:
    """How low and how high the measured rays may meet the object."""
    ends = []
    for shadows in outline.shadows:
        beam, dark = shadows.beam, np.flatnonzero(shadows.rows)
        if not dark.size:
            continue
        # An end that is in view looks furthest out when it is nearest to the source, so the axis bounds it.
        low = ray_heights(beam, radius * (dark[0] == 0))[0][:, dark[0]].min()
        high = ray_heights(beam, radius * (dark[-1] + 1 == beam.rows))[1][:, dark[-1]].max()
        ends += [low - row_spacing(beam) / 2, high + row_spacing(beam) / 2]
    return (min(ends), max(ends)) if ends else None


@dataclass(frozen=True)
class Domain:
    """`solved` holds `asked`. If the pixels are much finer than the rays, the rest of the object is solved for first on
    `surroundings`, with pixels that are `factors` times larger.
    """

    asked: Region
    solved: Region
    surroundings: Region | None = None
    factors: NDArray[np.int64] | int = 1

    @classmethod
    def only(cls, grid: Grid) -> Domain:
        return cls(Region.of(grid), Region.of(grid))

    @classmethod
    def around(cls, grid: Grid, outline: Outline) -> Domain:
        if outline.is_empty:
            return cls.only(grid)
        asked, beams = Region.of(grid), [shadows.beam for shadows in outline.shadows]
        spacing = min(beam.ray_spacing for beam in beams)
        heights = _object_heights(outline, outline.radius) if beams[0].rows else None
        x, y = outline.corners.real, outline.corners.imag
        box = np.array([(x.min(), x.max()), (y.max(), y.min()), heights or (grid.center[2],) * 2])
        low, high = (box.T - grid.center) / grid.steps + np.array(grid.extent) / 2
        # The outline runs along the first clear rays, which lie up to one spacing outside the object.
        slack = np.array([1.2 * spacing / grid.pixel_size] * 2 + [0.51])
        first = np.where(low < -slack, np.floor(low) - [MARGIN, MARGIN, 0], 0).astype(np.int64)
        end = np.where(high > asked.end + slack, np.ceil(high) + [MARGIN, MARGIN, 0], asked.end).astype(np.int64)
        whole = Region(grid, first, end)
        least = math.ceil((np.prod(end - first, dtype=float) / MOST_SURROUNDINGS) ** (1 / 3))
        across = max(least, int(spacing / grid.pixel_size + 0.25))
        if across < 2 or np.prod((end - first)[:2]) < 3 * np.prod(grid.extent[:2]):
            return cls(asked, whole)
        along = max(least, int(min(map(row_spacing, beams)) / grid.slice_thickness)) if beams[0].rows else 1
        factors = np.array([across, across, along])
        return cls(asked, asked.aligned(factors, MARGIN), whole.aligned(factors, MARGIN), factors)

    def within_reach_of(self, beams: Sequence[Beam]) -> Domain:
        """A grid cannot be widened over the source."""
        return Domain(self.asked, self.asked) if any(source_is_inside(b, self.widest) for b in beams) else self

    def for_traced_lines(self) -> Domain:
        """They take one grid, and no coarse one round it."""
        return Domain(self.asked, self.asked) if self.surroundings else self

    @property
    def widest(self) -> Grid:
        return self.surroundings.grid(self.factors) if self.surroundings else self.solved.grid()

    def cut_out(self, images: Array) -> Array:
        part = images[self.asked.within(self.solved)]
        return images if part.shape == images.shape else part.copy()

    def widened(self, images: NDArray[np.generic]) -> NDArray[np.generic]:
        """From the grid asked for to the one solved on, by repeating its borders."""
        widths = np.stack([self.asked.first - self.solved.first, self.solved.end - self.asked.end], axis=1)
        axes = len(self.asked.base.shape)
        return np.pad(images, [(0, 0)] * (images.ndim - axes) + widths[:axes][::-1].tolist(), "edge")


def slab(grid: Grid, slices: slice) -> Grid:
    """Some slices of a volume's grid, in their place."""
    width, height, _ = grid.extent
    return Region(grid, np.array([0, 0, slices.start]), np.array([width, height, slices.stop])).grid()
