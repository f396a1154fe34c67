"""The grid that is solved on. Rays measure all that they cross, so it must hold the whole object wherever they do.

The grid that was asked for is cut out of it afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import row_spacing, source_is_inside
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.values import Floats

# Pixels, or coarse pixels, round the object or round a zoomed grid.
MARGIN = 2
HALF_SLICE = 0.51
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

    def shared_with(self, other: Region) -> Region:
        return Region(self.base, np.maximum(self.first, other.first), np.minimum(self.end, other.end))

    def with_slices(self, first: int, end: int) -> Region:
        return Region(self.base, np.append(self.first[:2], first), np.append(self.end[:2], end))

    def taken_from(self, images: Array) -> Array:
        """From images on the base grid, whose borders are repeated."""
        if not self.first.any() and tuple(self.end) == self.base.extent:
            return images
        indices = [
            np.arange(*ends).clip(0, size - 1)
            for *ends, size in zip(self.first, self.end, self.base.extent, strict=True)
        ]
        index: Any = (..., *np.ix_(*indices[: len(self.base.shape)][::-1]))
        return to_host(images)[index]

    def inlaid(self, images: Array, others: Array) -> Array:
        """Sets `images` to `others` where this box lies on the base grid."""
        if ((on_base := self.shared_with(Region.of(self.base))).first < on_base.end).all():
            images[on_base.within(self)] = others[on_base.within(self)]
        return images

    def grown_to(self, box: Floats, slack: Floats) -> Region:
        """To hold (x, y and z, 2) in cm, where that reaches over `slack` pixels beyond it."""
        low, high = (box.T - self.base.center) / self.base.steps + np.array(self.base.extent) / 2
        first = np.where(low < self.first - slack, np.floor(low) - [MARGIN, MARGIN, 0], self.first)
        end = np.where(high > self.end + slack, np.ceil(high) + [MARGIN, MARGIN, 0], self.end)
        return Region(self.base, first.astype(np.int64), end.astype(np.int64))


class Matter(NamedTuple):
    """Where there may be more than air. `marked` are blocks of pixels, as (slices, y, x), and `blocks` say which of
    them each slice, y and x of the `region` lies in.
    """

    region: Region
    marked: NDArray[np.bool_]
    blocks: Sequence[NDArray[np.intp]]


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
    def only(cls, grid: Grid, slices: range | None = None) -> Domain:
        asked = Region.of(grid) if slices is None else Region.of(grid).with_slices(slices.start, slices.stop)
        return cls(asked, asked)

    def around(self, outline: Outline, heights: tuple[float, float] | None) -> Domain:
        """Widened to the outline, and to the heights at which the rays may meet the object."""
        if outline.is_empty:
            return self
        asked, grid, beams = self.asked, self.asked.base, [shadows.beam for shadows in outline.shadows]
        spacing, x, y = min(beam.ray_spacing for beam in beams), outline.corners.real, outline.corners.imag
        box = np.array([(x.min(), x.max()), (y.max(), y.min()), heights or (asked.grid().center[2],) * 2])
        # The outline runs along the first clear rays, which lie up to one spacing outside the object.
        whole = asked.grown_to(box, np.array([1.2 * spacing / grid.pixel_size] * 2 + [HALF_SLICE]))
        first, end = whole.first, whole.end
        least = math.ceil((np.prod(end - first, dtype=float) / MOST_SURROUNDINGS) ** (1 / 3))
        across = max(least, int(spacing / grid.pixel_size + 0.25))
        if across < 2 or np.prod((end - first)[:2]) < 3 * np.prod(grid.extent[:2]):
            return Domain(asked, whole)
        along = max(least, int(min(map(row_spacing, beams)) / grid.slice_thickness)) if beams[0].rows else 1
        factors = np.array([across, across, along])
        return Domain(asked, asked.aligned(factors, MARGIN), whole.aligned(factors, MARGIN), factors)

    def slab(self, slices: range, heights: tuple[float, float] | None, overlap: int) -> Domain:
        """Some slices of a volume, with as much of the rest as their rays may meet."""
        asked, widest = self.asked.with_slices(slices.start, slices.stop), self.surroundings or self.solved

        def cut(region: Region, first: int, end: int) -> Region:
            step = np.broadcast_to(self.factors, 3)[2]
            first, end = min(first, slices.start - overlap), max(end, slices.stop + overlap)
            return region.with_slices(
                max(first // step * step, region.first[2]), min(-(-end // step) * step, region.end[2])
            )

        middle = asked.grid().center
        box = np.array([middle[:1] * 2, middle[1:2] * 2, heights or middle[2:] * 2])
        reached = asked.grown_to(box, np.full(3, HALF_SLICE))
        around = cut(widest, reached.first[2], reached.end[2])
        if self.surroundings is None:
            return Domain(asked, around)
        return Domain(asked, cut(self.solved, slices.start, slices.stop), around, self.factors)

    def holds_source_of(self, beams: Sequence[Beam]) -> bool:
        return any(source_is_inside(beam, self.widest) for beam in beams)

    @property
    def widest(self) -> Grid:
        return self.surroundings.grid(self.factors) if self.surroundings else self.solved.grid()

    def cut_out(self, images: Array) -> Array:
        part = images[self.asked.within(self.solved)]
        return images if part.shape == images.shape else part.copy()
