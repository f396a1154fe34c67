"""From the settings to the solvers' options."""

from __future__ import annotations

import functools

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.geometry.field_of_view import share_of_directions, views_of_a_voxel
from nkm_gpu.geometry.resampling import binned, some_views
from nkm_gpu.projection.images import FootprintSpace, ImageSpace
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.reconstruction.metal import least_metal
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.start import Start
from nkm_gpu.solvers.block.view_misfit import DESCENT_VIEWS
from nkm_gpu.solvers.misfit import Misfit
from nkm_gpu.solvers.optimality import Watched, completeness, leeway, oversampling
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.denoiser import denoiser_prior
from nkm_gpu.solvers.refit import Postprocessing
from nkm_gpu.solvers.regularized import PriorOptions, Regularized
from nkm_gpu.solvers.row_action.kaczmarz import KaczmarzOptions
from nkm_gpu.values import Floats

NO_LIMIT = 1e25
# As a share of the object's mean attenuation.
LIGHTEST_MATTER = 0.2
# The refit's ramp filter takes the views to be spread over all directions, and overshoots by the inverse of their
# share.
LEAST_DIRECTIONS = 0.75


def constraints(problem: Problem, space: ImageSpace, support: Array | None) -> Constraints:
    """`support` is on the grid that was asked for."""
    limits, bounds = None, problem.plan.settings["bounds"]
    if bounds is not None:
        given = np.array(bounds, float)
        pairs = np.where(np.isnan(given), [-NO_LIMIT, NO_LIMIT], given)
        limits = problem.backend.upload(np.broadcast_to(pairs, (space.materials, 2)).T, space.real)
    return Constraints(limits, None if support is None else space.pack(problem.region.taken_from(support)))


def _watched(problem: Problem, space: ImageSpace) -> Watched:
    """The object, less any metal, on the grid that was asked for."""
    model, region = problem.model, problem.region
    level = np.mean([problem.noise(index).level for index in range(model.channels)], axis=0)
    asked = problem.part.domain.asked.shared_with(region)
    box = asked if (asked.first < asked.end).all() else region
    first, end = (tuple(ends - region.first) for ends in (box.first, box.end))
    lightest = space.pad(LIGHTEST_MATTER * level / max(2 * problem.outline.radius, space.grid.pixel_size))
    return Watched(first, end, model.usual_jacobian.mean(axis=0), lightest, least_metal(model))


def _seen_shares(problem: Problem, space: ImageSpace) -> Array | None:
    """A packed image of the share of each pixel's directions in which enough spectra measured; None without masks.

    A few neighbouring views count as one direction, since a ray that is masked in only some of them hides none.
    """
    channels, beams, least = range(problem.model.channels), problem.distinct_beams, None
    if not isinstance(space, FootprintSpace) or all(problem.noise(index).measured.min() == 1 for index in channels):
        return None
    for index, beam in enumerate(beams):
        run, own = min(beam.views, max(3, int(views_of_a_voxel(beam) / DESCENT_VIEWS))), channels[index :: len(beams)]
        views = slice(run // 2, beam.views // run * run, run)
        view_set = ViewSet(space, [some_views(beam, views)])
        spectra = sum(binned(~np.isnan(problem.readings(channel)), run, 0) > 0 for channel in own)
        rays, sums = view_set.zeros(space.materials), []
        for fewest in (min(len(own), space.materials), 0):
            cells = view_set.of_channel(rays, 0)
            cells[...] = np.reshape(spectra >= fewest, cells.shape[1:])
            sums.append(view_set.backproject(rays) + 1e-20)
        sums[0] /= sums[1]
        least = sums[0] if least is None else np.minimum(least, sums[0], out=least)
    return least


def regularized(problem: Problem, misfit: Misfit, start: Start, coverage: Floats, limits: Constraints) -> Regularized:
    """`coverage` is each channel's sum of squared path lengths through a typical pixel."""
    space, settings, model = start.space, problem.plan.settings, problem.model
    jacobians = problem.jacobians(space)
    noise = [problem.noise(index) for index in range(model.channels)]
    weights = coverage / space.pad(np.transpose([each.variance / each.measured for each in noise]))
    information = np.einsum("sp,spi,spj->sij", weights, jacobians, jacobians)
    prior = PRIORS[name] if isinstance(name := settings["prior"], str) else denoiser_prior(name)
    spacing = max(beam.ray_spacing for beam in problem.beams)
    width = 2 * problem.outline.radius / max(space.grid.pixel_size, spacing)
    is_postprocessed = settings["postprocess"] and getattr(prior, "is_postprocessed", False)
    spread = spacing if share_of_directions(problem.plan.beams) > LEAST_DIRECTIONS else None
    seen = functools.partial(_seen_shares, problem, space)
    options = PriorOptions(
        prior=prior,
        background=model.background,
        watched=_watched(problem, space),
        completeness=completeness(min(map(views_of_a_voxel, problem.plan.beams)), width),
        leeway=leeway(problem.outline.truncation),
        oversampling=oversampling(spacing, space.grid.pixel_size),
        relaxation=settings["relaxation"] or 1.0,
        lacks_spectra=problem.outline.leaves_a_field,
        scale=float(settings["regularization"]),
        tolerance=settings["tolerance"],
        seed=settings["seed"],
        postprocessing=Postprocessing(misfit, model, information, limits, spread, seen) if is_postprocessed else None,
    )
    return Regularized(misfit, start.image, information, options, limits, cold=start.is_cold)


def kaczmarz_options(problem: Problem) -> KaczmarzOptions:
    settings, two_step = problem.plan.settings, problem.plan.method.two_step
    strategy, plain = ("waves", False) if two_step else (settings["strategy"], settings["solver"] == "plain")
    return KaczmarzOptions(
        strategy, plain, settings["relaxation"], settings["tolerance"], settings["theta"], settings["seed"]
    )
