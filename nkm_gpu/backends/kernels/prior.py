"""Steps in image space: the prior, limits and the support.

`whiten` maps materials to units of a pixel's noise, with a matrix for each slice, and `frames` are its inverses.
"""

from __future__ import annotations

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Long, Struct, reads, writes
from nkm_gpu.backends.kernels.common import ImageKernel, Size

IMAGE, MATRICES = "lattice.size", ("materials", "materials", "lattice.slices")


class Drift(ImageKernel):
    """Adds what the rays just changed to the sum of all their duals, and moves along that sum. Items are lines.

    `center` comes in as the image before the rays: pull += image - center, then center = image + share pull.
    """

    share: float
    image: Array = reads(IMAGE)
    pull: Array = writes(IMAGE)
    center: Array = writes(IMAGE)


class ImageChange(ImageKernel):
    """Sums |whiten (image - earlier)| over every `skip`-th line, which are the items, and updates `earlier`."""

    skip: int
    whiten: Array = reads(*MATRICES)
    image: Array = reads(IMAGE)
    earlier: Array = writes("items", "materials", "padded_line")
    changes: Array = writes("items", "lattice.slices_in_line")

    @property
    def items(self) -> int:
        return self.lattice.groups * -(-self.lattice.outer * self.lattice.middle // self.skip)

    @property
    def padded_line(self) -> int:
        return -(-self.lattice.inner // Size.WIDEST) * Size.WIDEST


class ProjectOnLimits(ImageKernel):
    """Moves each pixel toward its nearest point within the limits, in the whitened metric. Items are lines."""

    frames: Array = reads(*MATRICES)
    limits: Array = reads(2, "materials")
    multipliers: Array = writes(IMAGE)
    image: Array = writes(IMAGE)


class Confine(ImageKernel):
    """Clips each material to its limits, and zeroes the pixels outside the support. Items are lines."""

    limits: Array | None = reads(2, "materials")
    support: Array | None = reads(IMAGE)
    image: Array = writes(IMAGE)


class Flux(Struct):
    """The dual of the whitened gradient along each axis that has one, and the weight of differences along it."""

    size: Long
    outer_weight: float
    middle_weight: float
    inner_weight: float
    outer: Array = writes("size")
    middle: Array | None = writes("size")
    inner: Array | None = writes("size")


class HuberPrimal(ImageKernel):
    """image = center + step frame div(flux). Items are lines."""

    step: float
    flux: Flux
    frames: Array = reads(*MATRICES)
    center: Array = reads(IMAGE)
    image: Array = writes(IMAGE)


class HuberDual(ImageKernel):
    """One step of projected ascent on the flux. Items are lines.

    The penalty is `strength` times the joint gradient's length, plus `extra` times that of all its rows but the first.
    The latter levels off past a length of `edge`.
    """

    step: float
    knee: float
    strength: float
    extra: float
    edge: float
    flux: Flux
    whiten: Array = reads(*MATRICES)
    image: Array = reads(IMAGE)


class TrimOvershoots(ImageKernel):
    """Levels the overshoots beside jumps along one axis, by moving the `background` material across each jump.

    The lattice has one place on that axis, from which `length` pixels are walked at `stride`. Items are its lines.
    `shares` are the materials' attenuations over the background's.
    """

    length: int
    stride: Long
    background: int
    largest: float
    fading: float
    shares: Array = reads("materials")
    image: Array = writes(IMAGE)

    @property
    def cost(self) -> float:
        return super().cost * self.length
