"""Where FBP cannot be used: a few plain steps from zero, which are enough to show metal."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.corrections.metal import FAINTEST_TRACE, find_metal, metal_paths
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.planning.problem import Problem
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.block.view_misfit import SpectralViews
from nkm_gpu.starts.readings import filled_readings

# A glance takes one pass over every third view, and a rough image two passes over all.
GLANCE_VIEW_STEP, ROUGH_PASSES = 3, 2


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
