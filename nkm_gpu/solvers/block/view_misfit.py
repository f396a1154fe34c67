"""The weighted misfit, stepped on a view at a time."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.footprint import Depth, LinearViewStep, SpectralViewStep
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.view_order import ViewOrder
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.per_ray.ray_model import RayModel
from nkm_gpu.solvers.regularized import Pace

# In a volume a step of the prior costs as much as many views, and smooths more.
PLANE_PACE = Pace((4.0, 2.0, 1.0), 0.05, subsets=32, least_epochs=3)
VOLUME_PACE = Pace((2.0, 1.0), 0.05, subsets=16, keeps_copy=False)
# FBP of complete data has the slowly converging low frequencies right already. So one long step sharpens it, a short
# one settles the noise, and as a rule that is enough.
WARM_PLANE_PACE = dataclasses.replace(PLANE_PACE, steps=(12.0, 2.3, 0.24, 1.0), tolerance=0.3)
WARM_VOLUME_PACE = dataclasses.replace(VOLUME_PACE, steps=(6.0, 0.5, 1.0), tolerance=0.3)
ROUGH_RELAXATION = 0.7
# A proximal step this long is a plain projection: the data's variance no longer holds it back.
PLAIN = 1e3


class ViewMisfit(ABC):
    """`outside` are packed paths through what lies beyond the grid."""

    def __init__(self, view_set: ViewSet, outside: Array | None) -> None:
        self._view_set, self._outside, self._order = view_set, outside, ViewOrder(view_set.beams)
        space = self.space = view_set.space
        self.pace = VOLUME_PACE if space.depth == Depth.VOLUME else PLANE_PACE
        self.views, self.duals = view_set.count, view_set.zeros(space.materials)
        self._squares = space.backend.zeros((view_set.lines, view_set.line_length), space.real)
        self._changes = space.backend.zeros((view_set.lines, space.materials, view_set.line_length), space.real)

    @abstractmethod
    def _kernel(self, **common: Any) -> Kernel: ...

    def _steps(
        self, image: Array, frames: NDArray[np.float64], duals: Array | None, relaxation: float, outlier: float
    ) -> Launch:
        kernel = self._kernel(
            views=self._view_set.arguments,
            outlier=outlier,
            relaxation=relaxation,
            frames=self.space.per_slice(frames),
            outside=self._outside,
            duals=duals,
            squares=self._squares,
            changes=self._changes,
            image=image,
        )
        return self.space.bind(kernel)

    def proximal_steps(self, image: Array, frames: NDArray[np.float64], outlier: float) -> Launch:
        return self._steps(image, frames, self.duals, 1.0, outlier)

    def plain_steps(self, image: Array, frames: NDArray[np.float64], relaxation: float) -> Launch:
        return self._steps(image, PLAIN * frames, None, relaxation, 1e15)

    def rough_steps(self, image: Array, frames: NDArray[np.float64]) -> Launch:
        return self.plain_steps(image, frames, ROUGH_RELAXATION)

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        self._view_set.reorder(self._order.spread(random))
        self._squares[...] = 0
        return np.arange(1, self.views + 1)

    def residual_norm(self) -> NDArray[np.float64]:
        squares = self.space.backend.download(self._squares).astype(np.float64)
        return np.sqrt(squares.sum(axis=0) if self.space.depth == Depth.STACK else squares.sum().reshape(1))

    def data_norm(self) -> NDArray[np.float64]:
        """For each slice: the residual of an empty image."""
        self._squares[...] = 0
        self.plain_steps(self.space.zeros(), np.zeros((self.space.slices, *[self.space.materials] * 2)), 1.0)()
        return self.residual_norm()

    def deviation(self) -> NDArray[np.float64]:
        return self.residual_norm() / math.sqrt(sum(math.prod(beam.shape) for beam in self._view_set.beams))


class SpectralViews(ViewMisfit):
    """h(A f) = g for each cell. `data` and `variance` are packed by the view set."""

    def __init__(
        self, view_set: ViewSet, model: SpectralModel, data: Array, variance: Array, outside: Array | None = None
    ) -> None:
        super().__init__(view_set, outside)
        backend, columns = self.space.backend, view_set.arguments.columns
        self._data, self._variance = data, variance
        self._tables = RayModel(backend, _on_one_detector(model, columns), self.space.real).tables
        used = [np.flatnonzero(weights.any(axis=0)) for weights in model.weights]
        self._extents = backend.upload(np.array([(bins[0], bins[-1] + 1) for bins in used]), np.int32)

    def _kernel(self, **common: Any) -> Kernel:
        return SpectralViewStep(
            model=self._tables, extents=self._extents, data=self._data, variance=self._variance, **common
        )


class LinearViews(ViewMisfit):
    """A f = z for each cell and material, with z the basis line integrals."""

    def __init__(self, view_set: ViewSet, paths: Array, covariance: Array, outside: Array | None = None) -> None:
        super().__init__(view_set, outside)
        self._paths, self._covariance = paths, covariance

    def _kernel(self, **common: Any) -> Kernel:
        return LinearViewStep(data=self._paths, covariance=self._covariance, **common)


def _on_one_detector(model: SpectralModel, columns: int) -> SpectralModel:
    """Spectra that vary along the columns get a row for each of the widest detector's."""
    weights = [
        table if len(table) == 1 else np.pad(table, ((0, columns - len(table)), (0, 0)), "edge")
        for table in model.weights
    ]
    return dataclasses.replace(model, weights=tuple(weights))
