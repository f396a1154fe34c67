"""Solvers that step on one ray at a time, set up for a problem."""

from __future__ import annotations

import itertools

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.data.scan import view_sample
from nkm_gpu.evidence.scan_evidence import Residuals
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import by_ray
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.solvers.row_action.equations import Equations, LinearEquations, SpectralEquations
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz
from nkm_gpu.solvers.row_action.ray_misfit import RayMisfit
from nkm_gpu.solving.problem import Problem


def ray_solver(problem: Problem, rows: RowSet, initial: Array | None, support: Array | None) -> Iteration:
    space = TracedSpace(problem.backend, problem.real, rows.grid, len(problem.model.materials), problem.slices)
    has_prior = bool(problem.settings["regularization"])
    if problem.two_step:
        paths = problem.decompose()
        variance = by_ray(space, [problem.covariance(paths)], space.materials**2) if has_prior else None
        equations: Equations = LinearEquations(space, rows, by_ray(space, [paths], space.materials), variance)
    else:
        variance = by_ray(space, [part[None] for part in problem.variances]) if has_prior else None
        data = by_ray(space, [part[None] for part in problem.data])
        equations = SpectralEquations(space, rows, data, problem.model, variance)
    problem.variances.clear()
    image = space.zeros() if initial is None else space.pack(initial)
    if has_prior:
        coverage = np.add.reduceat(rows.tracing.squared_norms, rows.channel_starts[:-1], dtype=np.float64)
        coverage /= np.prod(rows.grid.shape)
        return problem.regularized(RayMisfit(equations), image, coverage, support, cold=initial is None)
    constraints = problem.constraints(space, support)
    return Kaczmarz(equations, image, problem.jacobians(space), problem.kaczmarz_options(), constraints)


def traced_residuals(problem: Problem, rows: RowSet, images: Array) -> Residuals:
    """Over every ray."""
    model = problem.model
    space = TracedSpace(problem.backend, problem.real, rows.grid, len(model.materials), problem.slices)
    packed, data = space.pack(images), problem.data
    data = data or [part.weigh(problem.backend, problem.real, variances=False)[0] for part in problem.readings]
    groups = [([part], model.channel(p)) for p, part in enumerate(data)] if problem.two_step else [(data, model)]
    misfit, size, lines = np.zeros(space.slices), np.zeros(space.slices), []
    for parts, spectra in groups:
        equations = SpectralEquations(space, rows, by_ray(space, [part[None] for part in parts]), spectra)
        equations.measure(packed)
        misfit += equations.residual_norm() ** 2
        size += equations.data_norm() ** 2
        for beam, (start, end) in zip(rows.beams, itertools.pairwise(rows.channel_starts), strict=True):
            views = equations.residuals[start:end].reshape(beam.views, -1, space.slices)[view_sample(beam.views)]
            lines.append(problem.backend.download(views)[..., : space.count].swapaxes(1, 2).astype(np.float64))
    misses = [rows.misses(0 if problem.two_step else index) for index in range(model.channels)]
    return Residuals(lines, misfit[: space.count], size[: space.count], [m[view_sample(len(m))] for m in misses])
