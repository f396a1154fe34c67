"""Steps in image space: the prior, limits and the support.

`whiten` maps materials to units of a pixel's noise, with a matrix for each slice, and `frames` are its inverses.
"""

from __future__ import annotations

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import reads, writes
from nkm_gpu.backends.kernels.common import ImageKernel

IMAGE, MATRICES = "layout.size", ("materials", "materials", "layout.slices")


class Drift(ImageKernel):
    """Adds what the rays just changed to the sum of all their duals, and moves along that sum. Items are image rows.

    pull += image - before, then center = image + share pull.
    """

    share: float
    image: Array = reads(IMAGE)
    before: Array = reads(IMAGE)
    pull: Array = writes(IMAGE)
    center: Array = writes(IMAGE)


class ImageChange(ImageKernel):
    """For each image row, which is an item, the sum over its pixels of |whiten (image - earlier)|."""

    whiten: Array = reads(*MATRICES)
    image: Array = reads(IMAGE)
    earlier: Array = reads(IMAGE)
    changes: Array = writes("layout.depth", "layout.height", "layout.slices")


class ProjectOnLimits(ImageKernel):
    """Moves each pixel toward its nearest point within the limits, in the whitened metric. Items are image rows."""

    frames: Array = reads(*MATRICES)
    limits: Array = reads(2, "materials")
    multipliers: Array = writes(IMAGE)
    image: Array = writes(IMAGE)


class Confine(ImageKernel):
    """Clips each material to its limits, and zeroes the pixels outside the support. Items are image rows."""

    limits: Array | None = reads(2, "materials")
    support: Array | None = reads("layout.slices", "layout.pixels", element="unsigned char")
    image: Array = writes(IMAGE)


class HuberPrimal(ImageKernel):
    """image = center + step frame div(flux). Items are image rows.

    `flux` is the dual of the whitened gradient. `depth_weight` scales differences along z.
    """

    axes: int
    step: float
    depth_weight: float
    frames: Array = reads(*MATRICES)
    flux: Array = reads(IMAGE, "axes")
    center: Array = reads(IMAGE)
    image: Array = writes(IMAGE)


class HuberDual(ImageKernel):
    """One step of projected ascent on the flux. Items are image rows."""

    axes: int
    step: float
    depth_weight: float
    knee: float
    whiten: Array = reads(*MATRICES)
    strength: Array = reads("layout.slices")
    image: Array = reads(IMAGE)
    flux: Array = writes(IMAGE, "axes")
