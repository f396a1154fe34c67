"""Which directions the object's points are seen from, and by how many spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nkm_gpu.evidence.outline import Shadows
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.coverage import gaps, normals, sight
from nkm_gpu.geometry.field_of_view import axis_heights, turns_about_z, views_of_a_voxel
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.values import Floats

CANDIDATES, MOST_POINTS, VIEWS_OF_A_POINT = 600, 48, 120
# The prior carries a spectrum across a gap of twice this, as it does in slow kVp switching with ten sectors a turn.
SPECTRAL_REACH = math.radians(18)


class Coverage(NamedTuple):
    """For some points of the object, shares of all directions."""

    points: Floats
    unmeasured: Floats
    beyond_orbit: Floats
    """Those that no detector, however large, would have measured."""
    spectra: Floats
    """(channels, points): those that fewer than 1, 2, ... channels come near."""


def _candidates(beams: Sequence[Beam], grid: Grid | None) -> Floats:
    """Within the widest field.

    No cone or helix is complete at its ends, so only the middle half of its height counts.
    """
    shares = np.random.default_rng(0).random((CANDIDATES, 3)) - 0.5
    if grid is not None and not turns_about_z(beams):
        return grid.center + shares * grid.extent * np.abs(grid.steps) / 2
    radius = 0.97 * max(beam.field_radius for beam in beams)
    points = shares * [2 * radius, 2 * radius, 0]
    if beams[0].rows:
        heights = np.concatenate([axis_heights(beam) for beam in beams])
        ends = np.array([heights.min(), heights.max()])
        if grid is not None:
            ends = np.clip(grid.center[2] + np.array([-0.5, 0.5]) * grid.extent[2] * grid.slice_thickness, *ends)
        points[:, 2] = ends.mean() + shares[:, 2] * np.ptp(ends) / 2
    return points[np.hypot(*points.T[:2]) <= radius]


def _in_object(points: Floats, shadows: Sequence[Shadows]) -> Floats:
    """Those that lie in shadow in nearly all the views that see them."""
    dark, views = np.zeros((2, len(points)))
    for each in shadows:
        seen = sight(each.sampled_beam, points)
        _, rows, columns = each.dark.shape
        row, column = (
            np.clip(place * n, 0, n - 1).astype(int) for place, n in ((seen.up, rows), (seen.across, columns))
        )
        dark += (each.dark[np.arange(len(row))[:, None], row, column] & seen.is_seen).sum(axis=0)
        views += seen.is_seen.sum(axis=0)
    return points[dark > 0.9 * views][:MOST_POINTS]


def coverage(shadows: Sequence[Shadows], grid: Grid | None) -> Coverage | None:
    """None if no object is in sight."""
    beams = [each.beam for each in shadows]
    distinct = {each.beam: each for each in shadows}
    points, planes = _in_object(_candidates(beams, grid), list(distinct.values())), normals(beams[0])
    if not len(points):
        return None
    measured, on_orbit = {}, {}
    for beam in distinct:
        step = max(1, int(views_of_a_voxel(beam) / VIEWS_OF_A_POINT))
        seen = sight(some_views(beam, np.unique(np.append(np.arange(0, beam.views, step), beam.views - 1))), points)
        measured[beam], on_orbit[beam] = gaps(seen, planes), gaps(seen, planes, within_detector=False)
    nearest_first = np.sort([measured[beam] for beam in beams], axis=0)
    return Coverage(
        points,
        np.mean(nearest_first[0] > 0, axis=1),
        np.mean(np.min(list(on_orbit.values()), axis=0) > 0, axis=1),
        np.mean(nearest_first > SPECTRAL_REACH, axis=2),
    )
