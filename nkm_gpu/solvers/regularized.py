"""Minimises the weighted misfit plus an edge-preserving prior, by row action. docs/methods.md states the objective.

Each ray keeps a dual: the push that it last gave the image. Its next Kaczmarz step replaces that push instead of
adding to it, and between subsets of views the image drifts along the sum of all pushes and takes a proximal step of
the prior. At rest the pushes balance the prior's gradient exactly, whatever the step size, so more epochs only bring
the image closer to the minimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.protocol import Array, Launch
from nkm_gpu.physics.model import whitening
from nkm_gpu.solvers.equations import Equations
from nkm_gpu.solvers.iteration import Constraints, Iteration

# In whitened units, where one pixel alone is known to a standard deviation of one.
STRENGTH, KNEE = 0.7, 0.05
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
    scale: float = 1.0
    tolerance: float | None = None
    relaxation: float | None = None
    seed: int = 0


class Regularized(Iteration):
    """`information` is (slices, materials, materials): the misfit's curvature for one typical pixel."""

    on_device = (*Iteration.on_device, "duals", "velocity", "flux", "pressure")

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
        super().__init__(equations, image, options.seed)
        space, backend, grid = self.space, self.backend, self.space.grid
        self.tolerance = TOLERANCE if options.tolerance is None else options.tolerance
        self.warm_up = int(cold)
        self.waves = equations.rows.waves
        self.subsets = min(SUBSETS, equations.rows.views)
        self.duals, self.velocity = equations.per_ray(space.materials), space.zeros()
        self.flux = space.zeros(len(grid.shape) * space.materials)
        self.pressure = None if constraints.limits is None else space.zeros()
        self.before, self.earlier = space.zeros(), space.zeros()
        self.terms = backend.zeros((space.rows, 2, space.slices), space.real)
        self.spans = backend.zeros(self.waves.spans.shape, np.int32)

        whiten, frames = whitening(information, EMPHASIS)
        step = STEP * (options.relaxation or 1.0)
        sweeping = {
            "order": backend.upload(self.waves.order, np.int32),
            "frames": space.per_slice(frames * math.sqrt(step)),
            "residuals": self.residuals,
            "variance": equations.variance,
            "outlier": OUTLIER,
        }
        widest = int(np.diff(self.waves.spans).max())
        self.sweep = equations.bind(image, self.spans, widest, duals=self.duals, **sweeping)
        balanced = np.eye(space.materials) / np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, None]
        rough = {"variance": None, "frames": space.per_slice(balanced), "relaxation": space.per_slice(ROUGH_RELAXATION)}
        rough["least_norm"] = (ROUGH_SHORTEST_ROW * grid.pixel_size) ** 2
        self.rough = equations.bind(image, self.spans, widest, **sweeping | rough)

        prior = {
            "materials": space.materials,
            "slices": space.slices,
            "axes": len(grid.shape),
            "step": step / self.subsets,
            "knee": KNEE,
            "depth_weight": grid.pixel_size / grid.slice_thickness,
            "whiten": space.per_slice(whiten),
            "frames": space.per_slice(frames),
            "strength": space.per_slice(STRENGTH * options.scale),
        }

        def bind(kernel: str, **arguments: object) -> Launch:
            return backend.bind(
                kernel, space.real, space.row_cost, layout=space.layout, prior=prior, image=image, **arguments
            )

        primal = {"drift": 1 / self.subsets, "center": space.zeros(), "before": self.before, "flux": self.flux}
        primal |= {"limits": constraints.limits, "support": constraints.support, "pressure": self.pressure}
        self.drift = bind("PriorPrimal", velocity=self.velocity, **primal)
        self.primal, self.dual = bind("PriorPrimal", **primal), bind("PriorDual", flux=self.flux)
        self.add_terms = bind("PriorTerms", earlier=self.earlier, terms=self.terms)

    def step(self) -> tuple[float, float]:
        was_running = self.running
        spans, view_ends = self.waves.of_views(self.equations.rows.shuffled_views(self.random()))
        self.spans[...] = self.backend.upload(spans, np.int32)
        self.earlier[...] = self.image
        if self.epoch < self.warm_up:
            self.rough()
        else:
            self.before[...] = self.image
            ends = [int(part[-1]) for part in np.array_split(view_ends, self.subsets)]
            for first, last in zip([0, *ends], ends, strict=False):
                self.sweep(first, last)
                self.drift()
                self.dual()
                self.primal()
        self.epoch += 1
        change = self._terms()[1] / math.prod(self.space.grid.shape)
        residual = np.sqrt(self.equations.sums(self.residuals).squares / self.waves.order.size)
        broken = ~np.isfinite(change + residual)
        self.space.assign(self.image, self.earlier, broken)
        self.finish("divergence", broken)
        if self.tolerance > 0 and self.epoch > self.warm_up + 1:
            self.finish("tolerance", change <= self.tolerance)
        sound = was_running & ~broken
        return float(residual[sound].max(initial=0)), float(change[sound].max(initial=0))

    def _terms(self) -> NDArray[np.float64]:
        self.add_terms()
        return self.backend.download(self.terms).sum(axis=0, dtype=np.float64)

    def objective(self) -> NDArray[np.float64]:
        """Of each slice as it stands. Costs half an epoch."""
        self.equations.measure(self.image, self.residuals, variance=self.equations.variance, outlier=OUTLIER)
        return self.equations.sums(self.residuals).squares / 2 + self._terms()[0]
