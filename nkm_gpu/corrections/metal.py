"""Rays through metal. Two basis materials and square pixels fit them worst, and they are the most attenuated.

They are kept, since they alone show the metal, but are given less weight the more of it they cross.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.data.finding import Finding
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.quantities import combined
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.block.view_misfit import SpectralViews
from nkm_gpu.solving.problem import Problem

# Metal attenuates this many times more than compact bone, and than the rest of the object.
OVER_BONE, OVER_OBJECT, BONE_DENSITY = 1.6, 3.0, 1.92
# Streaks beside the metal stay under this share of its peak.
OF_PEAK = 0.3
# The error of a reading, as a share of what the metal alone attenuates.
METAL_ERROR = 0.1
GLANCE_VIEW_STEP, ROUGH_PASSES = 3, 2


def find_metal(problem: Problem, space: FootprintSpace, image: Array) -> Array | None:
    """The attenuation in 1/cm of the metal in a packed image, (1, count, *grid.shape) on the host, if there is any."""
    model, bone = problem.model, Material.named("bone")
    shares = model.usual_shares.mean(axis=0)
    least, images = OVER_BONE * BONE_DENSITY * float(bone.at(model.energies) @ shares), space.as_images(image)
    attenuation = combined(images, model.attenuation @ shares)
    if float(attenuation.max()) < least:
        return None
    attenuation = to_host(attenuation).reshape(space.count, -1)
    metal = np.zeros_like(attenuation)
    for values, found in zip(attenuation, metal, strict=True):
        sample = values[:: max(1, values.size // 50_000)]
        matter = sample[sample > 0.08 * least]
        found[...] = values * (
            values > max(least, OF_PEAK * values.max(), OVER_OBJECT * np.median(matter) if matter.size else 0)
        )
    return metal.reshape(1, space.count, *space.grid.shape) if metal.any() else None


def weigh_metal(problem: Problem, grid: Grid, metal: Array) -> list[Array]:
    """Widens the problem's variances. Returns which rays of each channel meet the metal."""
    from scipy.ndimage import maximum_filter

    # Rays that graze it are the least like their model.
    widened = maximum_filter(metal, (1, 1, *[3] * len(grid.shape)))
    space = FootprintSpace(problem.backend, problem.real, grid, 1, problem.slices)
    view_set = ViewSet(space, problem.beams)
    packed = view_set.project(space.pack(widened))
    crossed = [view_set.unpack(packed, index).reshape(data.shape) for index, data in enumerate(problem.data)]
    traces = [paths > 0.02 for paths in crossed]
    problem.weigh_again(traces)
    for variance, paths in zip(problem.variances, crossed, strict=True):
        variance += (METAL_ERROR * paths) ** 2
    share = float(np.mean([float(trace.sum()) / trace.size for trace in traces]))
    problem.findings.append(
        Finding(
            code="metal",
            cause=f"{share:.0%} of the rays cross metal, and were down-weighted.",
            size=share,
            unit="of the rays",
            remedy="Do not trust values in the metal or beside it.",
        )
    )
    return traces


def _rough_image(problem: Problem, space: FootprintSpace, data: Sequence[Array], view_step: int, passes: int) -> Array:
    """By plain steps from zero, on every so many views."""
    views, image = slice(None, None, view_step), space.zeros()
    view_set = ViewSet(space, [some_views(beam, views) for beam in problem.beams])
    packed = view_set.pack([part[None, views] for part in data], padding=math.nan)
    misfit = SpectralViews(view_set, problem.model, packed, view_set.zeros() + 1)
    frames = np.eye(space.materials) / np.linalg.norm(problem.jacobians(space), axis=1)[:, None]
    for seed in range(passes):
        misfit.begin_epoch(np.random.default_rng(seed))
        misfit.rough_steps(image, frames)()
    return image


def start_round_metal(problem: Problem, space: FootprintSpace) -> Array | None:
    """Where FBP cannot be used. If a glance shows metal, weighs down its rays and returns a start without streaks."""
    if find_metal(problem, space, _rough_image(problem, space, problem.data, GLANCE_VIEW_STEP, 1)) is None:
        return None
    image = _rough_image(problem, space, problem.data, 1, ROUGH_PASSES)
    if (metal := find_metal(problem, space, image)) is None:
        return None
    beside = []
    for beam, data, trace in zip(problem.beams, problem.data, weigh_metal(problem, space.grid, metal), strict=True):
        lines = np.where(to_host(trace), np.nan, to_host(data)).reshape(1, beam.views, -1, beam.columns)
        # Rows that are all metal, or all masked, stay so.
        with contextlib.suppress(InputError):
            inpainted(lines)
        beside.append(lines.reshape(data.shape))
    around = _rough_image(problem, space, beside, 1, ROUGH_PASSES)
    # Its fringe in so rough an image may be only a streak, which the prior would then keep.
    cores = metal > metal.max(axis=tuple(range(2, metal.ndim)), keepdims=True) / 2
    return around + (image - around) * space.pack(cores)
