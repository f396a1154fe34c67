"""The first of two steps: basis line integrals for each ray that the channels share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.backends.protocol import copy_into
from nkm_gpu.data.scan import repeating_photons
from nkm_gpu.projection.fbp import filtered_backprojection
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.solvers.per_ray.inverse_fit import fit_if_worthwhile
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions

# How many of a part's own rays ended with each Status.
Statuses = NDArray[np.int64]
NONE_DECOMPOSED: Statuses = np.zeros(len(Status), np.int64)


class Decomposed(NamedTuple):
    paths: Array
    """(materials, views, slices, cells), with NaN for unsolved rays."""
    statuses: Statuses


def _of_all_channels(problem: Problem, of_channel: Callable[[int], Array]) -> Array:
    stacked = problem.backend.zeros((problem.model.channels, problem.scan.channels[0].sinogram.size), problem.real)
    for index in range(len(stacked)):
        copy_into(problem.backend, stacked[index], of_channel(index).ravel())
    return stacked


def _count_statuses(problem: Problem, status: Array) -> Statuses:
    own, counts = problem.own_rays(problem.beams[0]), NONE_DECOMPOSED.copy()
    counts[Status.CONVERGED] = own.sum() * problem.beams[0].columns
    if int(status.max()):
        of_own = to_host(status).reshape(*own.shape, -1)[own]
        counts[:] = [np.count_nonzero(of_own == reason) for reason in Status]
    return counts


def decomposed(problem: Problem, *, fitted: bool = False) -> Decomposed:
    """With `fitted`, a polynomial inverse may stand in for the iteration where it is as accurate."""
    settings, channels = problem.plan.settings, problem.scan.channels
    rays, photons = RayModel(problem.backend, problem.model, problem.real), None
    if len(channels) > rays.materials and all(channel.photons is not None for channel in channels):
        table = repeating_photons([channel.photons for channel in channels], channels[0].sinogram.shape)
        photons = problem.backend.upload(table, rays.real)
    options = RayOptions(
        settings["strategy"], theta=settings["theta"], seed=settings["seed"], deepest_valley=False, mask_failures=True
    )
    data = _of_all_channels(problem, problem.readings)
    fit = fit_if_worthwhile(rays, data, options) if fitted else None
    paths, status = fit.solve(rays, data, options) if fit else rays.solve(data, options, photons=photons)
    shape = rays.materials, problem.beams[0].views, problem.slices, -1
    return Decomposed(paths.reshape(shape), _count_statuses(problem, status))


def covariance(problem: Problem, paths: Array, variance_of: Callable[[int], Array]) -> Array:
    rays, variances = RayModel(problem.backend, problem.model, problem.real), _of_all_channels(problem, variance_of)
    return rays.covariance(paths.reshape(len(paths), -1), variances).reshape(-1, *paths.shape[1:])


def by_fbp(problem: Problem) -> tuple[Array, Statuses]:
    """(materials, slices, *grid.shape)"""
    backend, beam, grid = problem.backend, problem.beams[0], problem.grid
    paths, statuses = decomposed(problem, fitted=problem.slices == 1)
    paths = paths.reshape(len(paths), beam.views, -1, beam.columns)
    if not math.isfinite(float(paths[0].sum())):
        paths = backend.upload(inpainted(backend.download(paths)), problem.real)
    images = filtered_backprojection(backend, problem.real, paths, beam, grid)
    return images.reshape(len(images), problem.slices, *grid.shape), statuses
