"""Minimises the weighted misfit plus an edge-preserving prior. docs/methods.md states the objective.

Each ray keeps a dual variable, the slope of its misfit. A Kaczmarz step on the ray updates that dual, and moves the
image by the update. Between subsets of views the image moves along the sum of all duals, and takes a proximal step of
the prior. At rest the duals balance the prior's gradient exactly, whatever the step size.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import FollowDuals
from nkm_gpu.errors import InputError
from nkm_gpu.physics.model import whitening
from nkm_gpu.solvers.iteration import REASONS, Iteration, Report
from nkm_gpu.solvers.misfit import Misfit, subsets_of
from nkm_gpu.solvers.optimality import (
    FASTEST_FALL,
    TOLERANCE,
    EpochChange,
    Optimality,
    StepSchedule,
    Watched,
    inconsistency,
)
from nkm_gpu.solvers.priors.constraints import Constraints, WhitenedProjection
from nkm_gpu.solvers.priors.protocol import Prior, PriorContext
from nkm_gpu.solvers.refit import Postprocessing, mix
from nkm_gpu.values import Floats


@dataclass(frozen=True)
class PriorOptions:
    prior: type[Prior]
    background: int
    watched: Watched
    completeness: float
    oversampling: float
    leeway: float
    relaxation: float
    lacks_spectra: bool = False
    scale: float = 1.0
    tolerance: float | None = None
    seed: int = 0
    postprocessing: Postprocessing | None = None


class Regularized(Iteration):
    """`information` is (slices, materials, materials): the misfit's curvature for one typical pixel.

    Steps are in whitened units, where that curvature is one.
    """

    measure = "distance from the minimum"
    on_host = (*Iteration.on_host, "steps", "last_steps", "distances", "is_settling")

    def __init__(
        self,
        misfit: Misfit,
        image: Array,
        information: Floats,
        options: PriorOptions,
        constraints: Constraints,
        *,
        cold: bool,
    ) -> None:
        super().__init__(misfit.space, image, options.seed)
        space, self.misfit, self._options = self.space, misfit, options
        is_volume, self.rough_epochs = len(space.grid.shape) == 3, int(cold)
        self.tolerance = TOLERANCE if options.tolerance is None else options.tolerance
        prior_steps = min(subsets_of(space), options.prior.most_subsets)
        self.subsets = min(prior_steps, misfit.rounds)
        # With few views the prior does most of the work, so it gets more steps.
        self.repeats = round(prior_steps / self.subsets / options.completeness)
        self._schedule = StepSchedule.of(options.completeness, options.relaxation)
        self.distances, self.is_settling = np.zeros(space.slices), np.zeros(space.slices, bool)
        self.steps = self.last_steps = np.full(space.slices, self._schedule.first)
        self.duals, self.summed_duals, self.proximal_input = misfit.new_duals(), space.zeros(), space.zeros()

        self.whiten, self.unwhiten = whitening(information, options.prior.emphasis)
        # From zero, whitened steps would leave much in the mixture that the data hardly fix, and the prior would take
        # long to undo it. So at first each material is scaled to unit curvature, but the mixtures are not whitened.
        balanced = np.eye(space.materials) / np.sqrt(np.diagonal(information, axis1=1, axis2=2))[:, None]
        self.rough_steps = misfit.rough_steps(image, balanced)
        self.keep_image = space.copying(self.proximal_input, image)
        self.follow_duals = space.bind(
            FollowDuals(
                lattice=space.lattice,
                share=1 / self.subsets,
                image=image,
                summed_duals=self.summed_duals,
                proximal_input=self.proximal_input,
            )
        )
        constrain = WhitenedProjection(space, constraints, space.per_slice(self.unwhiten), image)
        self.prior = options.prior(
            PriorContext(
                space=space,
                center=self.proximal_input,
                image=image,
                whiten=self.whiten,
                background=options.background,
                scale=options.scale,
                constrain=constrain,
                lacks_spectra=options.lacks_spectra,
            )
        )
        # A volume has no room for a copy to go back to if an epoch diverges.
        self.before_epoch = None if is_volume else space.zeros()
        self.optimality = Optimality(space, information, self.whiten, options.watched, image)
        self.arrays |= {"duals": self.duals, "summed duals": self.summed_duals}
        self.arrays |= self.optimality.state | constrain.state | self.prior.state
        if options.postprocessing:
            self.keep_when_finished("summed duals")

    def _rescale_duals(self) -> None:
        """They are kept in the steps' own metric."""
        ratios, space = self.steps / self.last_steps, self.space
        if (ratios != 1).any():
            factors = float(np.sqrt(ratios[0])) if space.slices == 1 else space.per_slice(np.sqrt(ratios))

            def scale(part: slice) -> None:
                self.duals[part] *= factors

            self.backend.share(scale, self.duals)
            mix(space, ratios[:, None, None] * np.eye(space.materials), self.summed_duals, self.summed_duals)
        self.last_steps = self.steps

    def _proximal_epoch(self, round_ends: Array) -> None:
        self._rescale_duals()
        unwhiten, prior_steps = self.unwhiten * np.sqrt(self.steps)[:, None, None], self.steps / self.subsets
        step_on_rays = self.misfit.proximal_steps(self.image, self.duals, unwhiten)
        subset_ends = [int(subset[-1]) for subset in np.array_split(round_ends, self.subsets)]
        for first, last in itertools.pairwise([0, *subset_ends]):
            self.keep_image()
            step_on_rays(first, last)
            self.follow_duals()
            for _ in range(self.repeats):
                self.prior.proximal_step(prior_steps)

    def _stop_or_choose_steps(self, progress: EpochChange) -> None:
        """Long steps leave the images jittering about the minimum, so they end with one epoch of short ones."""
        is_close, schedule = (self.distances <= self.tolerance) & (self.tolerance > 0), self._schedule
        self.finish("tolerance", self.is_settling | (is_close & (self.steps <= schedule.calm)))
        self.is_settling = is_close & self.running
        following = np.where(self.is_settling, schedule.settling, schedule.after(self.steps, progress, self.epoch))
        self.steps = np.where(self.running, following, self.steps)

    def step(self, report: Report) -> tuple[float, float]:
        was_running, round_ends = self.running, self.misfit.begin_epoch(self.random())
        if self.before_epoch is not None:
            self.before_epoch[...] = self.image
        if self.epoch < self.rough_epochs:
            self.rough_steps()
        else:
            self._proximal_epoch(round_ends)
        self.epoch += 1
        progress, residual = self.optimality.after_epoch(self.steps), self.misfit.deviation()
        options = self._options
        unit = options.completeness * options.leeway * inconsistency(residual, self.epoch) / options.oversampling
        self.distances = np.maximum(
            progress.distance / unit,
            FASTEST_FALL * self.distances * (self.epoch > self.rough_epochs + 2),
        )
        broken = ~np.isfinite(self.distances + residual)
        if self.before_epoch is not None:
            self.space.assign(self.image, self.before_epoch, broken)
            self.finish("divergence", broken)
        elif broken.any():
            raise InputError(
                "The images overflow. The data must be -ln(I/I0), and a start must be in g/cm3; if they are, lower the "
                "relaxation."
            )
        if self.epoch > self.rough_epochs + 1:
            self._stop_or_choose_steps(progress)
        valid = was_running & ~broken
        return float(residual[valid].max(initial=0)), float(self.distances[valid].max(initial=0))

    def finishing(self, *, last: bool) -> Callable[[], Array]:
        postprocessing = self._options.postprocessing
        if postprocessing is None or (self.reasons == REASONS.index("divergence")).any():
            return super().finishing(last=last)
        arrays = [self.as_finished(name) for name in ("image", "summed duals")]
        to_descent = self.whiten.swapaxes(1, 2) @ self.whiten / self.last_steps[:, None, None]
        image, summed_duals = (array if last else array.copy() for array in arrays)
        return functools.partial(postprocessing, image, summed_duals, to_descent)
