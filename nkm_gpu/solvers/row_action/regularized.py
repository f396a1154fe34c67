"""Minimises the weighted misfit plus an edge-preserving prior, by row action. docs/methods.md states the objective.

Each ray keeps a dual: the push that it last gave the image. Its next Kaczmarz step replaces that push instead of
adding to it, and between subsets of views the image drifts along the sum of all pushes and takes a proximal step of
the prior. At rest the pushes balance the prior's gradient exactly, whatever the step size, so more epochs only bring
the image closer to the minimum.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import Drift, ImageChange
from nkm_gpu.backends.kernels.row_action import Selection, StepRule
from nkm_gpu.physics.model import whitening
from nkm_gpu.projection.traced import sweep_of
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.solvers.priors.constraints import Constraints, WhitenedProjection
from nkm_gpu.solvers.priors.protocol import Prior, PriorContext
from nkm_gpu.solvers.row_action.equations import Equations

# In whitened units, where one pixel alone is known to a standard deviation of one.
STEP, TOLERANCE = 1.0, 0.05
# Mixtures that the spectra hardly tell apart get this much more of the prior than their noise alone asks for.
# Otherwise the grid's error at sharp edges ends up in them, as opposite rims in two basis images.
EMPHASIS = 3.0
# Residuals past this many standard deviations count linearly.
OUTLIER = 8.0
SUBSETS = 16
# From zero, one epoch of short plain steps finds the outlines first. The prior would take long to undo what whitened
# steps leave in the material direction that the data hardly fix. The row length is in pixels.
ROUGH_RELAXATION, ROUGH_SHORTEST_ROW = 0.3, 4.0


@dataclass(frozen=True)
class PriorOptions:
    prior: Callable[[PriorContext], Prior]
    scale: float = 1.0
    tolerance: float | None = None
    relaxation: float | None = None
    seed: int = 0


class Regularized(Iteration):
    """`information` is (slices, materials, materials): the misfit's curvature for one typical pixel."""

    def __init__(
        self,
        equations: Equations,
        image: Array,
        information: NDArray[np.float64],
        options: PriorOptions,
        constraints: Constraints,
        *,
        cold: bool,
    ) -> None:
        super().__init__(equations.space, image, options.seed)
        space, rows = self.space, equations.rows
        self.equations = equations
        self.tolerance = TOLERANCE if options.tolerance is None else options.tolerance
        self.rough_epochs = int(cold)
        self.subsets = min(SUBSETS, rows.views)
        self.sweep = sweep_of(space, rows, rows.waves.spans.copy(), self.backend.upload(rows.waves.order, np.int32))
        self.before_subset, self.before_epoch = space.zeros(), space.zeros()
        duals, pull, center = equations.per_ray(space.materials), space.zeros(), space.zeros()

        whiten, frames = whitening(information, EMPHASIS)
        step = STEP * (options.relaxation or 1.0)
        self.whiten = space.per_slice(whiten)
        step_frames = space.per_slice(frames * math.sqrt(step))
        self.step_on_rays = space.bind(equations.proximal_step(self.sweep, image, duals, step_frames, OUTLIER))
        self.rough_steps = space.bind(equations.step(self.sweep, image, self._rough_rule(information)))
        self.drift = space.bind(
            Drift(
                layout=space.layout,
                share=1 / self.subsets,
                image=image,
                before=self.before_subset,
                pull=pull,
                center=center,
            )
        )
        constrain = WhitenedProjection(space, constraints, space.per_slice(frames), image)
        self.prior = options.prior(
            PriorContext(
                space=space,
                center=center,
                image=image,
                whiten=whiten,
                step=step / self.subsets,
                scale=options.scale,
                constrain=constrain,
            )
        )
        self.arrays |= {"duals": duals, "pull": pull} | constrain.state | self.prior.state

    def _rough_rule(self, information: NDArray[np.float64]) -> StepRule:
        """Short steps, with each material scaled to unit curvature but the mixtures not whitened."""
        space = self.space
        balanced = np.eye(space.materials) / np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, None]
        return StepRule(
            materials=space.materials,
            slices=space.slices,
            selection=Selection.EVERY_ROW,
            large_residual=0.0,
            least_norm=(ROUGH_SHORTEST_ROW * space.grid.pixel_size) ** 2,
            obliquity=1.0,
            frames=space.per_slice(balanced),
            relaxation=space.per_slice(ROUGH_RELAXATION),
        )

    def step(self) -> tuple[float, float]:
        was_running, rows = self.running, self.equations.rows
        spans, view_ends = rows.waves.of_views(rows.shuffled_views(self.random()))
        self.sweep.waves[...] = self.backend.upload(spans, np.int32)
        self.before_epoch[...] = self.image
        if self.epoch < self.rough_epochs:
            self.rough_steps()
        else:
            subset_ends = [int(subset[-1]) for subset in np.array_split(view_ends, self.subsets)]
            for first, last in itertools.pairwise([0, *subset_ends]):
                self.before_subset[...] = self.image
                self.step_on_rays(first, last)
                self.drift()
                self.prior.proximal_step()
        self.epoch += 1
        change = self._mean_change()
        residual = self.equations.residual_norm() / math.sqrt(rows.waves.order.size)
        broken = ~np.isfinite(change + residual)
        self.space.assign(self.image, self.before_epoch, broken)
        self.finish("divergence", broken)
        if self.tolerance > 0 and self.epoch > self.rough_epochs + 1:
            self.finish("tolerance", change <= self.tolerance)
        sound = was_running & ~broken
        return float(residual[sound].max(initial=0)), float(change[sound].max(initial=0))

    def _mean_change(self) -> NDArray[np.float64]:
        """Of a pixel over the last epoch, in units of its noise."""
        space = self.space
        changes = self.backend.zeros((space.rows, space.slices), space.real)
        space.run(
            ImageChange(
                layout=space.layout, whiten=self.whiten, image=self.image, earlier=self.before_epoch, changes=changes
            )
        )
        return self.backend.download(changes).sum(axis=0, dtype=np.float64) / math.prod(space.grid.shape)
