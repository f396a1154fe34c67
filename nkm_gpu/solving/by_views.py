"""Solvers that step on a view at a time, set up for a problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.corrections.metal import find_metal, start_round_metal, weigh_metal
from nkm_gpu.data.scan import view_sample
from nkm_gpu.evidence.outline import Outline
from nkm_gpu.evidence.scan_evidence import Residuals
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import axis_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.physics.model import whitening
from nkm_gpu.planning.domain import Domain
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.block.block_kaczmarz import BlockKaczmarz
from nkm_gpu.solvers.block.view_misfit import WARM_PLANE_PACE, WARM_VOLUME_PACE, LinearViews, SpectralViews, ViewMisfit
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.solvers.per_ray.ray_model import RayModel
from nkm_gpu.solving.problem import Problem
from nkm_gpu.starts.fbp import can_start_from_fbp, fbp_start, rough_paths
from nkm_gpu.values import Floats

# The mean over directions of the integral of a unit square's squared chords, less what a field's corners miss.
SQUARED_CHORDS = 0.9
# Beside metal only the prior fills in what the rays leave open, a little in each epoch.
METAL_TOLERANCE = 0.015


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


def view_solver(
    problem: Problem,
    domain: Domain,
    outline: Outline | None,
    *,
    initial: Array | None = None,
    support: Array | None = None,
    surroundings: Array | None = None,
) -> Iteration:
    """`initial` is on the grid asked for, `support` on the one solved on, and `surroundings` on the widest."""
    backend, model, has_prior = problem.backend, problem.model, bool(problem.settings["regularization"])
    space = FootprintSpace(backend, problem.real, domain.solved.grid(), len(model.materials), problem.slices)
    view_set = ViewSet(space, problem.beams[:1] if problem.two_step else problem.beams)
    paths = problem.decompose(fitted=problem.slices == 1) if problem.two_step else None

    image = None
    if outline and can_start_from_fbp(problem.beams, outline.widest):
        image = _start(problem, space, outline, paths)
    image_is_fbp = image is not None and initial is None
    if outline and image is None:
        image = start_round_metal(problem, space)
    cold = image is None and initial is None
    if initial is not None:
        images = space.unpack(space.zeros() if image is None else image)
        images[domain.asked.within(domain.solved)] = backend.upload(initial, space.real)
        image = space.pack(images)
    image = space.zeros() if image is None else image

    outside = None
    if surroundings is not None:
        coarse = FootprintSpace(backend, space.real, domain.widest, space.materials, space.count)
        outside = ViewSet(coarse, view_set.beams).project(coarse.pack(surroundings))
    misfit = _misfit(problem, view_set, paths, outside)
    del paths
    if any(finding.code == "metal" for finding in problem.findings):
        misfit.pace = dataclasses.replace(misfit.pace, tolerance=METAL_TOLERANCE)
    elif image_is_fbp and outline and not any(shadows.truncation for shadows in outline.shadows):
        misfit.pace = WARM_VOLUME_PACE if len(space.grid.shape) == 3 else WARM_PLANE_PACE
    if has_prior:
        return problem.regularized(misfit, image, pixel_coverage(problem.beams, space.grid), support, cold=cold)
    jacobians = problem.jacobians(space)
    frames = whitening(jacobians.swapaxes(1, 2) @ jacobians)[1]
    frames = np.broadcast_to(np.eye(space.materials), frames.shape) if problem.two_step else frames
    constraints = problem.constraints(space, support)
    return BlockKaczmarz(misfit, image, frames, misfit.data_norm(), problem.kaczmarz_options(), constraints)


def _start(problem: Problem, space: FootprintSpace, outline: Outline, paths: Array | None) -> Array | None:
    """Also weighs down the rays through any metal that the start shows."""
    beam = problem.beams[outline.widest]
    rough = rough_paths(problem, outline.widest) if paths is None else paths
    rough = rough.reshape(space.materials, beam.views, -1, beam.columns)
    image = fbp_start(problem, space, rough, outline)
    if image is None or (metal := find_metal(problem, space, image)) is None:
        return image
    trace = to_host(weigh_metal(problem, space.grid, metal)[outline.widest]).reshape(rough.shape[1:])
    # Bridging those rays leaves the metal out, and its streaks with it.
    around = fbp_start(
        problem, space, problem.backend.upload(np.where(trace, np.nan, to_host(rough)), space.real), outline
    )
    return image if around is None else around + (image - around) * space.pack(metal > 0)


def _misfit(problem: Problem, view_set: ViewSet, paths: Array | None, outside: Array | None) -> ViewMisfit:
    """Takes the problem's data over. Without a prior, all variances are one."""
    has_prior, materials = bool(problem.settings["regularization"]), view_set.space.materials
    if paths is None:
        data = view_set.pack([part[None] for part in problem.data], padding=math.nan)
        problem.data.clear()
        variance = view_set.pack([part[None] for part in problem.variances], 1) if has_prior else view_set.zeros() + 1
        problem.release()
        return SpectralViews(view_set, problem.model, data, variance, outside)
    problem.data.clear()
    if has_prior:
        covariance = view_set.pack([problem.covariance(paths)])
    else:
        covariance = view_set.zeros(materials**2)
        covariance[:, :, :: materials + 1] = 1
    problem.release()
    return LinearViews(view_set, view_set.pack([paths], padding=math.nan), covariance, outside)


def sampled_residuals(problem: Problem, domain: Domain, images: Array, surroundings: Array | None = None) -> Residuals:
    """Over a sample of the views, which costs a small share of an epoch."""
    backend, model, real = problem.backend, problem.model, problem.real
    beams = [some_views(beam, view_sample(beam.views)) for beam in problem.beams[: 1 if problem.two_step else None]]
    parts = [(domain.solved.grid(), images)] + ([] if surroundings is None else [(domain.widest, surroundings)])
    projected = []
    for grid, values in parts:
        space = FootprintSpace(backend, real, grid, len(model.materials), problem.slices)
        view_set = ViewSet(space, beams)
        projected.append(view_set.project(space.pack(values)))
    packed, lines, misfit, size = (
        sum(projected[1:], projected[0]),
        [],
        np.zeros(problem.slices),
        np.zeros(problem.slices),
    )
    for index, (readings, beam) in enumerate(zip(problem.readings, problem.beams, strict=True)):
        paths, data = view_set.unpack(packed, min(index, len(beams) - 1)), readings.sampled(view_sample(beam.views))
        predicted = RayModel(backend, model.channel(index), real).values(paths.reshape(len(paths), -1))
        residuals = data - backend.download(predicted).reshape(data.shape)
        residuals[np.isnan(data)] = 0
        lines.append(residuals)
        misfit += np.einsum("vsc,vsc->s", residuals, residuals)
        size += (np.fmax(data, 0) ** 2).sum(axis=(0, 2))
    return Residuals(lines, misfit, size, None)
