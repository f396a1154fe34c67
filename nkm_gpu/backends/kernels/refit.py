"""Filters on images, for refitting contrast agents. Items are lines, and borders are repeated."""

from __future__ import annotations

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import reads, writes
from nkm_gpu.backends.kernels.common import ImageKernel

IMAGE, MATRICES = "lattice.size", ("materials", "materials", "lattice.slices")


class Mix(ImageKernel):
    """target = kept target + matrix source, in each pixel. The two may be one array."""

    kept: float
    matrix: Array = reads(*MATRICES)
    source: Array = reads(IMAGE)
    target: Array = writes(IMAGE)


class Convolve(ImageKernel):
    """target = kept target + source * taps, along the lattice's outer, middle or inner `axis`: 0, 1 or 2."""

    axis: int
    reach: int
    kept: float
    taps: Array = reads("width")
    source: Array = reads(IMAGE)
    target: Array = writes(IMAGE)

    @property
    def width(self) -> int:
        return 2 * self.reach + 1

    @property
    def cost(self) -> float:
        return super().cost * self.width / 10


class NewtonStep(ImageKernel):
    """Solves each pixel's `curvature`, an image for each of its columns, for the ramp-filtered gradient in `fields`.

    The answer replaces that, but for its first entry, which becomes the guide: `guide_row` . image, and no less than
    `least_guide`. A pixel's curvature is taken to be at least `ridge` in every direction. The step fades where the
    guide's range over the neighbours at `offsets` is over `sharp_edge` times its noise.
    """

    ridge: float
    least_guide: float
    sharp_edge: float
    neighbours: int
    offsets: Array = reads("neighbours", 3, element="int")
    guide_row: Array = reads("materials", "lattice.slices")
    background: int
    curvature: Array = reads("materials", IMAGE)
    image: Array = reads(IMAGE)
    fields: Array = writes(IMAGE)


class GuidedFit(ImageKernel):
    """About each pixel, fits a line to each field against the guide, and adds its value at that pixel to `fitted`.

    `offsets` along the three axes and their `weights` make the window. Differences in the guide are multiplied by the
    root of the first `curvature`, and neighbours count less where that is over `similar`. `ridge` holds the slopes back.
    """

    neighbours: int
    similar: float
    ridge: float
    offsets: Array = reads("neighbours", 3, element="int")
    weights: Array = reads("neighbours")
    curvature: Array = reads(IMAGE)
    fields: Array = reads(IMAGE)
    fitted: Array = writes(IMAGE)

    @property
    def cost(self) -> float:
        return super().cost * self.neighbours / 2
