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
    """target = source * taps, along the lattice's outer, middle or inner `axis`: 0, 1 or 2.

    The taps lie `spacing` pixels apart.
    """

    axis: int
    reach: int
    spacing: int
    taps: Array = reads("width")
    source: Array = reads(IMAGE)
    target: Array = writes(IMAGE)

    @property
    def width(self) -> int:
        return 2 * self.reach + 1

    @property
    def cost(self) -> float:
        return super().cost * self.width / 10


class GuidedKernel(ImageKernel):
    """The guide is `guide_row` . image, and its noise one over the root of the first entry of the `curvature`.

    That has an image for each of its columns. `offsets` along the three axes lead to a pixel's neighbours. None is
    longer than `reaches`, and away from the borders they are the `distances` in memory.
    """

    neighbours: int
    offsets: Array = reads("neighbours", 3, element="int")
    reaches: Array = reads(3, element="int")
    distances: Array = reads("neighbours", element="long long")
    guide_row: Array = reads("materials", "lattice.slices")
    curvature: Array = reads("materials", IMAGE)
    image: Array = reads(IMAGE)

    @property
    def cost(self) -> float:
        return super().cost * self.neighbours / 2


class NewtonStep(GuidedKernel):
    """Solves each pixel's curvature, with `ridge` added, for the ramp-filtered descent in `fields`, in place.

    The step fades where the guide's range over the neighbours is over `sharp_edge` times its noise.
    """

    ridge: float
    sharp_edge: float
    fields: Array = writes(IMAGE)


class GuidedFit(GuidedKernel):
    """About each pixel, fits a line to each field against the guide, and sets `fitted` to its value at that pixel.

    The guide is no less than for `least_guide` of the `background` material. Neighbours count by their `weights`, and
    less where their guide differs by over `similar` times its noise. `ridge` holds the slopes back. The fit
    fades out where the guide is under `air_share` of its least.

    If it `levels`, the mixtures that `whiten` makes of the image are fitted too, but for the first. What that would
    change them by is added, and fades where it is over `most_leveled` times their noise.
    """

    background: int
    least_guide: float
    air_share: float
    similar: float
    ridge: float
    levels: bool
    most_leveled: float
    whiten: Array = reads("materials", "materials", "lattice.slices")
    weights: Array = reads("neighbours")
    fields: Array = reads(IMAGE)
    fitted: Array = writes(IMAGE)
