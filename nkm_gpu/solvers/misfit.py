"""The data's side of the objective: single rays, or a view at a time."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.values import Floats


class Misfit(Protocol):
    """`frames` are a matrix for each slice, and steps are taken in the metric frame frame'."""

    @property
    def space(self) -> ImageSpace: ...

    @property
    def views(self) -> int: ...

    @property
    def has_curvature(self) -> bool:
        """Whether the measured channels are fitted, so that `add_curvature` may be called."""

    def new_duals(self) -> Array:
        """Zeros. In a stack their last axis is the slices."""

    def proximal_steps(self, image: Array, duals: Array, frames: Floats, outlier: float) -> Launch: ...

    def rough_steps(self, image: Array, frames: Floats) -> Launch:
        """Short plain steps, which find the outlines from zero."""

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        """Shuffles the views. Returns the item of the launches at which each ends."""

    def deviation(self) -> Floats:
        """The RMS residual of the last epoch in each slice, in standard deviations."""

    def add_curvature(self, image: Array, frames: Floats, columns: Array) -> None:
        """Back-projects each ray's expected curvature, in the frames' coordinates, into an image for each column."""
