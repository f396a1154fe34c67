"""Solvers that step on a view at a time, set up for a problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import axis_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.measurement.variance import METAL_ERROR
from nkm_gpu.physics.model import whitening
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import SQUARED_CHORDS, ViewSet
from nkm_gpu.reconstruction.metal import metal_paths
from nkm_gpu.reconstruction.method import fits_counts
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.solver_options import constraints, kaczmarz_options, regularized
from nkm_gpu.reconstruction.start import Start
from nkm_gpu.reconstruction.two_step import NONE_DECOMPOSED, Statuses, covariance, decomposed
from nkm_gpu.solvers.block.block_kaczmarz import BlockKaczmarz
from nkm_gpu.solvers.block.view_misfit import LinearViews, SpectralViews, ViewMisfit
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.values import Floats


def pixel_coverage(beams: Sequence[Beam], grid: Grid) -> Floats:
    """For each beam, the sum of its rays' squared lengths within a typical pixel."""
    coverage, field = [], max(beam.field_radius for beam in beams)
    for beam in beams:
        spacing = beam.ray_spacing or grid.pixel_size
        views = beam.views * min(1, beam.columns * spacing / max(2 * field, spacing))
        if beam.rows:
            # A helix sees each slice in only some of its views.
            views *= grid.slice_thickness * beam.rows / np.ptp(axis_heights(beam))
        coverage.append(SQUARED_CHORDS * views * grid.pixel_size**3 / spacing)
    return np.array(coverage)


def _misfit(
    problem: Problem, view_set: ViewSet, metal: Array | None, outside: Array | None
) -> tuple[ViewMisfit, Statuses]:
    """Without a prior, all variances are one."""
    method, space, channels = problem.plan.method, view_set.space, problem.model.channels

    def variance_of(channel: int) -> Array:
        variance = problem.variances(channel)
        if metal is not None:
            variance += (
                METAL_ERROR * metal_paths(space, [problem.beams[channel]], metal)[0].reshape(variance.shape)
            ) ** 2
        return variance

    if not method.two_step:
        data = view_set.pack_channels(problem.readings, channels, math.nan)
        if not method.has_prior:
            unweighted = SpectralViews(view_set, problem.model, data, view_set.zeros() + 1, None, outside, singly=True)
            return unweighted, NONE_DECOMPOSED
        variance, photons = view_set.pack_channels(variance_of, channels, 1), None
        if fits_counts(problem.plan.settings):
            # As a rule one view stands for all.
            of_one_view = not problem.photons_vary_by_view
            views = ViewSet(space, [some_views(beam, slice(1)) for beam in view_set.beams]) if of_one_view else view_set
            photons = views.pack_channels(
                functools.partial(problem.photon_variances, of_one_view=of_one_view), channels
            )
        least = np.transpose([problem.noise(k).terms.floor for k in range(channels)])
        if metal is not None:
            # The error behind metal differs between the spectra, so in its slices none is taken to be shared.
            least[metal[0].reshape(len(least), -1).any(axis=1)] = 1e30
        misfit = SpectralViews(view_set, problem.model, data, variance, photons, outside, least_variance=least)
        return misfit, NONE_DECOMPOSED
    paths, statuses = decomposed(problem, fitted=problem.slices == 1)
    if method.has_prior:
        covariances = view_set.pack([covariance(problem, paths, variance_of)])
    else:
        covariances = view_set.zeros(space.materials**2)
        covariances[:, :, :: space.materials + 1] = 1
    packed = view_set.pack([paths], padding=math.nan)
    return LinearViews(view_set, packed, covariances, outside, singly=not method.has_prior), statuses


def view_solver(
    problem: Problem, start: Start, support: Array | None, surroundings: Array | None
) -> tuple[Iteration, Statuses]:
    space, method, outside = start.space, problem.plan.method, None
    assert isinstance(space, FootprintSpace)
    view_set = ViewSet(space, problem.distinct_beams)
    if surroundings is not None:
        coarse = FootprintSpace(space.backend, space.real, problem.part.domain.widest, space.materials, space.count)
        outside = ViewSet(coarse, view_set.beams).project(coarse.pack(surroundings))
    (misfit, statuses), limits = _misfit(problem, view_set, start.metal, outside), constraints(problem, space, support)
    if method.has_prior:
        return regularized(problem, misfit, start, pixel_coverage(problem.plan.beams, space.grid), limits), statuses
    jacobians = problem.jacobians(space)
    unwhiten = whitening(jacobians.swapaxes(1, 2) @ jacobians)[1]
    unwhiten = np.broadcast_to(np.eye(space.materials), unwhiten.shape) if method.two_step else unwhiten
    return BlockKaczmarz(misfit, start.image, unwhiten, misfit.data_norm(), kaczmarz_options(problem), limits), statuses
