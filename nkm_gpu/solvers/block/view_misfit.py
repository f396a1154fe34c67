"""The weighted misfit, stepped on in passes of views."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.footprint import (
    CouplingEntry,
    Depth,
    JointViewStep,
    LinearViewStep,
    ReadingsStep,
    SpectralViewStep,
    ViewStep,
)
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.geometry.field_of_view import views_of_a_voxel
from nkm_gpu.measurement.variance import EDGE_CORRELATION
from nkm_gpu.physics.few_bins import with_few_bins
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.view_passes import ViewPasses
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.misfit import OUTLIER, subsets_of
from nkm_gpu.solvers.per_ray.ray_model import RayModel
from nkm_gpu.values import Floats

ROUGH_RELAXATION = 0.7
# A proximal step this long is a plain projection: the data's variance no longer holds it back.
PLAIN = 1e3
# The curvature is smooth, so this many views of each voxel and channel give it to a few percent.
# A change of the descent has finer detail.
CURVATURE_VIEWS, DESCENT_VIEWS = 34, 89
# Soft photons give rays through air a million times the usual curvature, and in a slice's running sums their rounding
# would swamp the object's. Rays through matter are not this many times as sensitive as a typical one.
STEEPEST = 10.0


class ViewMisfit(ABC):
    """`outside` are packed paths through what lies beyond the grid. Views step one at a time if `singly`."""

    can_probe = False
    together = 1
    """The readings of each ray."""

    def __init__(self, view_set: ViewSet, outside: Array | None, singly: bool) -> None:
        space = self.space = view_set.space
        self._view_set, self._outside = view_set, outside
        passes = self._passes = ViewPasses(view_set.beams, space.whole, None if singly else subsets_of(space))
        self.rounds, self._pass_starts = passes.rounds, space.backend.upload(passes.starts, np.int32)

        def room(values: int) -> Array:
            return space.backend.zeros((passes.most_views, view_set.lines, values, view_set.line_length), space.real)

        self._squares, self._changes = room(1), room(space.materials)
        self._couplings = room(CouplingEntry.COUPLING_ENTRIES + space.materials) if passes.most_views > 1 else None

    @abstractmethod
    def _kernel(self, **common: Any) -> ViewStep: ...

    def _steps(
        self, image: Array, unwhiten: NDArray[np.float64], duals: Array | None, relaxation: float, outlier: float
    ) -> ViewStep:
        return self._kernel(
            views=self._view_set.arguments,
            passes=self._passes.count,
            most_views=self._passes.most_views,
            crowding=self._passes.crowding,
            smoothing=self._passes.smoothing,
            pass_starts=self._pass_starts,
            couplings=self._couplings,
            outlier=outlier,
            relaxation=relaxation,
            unwhiten=self.space.per_slice(unwhiten),
            outside=self._outside,
            duals=duals,
            squares=self._squares,
            changes=self._changes,
            image=image,
            stepped=image,
        )

    def new_duals(self) -> Array:
        return self._view_set.zeros(self.space.materials)

    def probe(self, image: Array, unwhiten: NDArray[np.float64], column: int, target: Array) -> None:
        raise NotImplementedError

    def proximal_steps(self, image: Array, duals: Array, unwhiten: NDArray[np.float64]) -> Launch:
        return self.space.bind(self._steps(image, unwhiten, duals, 1.0, OUTLIER))

    def plain_steps(self, image: Array, unwhiten: NDArray[np.float64], relaxation: float) -> Launch:
        return self.space.bind(self._steps(image, PLAIN * unwhiten, None, relaxation, 1e15))

    def rough_steps(self, image: Array, unwhiten: NDArray[np.float64]) -> Launch:
        return self.plain_steps(image, unwhiten, ROUGH_RELAXATION)

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        self._view_set.reorder(self._passes.order(random))
        self._squares[...] = 0
        return np.arange(1, self.rounds + 1) * self._passes.in_round

    def residual_norm(self) -> NDArray[np.float64]:
        squares = self.space.backend.download(self._squares.sum(axis=0)).astype(np.float64)
        return np.sqrt(squares.sum(axis=(0, 1)) if self.space.depth == Depth.STACK else squares.sum().reshape(1))

    def data_norm(self) -> NDArray[np.float64]:
        """For each slice: the residual of an empty image."""
        self._squares[...] = 0
        self.plain_steps(self.space.zeros(), np.zeros((self.space.slices, *[self.space.materials] * 2)), 1.0)()
        return self.residual_norm()

    def deviation(self) -> NDArray[np.float64]:
        return self.residual_norm() / math.sqrt(
            self.together * sum(math.prod(beam.shape) for beam in self._view_set.beams)
        )


class SpectralViews(ViewMisfit):
    """h(A f) = g for each cell. The arrays are packed by the view set; with `photon_variance` the counts are fitted.

    With a `least_variance` for each slice and channel, the rest of `variance` is the pixels' error at edges.
    """

    can_probe = True

    def __init__(
        self,
        view_set: ViewSet,
        model: SpectralModel,
        data: Array,
        variance: Array,
        photon_variance: Array | None = None,
        outside: Array | None = None,
        *,
        singly: bool = False,
        least_variance: Floats | None = None,
    ) -> None:
        super().__init__(view_set, outside, singly)
        if self.space.real == np.float32 and not singly:
            model = with_few_bins(model)
        self.together, self._photon_variance = data.shape[2], photon_variance
        backend, columns = self.space.backend, view_set.arguments.columns
        self._data, self._variance = data, variance
        self._least_variance = None if least_variance is None else self.space.per_slice(self.space.pad(least_variance))
        self._tables = RayModel(backend, _on_one_detector(model, columns), self.space.real).tables
        used = [np.flatnonzero(weights.any(axis=0)) for weights in model.weights]
        self._extents = backend.upload(np.array([(bins[0], bins[-1] + 1) for bins in used]), np.int32)

    def _kernel(self, **common: Any) -> ViewStep:
        joint = functools.partial(JointViewStep, correlation=EDGE_CORRELATION, least_variance=self._least_variance)
        return (SpectralViewStep if self.together == 1 else joint)(
            together=self.together,
            photon_views=0 if self._photon_variance is None else len(self._photon_variance),
            probe=-1,
            steepest=STEEPEST,
            model=self._tables,
            extents=self._extents,
            data=self._data,
            variance=self._variance,
            photon_variance=self._photon_variance,
            **common,
        )

    def probe(self, image: Array, unwhiten: NDArray[np.float64], column: int, target: Array) -> None:
        view_set, passes, is_descent = self._view_set, self._passes, column == self.space.materials
        share = (DESCENT_VIEWS if is_descent else CURVATURE_VIEWS) / min(map(views_of_a_voxel, view_set.beams))
        beams = len(view_set.beams)
        count = min(math.ceil(share * passes.count / beams) * beams, passes.count)
        view_set.reorder(passes.order(np.random.default_rng(0)))
        # The descent is linear in `unwhiten`, and the curvature quadratic.
        scale = (view_set.count / passes.starts[count]) ** (1 if is_descent else 0.5)
        kernel = self._steps(image, unwhiten * scale, None, 1.0, OUTLIER)
        assert isinstance(kernel, ReadingsStep)
        self.space.bind(dataclasses.replace(kernel, probe=column, couplings=None, stepped=target))(0, count)


class LinearViews(ViewMisfit):
    """A f = z for each cell and material, with z the basis line integrals."""

    def __init__(
        self, view_set: ViewSet, paths: Array, covariance: Array, outside: Array | None, *, singly: bool
    ) -> None:
        super().__init__(view_set, outside, singly)
        self._paths, self._covariance = paths, covariance

    def _kernel(self, **common: Any) -> ViewStep:
        return LinearViewStep(data=self._paths, covariance=self._covariance, **common)


def _on_one_detector(model: SpectralModel, columns: int) -> SpectralModel:
    """Spectra that vary along the columns get a row for each of the widest detector's."""
    weights = [
        table if len(table) == 1 else np.pad(table, ((0, columns - len(table)), (0, 0)), "edge")
        for table in model.weights
    ]
    return dataclasses.replace(model, weights=tuple(weights))
