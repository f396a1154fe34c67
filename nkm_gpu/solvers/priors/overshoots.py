"""Removes the dark and bright dots that square pixels leave beside a sharp, slanted edge.

No pixels match such an edge's rays, and the best fit overshoots on both sides of it. An overshoot is a small step back
next to a jump. It is levelled by moving material across the jump, which keeps every sum and touches no monotone edge.
"""

from __future__ import annotations

from dataclasses import replace

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import TrimOvershoots
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.values import Floats

# As shares of the jump: a step back up to LARGEST is levelled, and one past FADING is real and left alone.
LARGEST, FADING = 0.1, 0.25


def correct_overshoots(space: ImageSpace, image: Array, attenuations: Floats, background: int) -> None:
    """In place, along each axis in turn. Only the `background` material moves, so the other maps stay as they are."""
    lattice = replace(space.lattice, occupied=None, occupied_in_slices=None)
    shares = space.backend.upload(attenuations / attenuations[background], space.real)
    walks = (
        (replace(lattice, outer=1), lattice.outer, lattice.outer_stride),
        (replace(lattice, middle=1), lattice.middle, lattice.middle_stride),
        (replace(lattice, inner=1, inner_stride=0), lattice.inner, lattice.inner_stride),
    )
    for weight, (starts, length, stride) in zip(space.axis_weights, walks, strict=True):
        if weight:
            space.run(
                TrimOvershoots(
                    lattice=starts,
                    length=length,
                    stride=stride,
                    background=background,
                    largest=LARGEST,
                    fading=FADING,
                    shares=shares,
                    image=image,
                )
            )
    space.clear_unoccupied(image)
