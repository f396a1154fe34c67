"""The data's side of the objective: single rays, or passes of views."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.values import Floats

# Residuals past this many standard deviations count linearly.
OUTLIER = 8.0
# Steps of the prior in an epoch. In a volume each costs as much as many views, and smooths more.
PLANE_SUBSETS, VOLUME_SUBSETS = 32, 16


def subsets_of(space: ImageSpace) -> int:
    return VOLUME_SUBSETS if len(space.grid.shape) == 3 else PLANE_SUBSETS


class Misfit(Protocol):
    """`unwhiten` has a matrix for each slice, and steps are taken in the whitened metric."""

    @property
    def space(self) -> ImageSpace: ...

    @property
    def rounds(self) -> int:
        """The parts of an epoch between which the prior may step."""

    @property
    def can_probe(self) -> bool:
        """Whether the measured channels are fitted, so that `probe` may be called."""

    def new_duals(self) -> Array:
        """Zeros. In a stack their last axis is the slices."""

    def proximal_steps(self, image: Array, duals: Array, unwhiten: Floats) -> Launch: ...

    def rough_steps(self, image: Array, unwhiten: Floats) -> Launch:
        """Short plain steps, which find the outlines from zero."""

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        """Shuffles the views. Returns the item of the launches at which each round ends."""

    def deviation(self) -> Floats:
        """The RMS residual of the last epoch in each slice, in standard deviations."""

    def probe(self, image: Array, unwhiten: Floats, column: int, target: Array) -> None:
        """Adds the back-projection of a column of each ray's expected curvature, in whitened coordinates.

        One past the last column is the steepest descent. Either may be estimated from always the same few views.
        """
