"""The weighted misfit, stepped on one ray at a time."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.row_action import Selection, StepRule
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.projection.traced import sweep_of
from nkm_gpu.solvers.misfit import OUTLIER
from nkm_gpu.solvers.row_action.equations import Equations, SpectralEquations

# The row length is in pixels.
ROUGH_RELAXATION, ROUGH_SHORTEST_ROW = 0.3, 4.0


class RayMisfit:
    def __init__(self, equations: Equations) -> None:
        self._equations, self.space, rows = equations, equations.space, equations.rows
        self.rounds, self.can_probe = rows.views, isinstance(equations, SpectralEquations)
        order = self.space.backend.upload(rows.tracing.waves.order, np.int32)
        self._sweep = sweep_of(self.space, rows, rows.tracing.waves.spans.copy(), order)

    def new_duals(self) -> Array:
        return self._equations.per_ray(self.space.materials)

    def proximal_steps(self, image: Array, duals: Array, unwhiten: NDArray[np.float64]) -> Launch:
        space = self.space
        return space.bind(self._equations.proximal_step(self._sweep, image, duals, space.per_slice(unwhiten), OUTLIER))

    def rough_steps(self, image: Array, unwhiten: NDArray[np.float64]) -> Launch:
        space = self.space
        rule = StepRule(
            materials=space.materials,
            slices=space.slices,
            selection=Selection.EVERY_ROW,
            least_norm=(ROUGH_SHORTEST_ROW * space.grid.pixel_size) ** 2,
            obliquity=1.0,
            unwhiten=space.per_slice(unwhiten),
            relaxation=space.per_slice(ROUGH_RELAXATION),
        )
        return space.bind(self._equations.step(self._sweep, image, rule))

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        rows = self._equations.rows
        spans, view_ends = rows.tracing.waves.of_views(rows.order.shuffled(random))
        self._sweep.waves[...] = self.space.backend.upload(spans, np.int32)
        return view_ends

    def probe(self, image: Array, unwhiten: NDArray[np.float64], column: int, target: Array) -> None:
        assert isinstance(self._equations, SpectralEquations)
        # In one order, so that the sums round alike after any number of epochs.
        self.begin_epoch(np.random.default_rng(0))
        self.space.run(
            self._equations.probe(self._sweep, image, self.space.per_slice(unwhiten), OUTLIER, column, target)
        )

    def deviation(self) -> NDArray[np.float64]:
        return self._equations.residual_norm() / math.sqrt(self._equations.rows.tracing.waves.order.size)
