"""Minimises the weighted misfit plus an edge-preserving prior. docs/methods.md states the objective.

Each ray keeps a dual: the push that it last gave the image. Its next Kaczmarz step replaces that push instead of
adding to it, and between subsets of views the image drifts along the sum of all pushes and takes a proximal step of
the prior. At rest the pushes balance the prior's gradient exactly, whatever the step size, so more epochs only bring
the image closer to the minimum.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import Drift, ImageChange
from nkm_gpu.backends.protocol import Backend, Launch, copy_into, whole_vectors
from nkm_gpu.errors import InputError
from nkm_gpu.physics.model import whitening
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.solvers.iteration import Iteration, Report
from nkm_gpu.solvers.priors.constraints import Constraints, WhitenedProjection
from nkm_gpu.solvers.priors.overshoots import correct_overshoots
from nkm_gpu.solvers.priors.protocol import Prior, PriorContext
from nkm_gpu.values import Floats

# Residuals past this many standard deviations count linearly.
OUTLIER = 8.0
# In a volume the change is measured on one line in this many, which shares no factor with a usual width.
VOLUME_SKIP = 13


@dataclass(frozen=True)
class Pace:
    """How a kind of steps converges best. In whitened units, where one pixel alone is known to a deviation of one."""

    steps: tuple[float, ...]
    """In each epoch; the last is kept. Long steps sharpen edges soonest, and short ones settle the noise."""
    tolerance: float
    subsets: int
    least_epochs: int = 2
    keeps_copy: bool = True
    """Whether there is room for a copy of the image, to go back to if an epoch diverges."""


class Misfit(Protocol):
    """The data's side of the objective: single rays, or a view at a time."""

    pace: Pace
    duals: Array

    @property
    def space(self) -> ImageSpace: ...

    @property
    def views(self) -> int: ...

    def proximal_steps(self, image: Array, frames: NDArray[np.float64], outlier: float) -> Launch: ...

    def rough_steps(self, image: Array, frames: NDArray[np.float64]) -> Launch:
        """Short plain steps, which find the outlines from zero."""

    def begin_epoch(self, random: np.random.Generator) -> NDArray[np.intp]:
        """Shuffles the views. Returns the item of the launches at which each ends."""

    def deviation(self) -> NDArray[np.float64]:
        """The RMS residual of the last epoch in each slice, in standard deviations."""


@dataclass(frozen=True)
class PriorOptions:
    prior: type[Prior]
    background: int
    attenuations: Floats
    """Each material's, on a typical ray."""
    scale: float = 1.0
    tolerance: float | None = None
    relaxation: float | None = None
    seed: int = 0


class Regularized(Iteration):
    """`information` is (slices, materials, materials): the misfit's curvature for one typical pixel."""

    def __init__(
        self,
        misfit: Misfit,
        image: Array,
        information: NDArray[np.float64],
        options: PriorOptions,
        constraints: Constraints,
        *,
        cold: bool,
    ) -> None:
        super().__init__(misfit.space, image, options.seed)
        space, self.misfit, self._options, self._constraints = self.space, misfit, options, constraints
        self.tolerance = misfit.pace.tolerance if options.tolerance is None else options.tolerance
        self.rough_epochs = int(cold)
        self.subsets = min(misfit.pace.subsets, options.prior.most_subsets, misfit.views)
        pull, self.center = space.zeros(), space.zeros()

        whiten, frames = whitening(information, options.prior.emphasis)
        self.frames, self.steps = frames, [step * (options.relaxation or 1.0) for step in misfit.pace.steps]
        # From zero, whitened steps would leave much in the mixture that the data hardly fix, and the prior would take
        # long to undo it. So at first each material is scaled to unit curvature, but the mixtures are not whitened.
        balanced = np.eye(space.materials) / np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, None]
        self.rough_steps = misfit.rough_steps(image, balanced)
        self.drift = space.bind(
            Drift(lattice=space.lattice, share=1 / self.subsets, image=image, pull=pull, center=self.center)
        )
        constrain = WhitenedProjection(space, constraints, space.per_slice(frames), image)
        self.prior = options.prior(
            PriorContext(
                space=space,
                center=self.center,
                image=image,
                whiten=whiten,
                background=options.background,
                scale=options.scale,
                constrain=constrain,
            )
        )
        self.before_epoch = space.zeros() if misfit.pace.keeps_copy else None
        self.change = _Change(space, whiten, image)
        self.arrays |= {"duals": misfit.duals, "pull": pull, "earlier": self.change.earlier}
        self.arrays |= constrain.state | self.prior.state

    def _next_step(self) -> float:
        """The pushes are in proportion to the step, so they are scaled with it."""
        index = min(self.epoch - self.rough_epochs, len(self.steps))
        earlier, step = [self.steps[0], *self.steps, self.steps[-1]][index : index + 2]
        if step != earlier:
            _scale(self.backend, self.misfit.duals, math.sqrt(step / earlier))
            _scale(self.backend, self.arrays["pull"], step / earlier)
        return step

    def step(self, report: Report) -> tuple[float, float]:
        was_running, view_ends = self.running, self.misfit.begin_epoch(self.random())
        if self.before_epoch is not None:
            self.before_epoch[...] = self.image
        if self.epoch < self.rough_epochs:
            self.rough_steps()
        else:
            step = self._next_step()
            step_on_rays = self.misfit.proximal_steps(self.image, self.frames * math.sqrt(step), OUTLIER)
            subset_ends = [int(subset[-1]) for subset in np.array_split(view_ends, self.subsets)]
            for first, last in itertools.pairwise([0, *subset_ends]):
                copy_into(self.backend, self.center, self.image)
                step_on_rays(first, last)
                self.drift()
                self.prior.proximal_step(step / self.subsets)
        self.epoch += 1
        change, residual = self.change.since_last(), self.misfit.deviation()
        broken = ~np.isfinite(change + residual)
        if self.before_epoch is not None:
            self.space.assign(self.image, self.before_epoch, broken)
            self.finish("divergence", broken)
        elif broken.any():
            raise InputError(
                "The images overflow. The data must be -ln(I/I0), and a start must be in g/cm3; if they are, lower the "
                "relaxation."
            )
        if self.tolerance > 0 and self.epoch >= self.rough_epochs + self.misfit.pace.least_epochs:
            self.finish("tolerance", change <= self.tolerance)
        sound = was_running & ~broken
        return float(residual[sound].max(initial=0)), float(change[sound].max(initial=0))

    def finished_images(self, *, last: bool) -> Array:
        if not getattr(self.prior, "corrects_overshoots", False):
            return self.packed_images()
        packed = self.packed_images() if last else self.packed_images().copy()
        correct_overshoots(self.space, packed, self._options.attenuations, self._options.background)
        self._constraints.clip(self.space, packed)
        return packed


def _scale(backend: Backend, array: Array, factor: float) -> None:
    def scale(part: slice) -> None:
        array[part] *= factor

    backend.share(scale, array)


class _Change:
    """The mean change of a pixel in each slice, in units of its noise."""

    def __init__(self, space: ImageSpace, whiten: NDArray[np.float64], image: Array) -> None:
        lattice, self._backend = space.lattice, space.backend
        skip = VOLUME_SKIP if len(space.grid.shape) == 3 else 1
        lines = -(-lattice.outer * lattice.middle // skip)
        self._pixels = lines * lattice.inner / lattice.slices_in_line
        self.earlier = space.backend.zeros(
            (lattice.groups * lines, space.materials, whole_vectors(lattice.inner)), space.real
        )
        self._changes = space.backend.zeros((lattice.groups, lines, lattice.slices_in_line), space.real)
        self._measure = space.bind(
            ImageChange(
                lattice=lattice,
                skip=skip,
                whiten=space.per_slice(whiten),
                image=image,
                earlier=self.earlier,
                changes=self._changes,
            )
        )
        self._measure()

    def since_last(self) -> NDArray[np.float64]:
        self._measure()
        return self._backend.download(self._changes).sum(axis=1, dtype=np.float64).ravel() / self._pixels
