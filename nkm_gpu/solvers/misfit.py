"""The data's side of the objective: single rays, or a view at a time."""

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


class Misfit(Protocol):
    """`unwhiten` has a matrix for each slice, and steps are taken in the whitened metric."""

    @property
    def space(self) -> ImageSpace: ...

    @property
    def views(self) -> int: ...

    @property
    def can_probe(self) -> bool:
        """Whether the measured channels are fitted, so that `probe` may be called."""

    def new_duals(self) -> Array:
        """Zeros. In a stack their last axis is the slices."""

    def proximal_steps(self, image: Array, duals: Array, unwhiten: Floats) -> Launch: ...

    def rough_steps(self, image: Array, unwhiten: Floats) -> Launch:
        """Short plain steps, which find the outlines from zero."""

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        """Shuffles the views. Returns the item of the launches at which each ends."""

    def deviation(self) -> Floats:
        """The RMS residual of the last epoch in each slice, in standard deviations."""

    def probe(self, image: Array, unwhiten: Floats, column: int, target: Array) -> None:
        """Adds the back-projection of a column of each ray's expected curvature, in whitened coordinates.

        One past the last column is the steepest descent. Either may be estimated from always the same few views.
        """
