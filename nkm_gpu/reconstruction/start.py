"""The start stage: a first image and any metal in it, by FBP or else by a few plain steps from zero."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.projection.images import FootprintSpace, ImageSpace
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.reconstruction.fbp_start import can_start_from_fbp, fbp_start, filled_readings
from nkm_gpu.reconstruction.metal import FAINTEST_TRACE, find_metal, metal_paths
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.solvers.block.view_misfit import SpectralViews

# A glance takes one pass over every third view, and a rough image two passes over all.
GLANCE_VIEW_STEP, ROUGH_PASSES = 3, 2


@dataclass(frozen=True)
class Start:
    """The solver takes `image` over. It is packed by `space`."""

    space: ImageSpace
    image: Array
    metal: Array | None
    is_cold: bool


def start(problem: Problem, initial: Array | None = None, coarse: Array | None = None) -> Start | None:
    """`initial` is the user's, on the grid that was asked for. A zoom has its `coarse` images. FBP needs no start."""
    if problem.plan.method.by_fbp:
        return None
    space, solved, image, metal = problem.space(), problem.region, None, None
    if problem.plan.method.adapts and isinstance(space, FootprintSpace):
        if can_start_from_fbp(problem.beams, problem.outline.widest):
            image, metal = fbp_start(problem, space)
        # Rough steps from zero would overshoot on the rays that graze so small a grid.
        if image is None and coarse is not None:
            image = space.pack(coarse)
            metal = find_metal(problem.model, space, image)
        if image is None:
            image, metal = start_round_metal(problem, space)
    if initial is not None:
        images = problem.backend.upload(solved.taken_from(initial), space.real)
        image = space.pack(images if image is None else solved.inlaid(space.unpack(image), images))
    if image is not None:
        space.clear_unoccupied(image)
    return Start(space, space.zeros() if image is None else image, metal, image is None)


def _rough_image(problem: Problem, space: FootprintSpace, data: Sequence[Array], view_step: int, passes: int) -> Array:
    views, image = slice(None, None, view_step), space.zeros()
    view_set = ViewSet(space, [some_views(beam, views) for beam in problem.beams])
    packed = view_set.pack([part[None, views] for part in data], padding=math.nan)
    misfit = SpectralViews(view_set, problem.model, packed, view_set.zeros() + 1)
    jacobians = problem.jacobians(space)
    unwhiten = np.eye(space.materials) / np.linalg.norm(jacobians, axis=1)[:, None]
    for seed in range(passes):
        misfit.begin_epoch(np.random.default_rng(seed))
        misfit.rough_steps(image, unwhiten)()
    return image


def start_round_metal(problem: Problem, space: FootprintSpace) -> tuple[Array | None, Array | None]:
    """If a glance shows metal: a start without its streaks, and the metal."""
    data = [filled_readings(problem, index) for index in range(problem.model.channels)]
    if find_metal(problem.model, space, _rough_image(problem, space, data, GLANCE_VIEW_STEP, 1)) is None:
        return None, None
    image = _rough_image(problem, space, data, 1, ROUGH_PASSES)
    if (metal := find_metal(problem.model, space, image)) is None:
        return None, None
    for index, paths in enumerate(metal_paths(space, problem.beams, metal)):
        lines = np.where(to_host(paths) > FAINTEST_TRACE, np.nan, to_host(data[index]).reshape(paths.shape))
        # Rows that are all metal, or all masked, stay so.
        with contextlib.suppress(InputError):
            inpainted(lines[None])
        data[index] = lines
    around = _rough_image(problem, space, data, 1, ROUGH_PASSES)
    # Its fringe in so rough an image may be only a streak, which the prior would then keep.
    cores = metal > metal.max(axis=(-2, -1), keepdims=True) / 2
    return around + (image - around) * space.pack(cores), metal
