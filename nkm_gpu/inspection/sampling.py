"""Small parts of a scan that stand for all of it: a few views or rows, or a coarser scan."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.scan import Channel, as_frames, host_floats
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import views_of_a_voxel
from nkm_gpu.geometry.resampling import binned, binned_beam, some_views
from nkm_gpu.measurement.validity import is_reading, stuck_cells
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.values import Floats

SAMPLED_VIEWS, SAMPLED_ROWS, CENTRAL_ROWS = 32, 8, 4
# Where all of a cone's height matters, its rows are thinned or binned to about this many.
ROW_GROUPS = 16
# A helix is sampled in at least this many views for each detector's height that it advances.
VIEWS_AT_A_HEIGHT = 6
# The most views and columns.
PLANE_LIMITS, CONE_LIMITS = (720, 600), (240, 200)


def spread_over(
    order: NDArray[np.intp], count: int, heights: Floats | None = None, shares: Floats | None = None
) -> NDArray[np.intp]:
    """One item from each of `count` equal runs of an order, ascending. `shares` are how much each item measured.

    Within a run, the items that measured most are ranked by height, and the rank that is taken steps on by the golden
    ratio from run to run. That sequence has no period, so it cannot fall in step with turns or with a pattern of masks.
    """
    chosen = []
    for index, run in enumerate(np.array_split(order, min(count, order.size))):
        run = run if shares is None else run[shares[run] >= shares[run].max() / 2]
        run = run if heights is None else run[np.argsort(heights[run], kind="stable")]
        chosen.append(run[int((0.5 + index * (math.sqrt(5) - 1) / 2) % 1 * run.size)])
    return np.sort(chosen)


def sampled_views(beam: Beam, shares: Floats | None = None, at_a_height: int = VIEWS_AT_A_HEIGHT) -> NDArray[np.intp]:
    """Views from all directions and heights. A long helix is cut into stretches, each of which is sampled alone."""
    source, center = beam.frames()[:, :2].swapaxes(0, 1)
    rays, heights = center * beam.divergent - source, center[:, 2].round(6)
    directions = np.arctan2(rays[:, 1], rays[:, 0]).round(6)
    count = min(math.ceil(at_a_height * beam.views / views_of_a_voxel(beam) / SAMPLED_VIEWS - 0.01), beam.views)
    stretches = np.array_split(np.argsort(heights, kind="stable"), count)
    orders = (views[np.argsort(directions[views], kind="stable")] for views in stretches)
    return np.sort(np.concatenate([spread_over(order, SAMPLED_VIEWS, heights, shares) for order in orders]))


def sampled_rows(rows: int, shares: Floats | None = None, count: int = SAMPLED_ROWS) -> slice:
    """Evenly spaced ones, and of all such sets the one that measured most."""
    step = max(1, rows // count)
    firsts = np.roll(np.arange(step), -(step // 2))
    first = firsts[0] if shares is None else max(firsts, key=lambda first: shares[first::step].mean())
    return slice(int(first), None, step)


def filled(frames: Floats) -> Floats:
    """For what needs a number on every ray: a count of zero reads as the darkest ray, and masked ones are inpainted."""
    if np.isfinite(frames).all():
        return frames
    frames = np.minimum(frames, frames[np.isfinite(frames)].max(initial=0))
    with contextlib.suppress(InputError):
        inpainted(frames[None], across_rows=True)
    return np.nan_to_num(frames)


def as_shadows(frames: Floats) -> Floats:
    """`filled`, but the ends of rows that never read, such as a rolled detector's padding, cast no shadow."""
    is_unread = np.asarray(np.isnan(frames).all(axis=0))
    ends = np.minimum.accumulate(is_unread, axis=1) | np.minimum.accumulate(is_unread[:, ::-1], axis=1)[:, ::-1]
    return filled(np.where(ends & ~is_unread.all(axis=1, keepdims=True), 0, frames))


def downsampled(
    channel: Channel, slices: NDArray[np.intp] | None = None, limits: tuple[int, int] | None = None
) -> Channel:
    """With fewer views and larger cells, as (views, rows, columns) on the host, and with masked rays filled in.

    `slices` are those to keep of a stack, and `limits` the most views and columns.
    """
    beam = channel.geometry
    most_views, most_columns = limits or (CONE_LIMITS if beam.rows else PLANE_LIMITS)
    views, factor = slice(None, None, -(-beam.views // most_views)), -(-beam.columns // most_columns)
    height, width = beam.cell_size
    row_factor = min(max(1, round(factor * width / height)), beam.rows) if beam.rows else 1

    def reduced(array: NDArray[Any]) -> NDArray[Any]:
        frames = as_frames(array[views])
        frames = host_floats(frames if slices is None else frames[:, slices.tolist()])
        return binned(binned(frames, row_factor, 1), factor, 2)

    sinogram = reduced(channel.sinogram).astype(np.float64)
    photons = (
        None
        if channel.photons is None
        else reduced(np.broadcast_to(channel.photons, channel.sinogram.shape)).mean(axis=0) * factor * row_factor
    )
    unusable = ~is_reading(sinogram) | stuck_cells(sinogram[spread_over(np.arange(len(sinogram)), SAMPLED_VIEWS)])
    sinogram[unusable | (False if photons is None else photons == 0)] = np.nan
    spectrum = channel.spectrum
    if spectrum.weights.ndim == 2 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies, binned(spectrum.weights, factor, 0))
    geometry = binned_beam(some_views(beam, views), row_factor, factor)
    return Channel(inpainted(sinogram[None], across_rows=True)[0], spectrum, geometry, photons)
