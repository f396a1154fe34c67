"""What each part hands to the review, and the evidence that all parts make together.

Line integrals add up over the parts: a slab of FBP gives its share of every ray, and any other all of its own rays.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.data.scan_source import Window
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import axis_heights, detector_height, is_helical
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.inspection.sampling import SAMPLED_ROWS
from nkm_gpu.projection.images import FootprintSpace, TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import project_rays
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.reconstruction.metal import FAINTEST_TRACE, metal_paths
from nkm_gpu.reconstruction.plan import Part, Plan
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.two_step import Statuses
from nkm_gpu.solvers.per_ray.ray_model import RayModel

# A stack's slices are separate objects, so more of them are looked at than of a volume's.
SAMPLED_SLICES = 32


@dataclass(frozen=True)
class PartSample:
    """Arrays of rays are (..., sampled views, rows or slices, columns) on the host, for each channel that differs."""

    paths: Sequence[NDArray[Any]]
    misses: Sequence[NDArray[np.bool_]]
    planes: NDArray[Any]
    statuses: Statuses
    metal_rays: int
    tally: NDArray[np.int64]
    """Of all its own rays: the masked and the starved."""
    residual: float
    """Over every ray, where single rays were stepped on; otherwise NaN."""


def reviewed_windows(plan: Plan) -> list[Window]:
    return [Window(views, window.rows) for views, window in zip(plan.reviewed, plan.whole.windows, strict=True)]


def places(plan: Plan, part: Part, channel: int) -> tuple[NDArray[np.intp], slice, slice]:
    """Which of a part's views are reviewed, and where they and its rows lie among all that are."""
    all_rows, (views, rows) = plan.whole.windows[channel].rows, part.windows[channel]
    own = np.arange(plan.beams[channel].views)[views]
    first, end = np.searchsorted(plan.reviewed[channel], [own[0], own[-1] + 1])
    lowest = all_rows.start if all_rows else 0
    among_rows = slice(rows.start - lowest, rows.stop - lowest) if rows else slice(None)
    return plan.reviewed[channel][first:end] - own[0], slice(first, end), among_rows


def _well_seen(plan: Plan) -> range:
    """The slices but those at a helix's ends, which pass only a part of the detector."""
    slices, beam = plan.whole.slices, plan.beams[0]
    if not is_helical(beam):
        return slices
    heights, z = axis_heights(beam), plan.grid.coordinates()[2][slices.start : slices.stop]
    inner = np.flatnonzero(np.minimum(z - heights.min(), heights.max() - z) >= detector_height(beam))
    return slices[inner[0] : inner[-1] + 1] if inner.size else slices


def _planes(problem: Problem, images: Array) -> NDArray[Any]:
    plan, slices, well_seen = problem.plan, problem.part.slices, _well_seen(problem.plan)
    step = max(1, len(well_seen) // (SAMPLED_SLICES if plan.stack else SAMPLED_ROWS))
    lowest = slices.start if plan.stack else problem.part.domain.solved.first[2]
    chosen = [index - lowest for index in well_seen[step // 2 :: step] if index in slices]
    planes = images.reshape(len(images), -1, *images.shape[-2:])
    return to_host(planes[:, slice(chosen[0], chosen[-1] + 1, step) if chosen else slice(0)]).astype(np.float32)


def _footprint_paths(problem: Problem, beams: Sequence[Beam], images: Array, surroundings: Array | None) -> list[Any]:
    spaces = [(problem.space(), images[problem.region.within(problem.part.domain.solved)])]
    if surroundings is not None:
        widest = problem.part.domain.widest
        spaces.append(
            (FootprintSpace(problem.backend, problem.real, widest, len(images), problem.slices), surroundings)
        )
    projected = []
    for space, values in spaces:
        assert isinstance(space, FootprintSpace)
        view_set = ViewSet(space, beams)
        projected.append(view_set.project(space.pack(values)))
    packed = sum(projected[1:], projected[0])
    return [to_host(view_set.unpack(packed, index)) for index in range(len(beams))]


def _traced_paths(
    problem: Problem, rows: RowSet, images: Array, views: Sequence[NDArray[np.intp]]
) -> tuple[list[Any], float]:
    """And the relative residual over all rays that meet the grid, in the worst slice."""
    space = TracedSpace(problem.backend, problem.real, rows.grid, len(images), problem.slices)
    all_paths, ends = project_rays(space, rows, images), list(itertools.pairwise(rows.channel_starts))
    sampled, misfit, size = [], np.zeros(problem.slices), np.zeros(problem.slices)
    for channel, beam in enumerate(problem.beams):
        index = min(channel, len(ends) - 1)
        paths = (
            all_paths[slice(*ends[index])].reshape(beam.views, -1, len(images), problem.slices).transpose(2, 0, 3, 1)
        )
        predicted = RayModel(problem.backend, problem.model.channel(channel), problem.real)
        readings = to_host(problem.readings(channel))
        residuals = readings - to_host(predicted.values(paths.reshape(len(images), -1).copy())).reshape(readings.shape)
        readings[readings == np.inf] = np.nan
        residuals[np.isnan(readings) | rows.misses(index).reshape(beam.views, 1, -1)] = 0
        misfit += np.einsum("vsc,vsc->s", residuals, residuals, dtype=float)
        size += np.square(np.fmax(readings, 0, out=readings)).sum(axis=(0, 2), dtype=float)
        some = to_host(paths[:, problem.backend.upload(views[index], np.int64)])
        sampled.append(some.reshape(*some.shape[:2], -1, beam.columns).copy())
    return sampled[: len(ends)], float(np.sqrt(misfit / np.maximum(size, 1e-12)).max())


def sample_of_part(
    problem: Problem, images: Array, surroundings: Array | None, metal: Array | None, statuses: Statuses, kept: KeptRows
) -> PartSample:
    """`images` are of the part's whole domain."""
    plan, residual, misses, metal_rays = problem.plan, np.nan, [], 0
    reviewed = [places(plan, problem.part, index)[0] for index in range(plan.distinct_beams)]
    # A thin slab of a long helix may hold none of the reviewed views. One then stands in, and is not handed on.
    views = [own if own.size else np.arange(1) for own in reviewed]
    beams = list(map(some_views, problem.beams, views))
    if plan.projector == "footprint":
        paths = _footprint_paths(problem, beams, images, surroundings)
    else:
        rows = kept.of(problem)
        paths, residual = _traced_paths(problem, rows, images, views)
        misses = [] if plan.method.adapts else [rows.misses(index)[own] for index, own in enumerate(views)]
    own_rays = [problem.own_rays(beam)[..., None] & bool(own.size) for beam, own in zip(beams, reviewed, strict=True)]
    if not plan.method.by_fbp:
        paths = [each * own for each, own in zip(paths, own_rays, strict=True)]
    if metal is not None:
        space = FootprintSpace(problem.backend, problem.real, problem.grid, 1, problem.slices)
        traces = [to_host(each) > FAINTEST_TRACE for each in metal_paths(space, beams, metal)]
        metal_rays = sum(int(np.count_nonzero(trace & own)) for trace, own in zip(traces, own_rays, strict=True))
    return PartSample(
        paths,
        misses,
        _planes(problem, images),
        statuses,
        metal_rays,
        problem.tally(),
        np.nan if plan.method.adapts else residual,
    )
