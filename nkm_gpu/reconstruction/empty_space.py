"""Finds the air round the object, which need not be solved for. docs/methods.md has the rule.

Rays that read nothing carve the air out. That misses what is too faint for any one ray to show. So all rays that pass
what is left are back-projected, and wherever their sum is more than noise the air is solved for after all.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import row_spacing
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import binned, some_views, with_cells
from nkm_gpu.inspection.air import SHADOW_DEVIATIONS
from nkm_gpu.inspection.sampling import SAMPLED_VIEWS, sampled_views
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet, footprint_obstacle
from nkm_gpu.reconstruction.domain import Matter, Region
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.joint_huber import ContrastHuber, JointHuber

# The work is done on blocks of so many pixels a side, or of a ray's width if that is more. Either way about four rays
# of a view cross a block, which halves the significance of a single pixel.
PLANE_BLOCK, VOLUME_BLOCK = 4, 2
# Across fewer blocks than this, the margin takes most of the air.
FEWEST_BLOCKS = 32
# A block takes a mean of the cells that it falls on. This is its variance, over a cell's, if they are equally wide.
SHARED_VARIANCE = 2 / 3
# A block is carved out if this share of the rays through it read nothing, in a sample of its views.
CLEAR_SHARE = 0.1
# With fewer, a block counts as unseen.
FEWEST_VIEWS = 2
# In standard deviations. Zero counts read far more, and would drown the other rays in rounding.
STRONGEST = 1e3
# A ray that runs for less than this share of a block's width within the object passes it.
GRAZING = 0.01


class _Scores(NamedTuple):
    """Readings of bins of cells, in standard deviations of air, as (views, rows or slices, columns). NaN is masked."""

    beam: Beam
    values: Array


def _block_sizes(problem: Problem) -> NDArray[np.int64]:
    """In pixels, along x, y and z."""
    grid, beams = problem.grid, problem.distinct_beams
    across = round(max(beam.ray_spacing for beam in beams) / grid.pixel_size)
    if len(grid.shape) == 2:
        return np.array([max(across, PLANE_BLOCK)] * 2 + [1])
    along = round(max(map(row_spacing, beams)) / grid.slice_thickness)
    return np.maximum([across, across, along], VOLUME_BLOCK)


def _in_bins(values: Array, rows: int, columns: int) -> Array:
    """Means over the last two axes. The last cell is repeated to fill its bin."""
    for axis, size in ((1, rows), (2, columns)):
        if values.shape[axis] % size:
            values = np.concatenate(
                [values, *[values[(slice(None),) * axis + (slice(-1, None),)]] * (-values.shape[axis] % size)], axis
            )
        values = binned(values, size, axis)
    return values


def _air_variances(problem: Problem, channel: int) -> Array:
    """(views or 1, slices, cells): the photons' noise, but no less than what the solver would take for significant."""
    share = 1 if problem.plan.settings["noise"] is not None else SHADOW_DEVIATIONS**-2
    least = problem.backend.upload(share * problem.noise(channel).terms.floor[:, None], problem.real)
    return problem.photon_variances(channel, of_one_view=not problem.photons_vary_by_view) + least


def _scores(problem: Problem, index: int, blocks: Grid) -> _Scores:
    """For one of the distinct beams, with bins of about a block's size. Channels that share it are added up."""
    beam, beams = problem.beams[index], len(problem.distinct_beams)

    def binning(cells: int, in_block: float) -> tuple[int, NDArray[Any]]:
        size = max(1, min(round(in_block), cells // 2))
        return size, np.arange(0, cells, size) + (size - 1) / 2

    rows, row_places = binning(beam.rows, blocks.slice_thickness / row_spacing(beam)) if beam.rows else (1, None)
    columns, column_places = binning(beam.columns, blocks.pixel_size / beam.ray_spacing)
    channels = range(index, problem.model.channels, beams)
    total: Any = 0
    for channel in channels:
        with np.errstate(over="ignore", invalid="ignore"):
            readings, variances = (
                _in_bins(values.reshape(len(values), -1, beam.columns), rows, columns)
                for values in (problem.readings(channel), _air_variances(problem, channel))
            )
            total += (readings * (rows * columns / len(channels) / variances) ** 0.5).clip(-STRONGEST, STRONGEST)
    return _Scores(with_cells(beam, row_places, column_places), total)


def _widened(marked: Array, axes: Iterable[int]) -> Array:
    """With each marked place's neighbours along the axes."""
    widened = marked.copy()
    for axis in axes:
        lines, wider = marked.swapaxes(0, axis), widened.swapaxes(0, axis)
        wider[1:] |= lines[:-1]
        wider[:-1] |= lines[1:]
    return widened


def _sums_over_views(space: FootprintSpace, beams: list[Beam], pairs: list[tuple[Array, Array]]) -> NDArray[Any]:
    """(2, slices, y, x), from two values for each cell. A view counts about once, whatever the cells' size."""
    view_set, grid = ViewSet(space, beams), space.grid
    packed = view_set.zeros(2)
    for index, (beam, pair) in enumerate(zip(beams, pairs, strict=True)):
        weight = beam.ray_spacing / grid.pixel_size**2 * (row_spacing(beam) / grid.slice_thickness if beam.rows else 1)
        for target, values in zip(view_set.of_channel(packed, index), pair, strict=True):
            target[...] = values
            target *= weight
    return to_host(space.as_images(view_set.backproject(packed)))


def _carved(space: FootprintSpace, scores: list[_Scores]) -> NDArray[np.bool_]:
    """The blocks that may hold matter. Those that no ray crosses may."""
    beams, pairs = [], []
    for beam, values in scores:
        # Twice the usual sample, since only a few views cross the grid's corners.
        views = sampled_views(beam, at_a_height=2 * SAMPLED_VIEWS)
        sample = values[space.backend.upload(views, np.int64)]
        is_measured = sample == sample
        # A speck darkens only one of the cells that its block falls on.
        is_dark = _widened(_widened(sample > SHADOW_DEVIATIONS, [2]), [1] if beam.rows else [])
        beams.append(some_views(beam, views))
        pairs.append((is_measured & ~is_dark, is_measured))
    clear, measured = _sums_over_views(space, beams, pairs)
    marked = np.asarray(clear < CLEAR_SHARE * measured + 1)
    # Beyond a cone's reach the object is taken to go on, and so is the air beside it.
    return marked & (marked & (measured > FEWEST_VIEWS)).any(axis=0) if len(space.grid.shape) == 3 else marked


def _faint(space: FootprintSpace, scores: list[_Scores], marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The blocks through which the rays that pass the marked ones do not read as air."""
    beams, pairs = [beam for beam, _ in scores], []
    known = FootprintSpace(space.backend, space.real, space.grid, 1, space.count).occupying(marked)
    view_set = ViewSet(known, beams)
    paths = view_set.project(known.pack(marked))
    for index, (_, values) in enumerate(scores):
        passes = (view_set.of_channel(paths, index)[0] < GRAZING * space.grid.pixel_size) & (values == values)
        pairs.append((np.where(passes, values, 0), passes))
    total, count = _sums_over_views(space, beams, pairs)
    return np.asarray(np.abs(total) > SHADOW_DEVIATIONS * np.sqrt(SHARED_VARIANCE * np.maximum(count, 1)))


def _may_be_left_out(problem: Problem) -> bool:
    """Not in a zoom, whose rays cross more than its grid, nor where a user's prior or the bounds may fill the air.

    Soft photons need the air too: a grazing ray's path must not end up negative, and only there can it be made up.
    """
    settings = problem.plan.settings
    low, high = np.array(settings["bounds"] or (None, None), float).reshape(-1, 2).T
    return (
        settings["skip_air"]
        and problem.plan.method.has_prior
        and problem.plan.projector == "footprint"
        and not problem.model.is_soft
        and problem.part.domain.surroundings is None
        and PRIORS.get(str(settings["prior"])) in (JointHuber, ContrastHuber)
        and not ((low > 0) | (high < 0)).any()
        and all(beam.ray_spacing > 0 for beam in problem.beams)
    )


def _box_round(marked: NDArray[np.bool_], covering: Region, sizes: NDArray[np.int64]) -> Region:
    """With a pixel of air all round, so that filters find the same beyond the marked blocks as on a larger grid."""
    used = [np.flatnonzero(marked.any(axis=others)) for others in ((0, 1), (0, 2), (1, 2))]
    first, end = np.array([(indices[0], indices[-1] + 1) for indices in used]).T
    box = Region(covering.base, covering.first + first * sizes - 1, covering.first + end * sizes + 1)
    return box if len(covering.base.shape) == 3 else box.with_slices(covering.first[2], covering.end[2])


def _marked(problem: Problem, blocks: Grid) -> NDArray[np.bool_] | None:
    """(slices, y, x), or None if footprints cannot take the blocks."""
    scores = [_scores(problem, index, blocks) for index in range(len(problem.distinct_beams))]
    if any(footprint_obstacle(beam, blocks) for beam, _ in scores):
        return None
    space = FootprintSpace(problem.backend, problem.real, blocks, 2, problem.slices)
    axes = range(3 - len(blocks.shape), 3)
    marked = _widened(_carved(space, scores), axes)
    return marked | _widened(_faint(space, scores, marked), axes)


def without_air(problem: Problem) -> Problem:
    """With only the object and a margin to solve for. That depends on nothing but each slice's, or volume's, data."""
    if not _may_be_left_out(problem):
        return problem
    region, sizes = problem.region, _block_sizes(problem)
    covering = region.aligned(sizes, 0)
    blocks = covering.grid(sizes)
    if min(blocks.extent[:2]) < FEWEST_BLOCKS or (marked := _marked(problem, blocks)) is None:
        return problem
    problem.backend.release_spare()
    if marked.any():
        region = region.shared_with(_box_round(marked, covering, sizes))
    x, y, z = ((np.arange(region.first[k], region.end[k]) - covering.first[k]) // sizes[k] for k in range(3))
    slices = z if len(blocks.shape) == 3 else np.arange(problem.slices)
    return dataclasses.replace(problem, matter=Matter(region, marked, (slices, y, x)))
