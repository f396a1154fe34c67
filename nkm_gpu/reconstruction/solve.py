"""The solve stage: from one part's rays and its start to its images."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import Array, all_finite, to_host
from nkm_gpu.errors import InputError
from nkm_gpu.reconstruction.by_rays import KeptRows, ray_solver
from nkm_gpu.reconstruction.by_views import view_solver
from nkm_gpu.reconstruction.epochs import Run, iterate
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.review_sample import PartSample, sample_of_part
from nkm_gpu.reconstruction.start import Start, start
from nkm_gpu.reconstruction.two_step import Statuses, by_fbp
from nkm_gpu.solvers.iteration import REASONS, Epoch, Iteration

OVERFLOW = "The data lie so far outside the model's range that the images overflow. They must be -ln(I/I0)."


@dataclass(frozen=True)
class PartSolution:
    """One part's. `images` are (materials, [slices,] y, x), on the grid that was asked for."""

    images: Array
    stop_reason: str
    history: tuple[Epoch, ...]
    device: str
    sample: PartSample


class _Iterated(NamedTuple):
    finish: Callable[[], Array]
    stop_reason: str
    history: list[Epoch]
    statuses: Statuses


def _as_asked(problem: Problem, images: Array, run: Run) -> Array:
    images = problem.part.domain.cut_out(images if problem.plan.stack else images[:, 0])
    return images if run.keeps_on_device else problem.backend.download(images)


def _iterated(problem: Problem, first: Start, surroundings: Array | None, run: Run, kept: KeptRows) -> _Iterated:
    """The solver's arrays live no longer than this call."""
    solver: Iteration
    if problem.plan.projector == "footprint":
        solver, statuses = view_solver(problem, first, run.support, surroundings)
    else:
        solver, statuses = ray_solver(problem, first, kept.of(problem), run.support)

    def images_so_far() -> Array:
        return _as_asked(problem, problem.with_air(first.space.unpack(solver.finishing(last=False)())), run)

    slices = None if problem.plan.is_whole and not problem.plan.stack else problem.part.slices
    history = iterate(solver, problem.plan.settings["max_epochs"], run, slices, images_so_far)
    return _Iterated(solver.finishing(last=True), REASONS[solver.reasons.max()], history, statuses)


class Surroundings(NamedTuple):
    """For a zoom: coarse images of the object with a hole at the solved grid, and on that grid what was there."""

    outside: Array | None = None
    inside: Array | None = None


def solve_surroundings(problem: Problem) -> Surroundings:
    coarse, domain = problem.surroundings(), problem.part.domain
    if coarse is None or domain.surroundings is None or (first := start(coarse)) is None:
        return Surroundings()
    solver = view_solver(coarse, first, None, None)[0]
    iterate(solver, problem.plan.settings["max_epochs"], Run(), None, solver.images)
    images = solver.images()
    hole = domain.solved.within(domain.surroundings, domain.factors)
    inside = to_host(images[hole]).copy()
    for axis, factor in enumerate(np.broadcast_to(domain.factors, 3)[: len(problem.grid.shape)]):
        inside = inside.repeat(factor, axis=-1 - axis)
    images[hole] = 0
    return Surroundings(images, inside)


def solve(problem: Problem, first: Start | None, surroundings: Array | None, run: Run, kept: KeptRows) -> PartSolution:
    if first is None:
        (images, statuses), reason, history = by_fbp(problem), "direct", list[Epoch]()
    else:
        finish, reason, history, statuses = _iterated(problem, first, surroundings, run, kept)
        images = first.space.unpack(finish())
        # The packed rays go before the air is added and the sample is projected.
        del finish
        images = problem.with_air(images)
    if not all_finite(images):
        raise InputError(OVERFLOW)
    sample = sample_of_part(problem, images, surroundings, first.metal if first else None, statuses, kept)
    return PartSolution(_as_asked(problem, images, run), reason, tuple(history), problem.backend.name, sample)
