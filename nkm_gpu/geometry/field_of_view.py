"""What a set of beams sees, and the grid that covers it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.errors import InputError, number, whole
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.values import Floats


def covering_grid(beams: Sequence[Beam], size: int | None = None, pixel_size: float | None = None) -> Grid:
    """A grid over the widest field of view, with pixels the size of the rays' spacing unless told otherwise."""
    distances = [beam.axis_distances() for beam in beams]
    spacings = [np.abs(np.diff(d)).mean() / max(beam.columns - 1, 1) for beam, d in zip(beams, distances, strict=True)]
    if not min(spacings) > 0:
        raise InputError("The field of view cannot be worked out from one detector column. Give a grid.")
    width = max(2 * np.abs(d).max() + spacing for d, spacing in zip(distances, spacings, strict=True))
    # A very wide fan sees a circle whose square would hold the source.
    orbits = [
        np.linalg.norm(beam.frames()[:, 0, :2], axis=1).min() for beam in beams if beam.divergent and beam.turns_about_z
    ]
    if orbits and width / math.sqrt(2) >= min(orbits):
        width = 1.3 * min(orbits)
    if size is None:
        size = math.ceil(
            width / number("pixel_size", min(spacings) if pixel_size is None else pixel_size, above=0) - 1e-6
        )
    size = whole("size", size)
    pixel_size = number("pixel_size", width / size if pixel_size is None else pixel_size, above=0)
    if beams[0].rows is None:
        return Grid(size, pixel_size)
    heights = np.concatenate([axis_heights(beam) for beam in beams])
    slices = max(1, round(np.ptp(heights) / pixel_size))
    return Grid((slices, size, size), pixel_size, center=(0, 0, (heights.min() + heights.max()) / 2))


def axis_heights(beam: Beam) -> Floats:
    """The z at which the detector's lower and upper edges are seen on the axis."""
    if not beam.turns_about_z:
        return np.array([-0.5, 0.5]) * (beam.rows or 1) * beam.cell_size[0] / beam.magnification
    origin, center, _, row, _ = beam.frames().swapaxes(0, 1)
    edges = center[:, 2:] + row[:, 2:] * np.array([-0.5, 0.5]) * (beam.rows or 1)
    if not beam.divergent:
        return edges.ravel()
    reach = np.linalg.norm(origin[:, :2], axis=1) / np.maximum(np.linalg.norm((center - origin)[:, :2], axis=1), 1e-300)
    return (origin[:, 2:] + reach[:, None] * (edges - origin[:, 2:])).ravel()


def ray_heights(beam: Beam, radius: float) -> tuple[Floats, Floats]:
    """(views, rows): the least and the greatest z at which each row's rays cross a cylinder about the axis."""
    origin, center, column, row, sag = beam.frames().swapaxes(0, 1)[:, :, None]
    places = beam.column_places()[[0, beam.columns // 2, -1]]
    # Heights are linear along the rows, so the first and the last row give them all.
    ends = np.array([-0.5, 0.5])[:, None, None, None] * ((beam.rows or 1) - 1)
    cells = center + places[:, :1] * column + places[:, 1:] * sag + ends * row
    along = cells - origin if beam.divergent else np.broadcast_to(origin, cells.shape)
    level = np.maximum(np.linalg.norm(along[..., :2], axis=-1), 1e-12)
    slope = along[..., 2] / level
    nearest = cells[..., 2] - slope * (cells[..., :2] * along[..., :2]).sum(axis=-1) / level
    shares = np.linspace(0, 1, beam.rows or 1)
    nearest, slope = (
        np.ascontiguousarray(first.T)[..., None] + np.ascontiguousarray((last - first).T)[..., None] * shares
        for first, last in (nearest, slope)
    )
    reach = np.abs(slope) * radius
    return (nearest - reach).min(axis=0), (nearest + reach).max(axis=0)


def row_heights(beam: Beam, radius: float) -> Floats:
    """(rows, 2): the same over all views."""
    low, high = ray_heights(beam, radius)
    return np.stack([low.min(axis=0), high.max(axis=0)], axis=1)


def row_spacing(beam: Beam) -> float:
    """The mean distance between neighbouring rows' rays, where they pass the axis."""
    return max(float(np.abs(np.diff(axis_heights(beam).reshape(-1, 2))).mean()) / (beam.rows or 1), 1e-12)


def detector_height(beam: Beam) -> float:
    """How much of the axis one view sees. A 2D beam has no limit."""
    return beam.rows * row_spacing(beam) if beam.rows else math.inf


def source_is_inside(beam: Beam, grid: Grid) -> bool:
    axes = len(grid.shape)
    offsets = np.abs(beam.frames()[:, 0] - grid.center)[:, :axes]
    return beam.divergent and bool((offsets < (np.abs(grid.steps) * grid.extent / 2)[:axes]).all(axis=1).any())


def require_source_outside(beam: Beam, grid: Grid) -> None:
    """Rays are traced as whole lines, which would be wrong behind a source inside the grid."""
    if source_is_inside(beam, grid):
        raise InputError(
            f"The source passes through the grid, which is {grid.extent[0] * grid.pixel_size:g} cm wide. Use a smaller "
            "grid, and check that all lengths are in cm."
        )


def views_of_a_voxel(beam: Beam) -> float:
    """On the axis. A helix sees each slice in only some of its views."""
    return beam.views * min(1, detector_height(beam) / np.ptp(axis_heights(beam))) if beam.rows else beam.views


def turns_about_z(beams: Sequence[Beam]) -> bool:
    return all(beam.turns_about_z for beam in beams)


def is_helical(beam: Beam) -> bool:
    return bool(beam.rows and np.ptp(beam.frames()[:, 1, 2]) > beam.cell_size[0])


def share_of_directions(beams: Sequence[Beam]) -> float:
    """How much of half a turn about z the views of all beams span together."""
    if not turns_about_z(beams):
        return 0.0
    rays = np.concatenate([beam.frames()[:, 1] * beam.divergent - beam.frames()[:, 0] for beam in beams])
    angles = np.sort(np.arctan2(rays[:, 1], rays[:, 0]) % math.pi)
    return 1 - float(np.diff(angles, append=angles[0] + math.pi).max()) / math.pi
