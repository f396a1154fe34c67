"""Steps in image space: the prior, limits and the support.

`whiten` maps materials to units of a pixel's noise, with a matrix for each slice, and `unwhiten` is its inverse.
"""

from __future__ import annotations

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Long, Struct, reads, writes
from nkm_gpu.backends.kernels.common import ImageKernel, Size

IMAGE, MATRICES = "lattice.size", ("materials", "materials", "lattice.slices")


class FollowDuals(ImageKernel):
    """Adds what the rays just changed to the sum of all their duals, and moves along that sum. Items are lines.

    `proximal_input` comes in as the image before the rays, and goes out as image + share summed_duals.
    """

    share: float
    image: Array = reads(IMAGE)
    summed_duals: Array = writes(IMAGE)
    proximal_input: Array = writes(IMAGE)


class ImageChange(ImageKernel):
    """Sums the change since `earlier` over `lines`, every `skip`-th of the box, and keeps it for the next time.

    Pixels count if they are in the `box`, with the `outside_weight` unless `attenuations` . values is between
    `lightest` and `densest`. The `sums` are of each squared entry of `to_distance` `whiten` change, of the weights, and
    of the products of the whitened change and the earlier one: with each other, and each with itself. A change is first
    shortened until no entry of its distance is over `most_counted`.
    """

    lines: int
    skip: int
    most_counted: float
    outside_weight: float
    densest: float
    lightest: Array = reads("lattice.slices")
    attenuations: Array = reads("materials")
    box: Array = reads(2, 3, element="int")
    whiten: Array = reads(*MATRICES)
    to_distance: Array = reads(*MATRICES)
    image: Array = reads(IMAGE)
    earlier: Array = writes("items", "materials", "padded_line")
    earlier_change: Array = writes("items", "materials", "padded_line")
    sums: Array = writes("items", "sum_count", "lattice.slices_in_line")

    @property
    def sum_count(self) -> int:
        return self.materials + 4

    @property
    def items(self) -> int:
        return self.lattice.groups * self.lines

    @property
    def padded_line(self) -> int:
        return -(-self.lattice.inner // Size.WIDEST) * Size.WIDEST


class ProjectOnLimits(ImageKernel):
    """Moves each pixel toward its nearest point within the limits, in the whitened metric. Items are lines."""

    unwhiten: Array = reads(*MATRICES)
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
    """image = center + step unwhiten div(flux). Items are lines."""

    steps: Array = reads("lattice.slices")
    flux: Flux
    unwhiten: Array = reads(*MATRICES)
    center: Array = reads(IMAGE)
    image: Array = writes(IMAGE)


class HuberDual(ImageKernel):
    """One step of projected ascent on the flux. Items are lines.

    The penalty is `strength` times the joint gradient's length, plus `extra` times that of all its rows but the first.
    The latter levels off past a length of `edge`. The rate of the ascent is `ascent` / (step |grad|^2).
    """

    ascent: float
    steps: Array = reads("lattice.slices")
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
