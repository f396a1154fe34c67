"""From the settings to the solvers' options."""

from __future__ import annotations

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.planning.problem import Problem
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.denoiser import denoiser_prior
from nkm_gpu.solvers.regularized import Misfit, PriorOptions, Regularized
from nkm_gpu.solvers.row_action.kaczmarz import KaczmarzOptions
from nkm_gpu.starts.first_image import Start
from nkm_gpu.values import Floats

NO_LIMIT = 1e25


def constraints(problem: Problem, space: ImageSpace, support: Array | None) -> Constraints:
    """`support` is on the grid that was asked for."""
    limits, bounds = None, problem.plan.settings["bounds"]
    if bounds is not None:
        given = np.array(bounds, float)
        pairs = np.where(np.isnan(given), [-NO_LIMIT, NO_LIMIT], given)
        limits = problem.backend.upload(np.broadcast_to(pairs, (space.materials, 2)).T, space.real)
    return Constraints(limits, None if support is None else space.pack(problem.part.domain.solved.taken_from(support)))


def regularized(problem: Problem, misfit: Misfit, start: Start, coverage: Floats, limits: Constraints) -> Regularized:
    """`coverage` is each channel's sum of squared path lengths through a typical pixel."""
    space, settings, model = start.space, problem.plan.settings, problem.model
    jacobians = problem.jacobians(space)
    weights = coverage / space.pad(np.transpose([problem.noise(index).variance for index in range(model.channels)]))
    information = np.einsum("sp,spi,spj->sij", weights, jacobians, jacobians)
    options = PriorOptions(
        PRIORS[prior] if isinstance(prior := settings["prior"], str) else denoiser_prior(prior),
        model.background,
        model.usual_jacobian.mean(axis=0),
        float(settings["regularization"]),
        settings["tolerance"],
        settings["relaxation"],
        settings["seed"],
    )
    return Regularized(misfit, start.image, information, options, limits, cold=start.is_cold)


def kaczmarz_options(problem: Problem) -> KaczmarzOptions:
    settings, two_step = problem.plan.settings, problem.plan.method.two_step
    strategy, plain = ("waves", False) if two_step else (settings["strategy"], settings["solver"] == "plain")
    return KaczmarzOptions(
        strategy, plain, settings["relaxation"], settings["tolerance"], settings["theta"], settings["seed"]
    )
