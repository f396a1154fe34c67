"""Solvers that step on one ray at a time, set up for a problem."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import by_ray
from nkm_gpu.reconstruction.method import fits_counts
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.solver_options import constraints, kaczmarz_options, regularized
from nkm_gpu.reconstruction.start import Start
from nkm_gpu.reconstruction.two_step import NONE_DECOMPOSED, Statuses, covariance, decomposed
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.solvers.row_action.equations import Equations, LinearEquations, SpectralEquations
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz
from nkm_gpu.solvers.row_action.ray_misfit import RayMisfit
from nkm_gpu.values import digest


class KeptRows:
    """Keeps the matrix rows of the last geometry for the next scan or part. Safe to share between threads."""

    def __init__(self) -> None:
        self._lock, self._kept = threading.Lock(), dict[str, RowSet]()

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptRows, ()

    def clear(self) -> None:
        self._kept = {}

    def of(self, problem: Problem) -> RowSet:
        beams = problem.distinct_beams
        arguments = beams, problem.grid, problem.plan.projector, problem.real.name
        with self._lock:
            if (rows := self._kept.get(key := digest(*arguments))) is None:
                self.clear()
                rows = self._kept[key] = RowSet(*arguments, problem.backend.threads)
            return rows


def _equations(problem: Problem, space: TracedSpace, rows: RowSet) -> tuple[Equations, Statuses]:
    has_prior, channels = problem.plan.method.has_prior, range(problem.model.channels)

    def packed(of_channel: Callable[[int], Array]) -> Array:
        return by_ray(space, [of_channel(index)[None] for index in channels])

    if not problem.plan.method.two_step:
        variance = packed(problem.variances) if has_prior else None
        photons = packed(problem.photon_variances) if fits_counts(problem.plan.settings) else None
        return SpectralEquations(
            space, rows, packed(problem.readings), problem.model, variance, photons
        ), NONE_DECOMPOSED
    paths, statuses = decomposed(problem)
    variance = by_ray(space, [covariance(problem, paths, problem.variances)], space.materials**2) if has_prior else None
    return LinearEquations(space, rows, by_ray(space, [paths], space.materials), variance), statuses


def ray_solver(problem: Problem, start: Start, rows: RowSet, support: Array | None) -> tuple[Iteration, Statuses]:
    space = start.space
    assert isinstance(space, TracedSpace)
    (equations, statuses), limits = _equations(problem, space, rows), constraints(problem, space, support)
    if not problem.plan.method.has_prior:
        return Kaczmarz(equations, start.image, problem.jacobians(space), kaczmarz_options(problem), limits), statuses
    coverage = np.add.reduceat(rows.tracing.squared_norms, rows.channel_starts[:-1], dtype=np.float64)
    return regularized(problem, RayMisfit(equations), start, coverage / np.prod(rows.grid.shape), limits), statuses
