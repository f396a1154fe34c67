"""Beams as the footprint kernels see them, and arrays with a value for each of their cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.common import Size
from nkm_gpu.backends.kernels.footprint import BackprojectViews, Depth, ProjectViews, ScaleByLengths, ViewEntry, Views
from nkm_gpu.backends.protocol import copy_into
from nkm_gpu.geometry.beams import Beam, CircularBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.values import Floats

# Slabs lie within 45 degrees of square to a view's middle ray, and no ray may come near running along them.
WIDEST_HALF_FAN = math.radians(35)
# A detector is upright if no cell is further than this share of a cell from where it would then be.
UPRIGHT = 0.01
# The source must stay this share of the grid's far side away from its near side, or footprints vary too much.
NEAREST_SHARE = 0.04
LARGEST_RATIO = 64
# The mean over directions of the integral of a unit square's squared chords, less what a field's corners miss.
SQUARED_CHORDS = 0.9


def _cell_vectors(beam: Beam) -> tuple[Floats, Floats, Floats, Floats]:
    """For each view: the source or direction, the detector's middle, and the steps to the next column and row."""
    origin, center, column, row, _ = beam.frames().swapaxes(0, 1)
    if isinstance(beam, CircularBeam):
        return origin, center + beam.offset * column, beam.pitch * column, row
    return origin, center, column, row


def _is_curved(beam: Beam) -> bool:
    return isinstance(beam, FanBeam) and beam.curved


def _in_pixels(direction: Floats, through: Floats, grid: Grid) -> Floats:
    """(views, 3): the coefficients on a pixel's (x, y, 1) of direction . (point - through), in the plane."""
    corner = grid.center - grid.steps * grid.extent / 2
    offset = (direction[:, :2] * (corner - through)[:, :2]).sum(axis=1)
    return np.column_stack([direction[:, :2] * grid.steps[:2], offset])


def _tangents(beam: Beam, places: Floats) -> Floats:
    """sideways / depth at places along the columns, counted from the first one's lower edge."""
    from_middle = places - beam.columns / 2
    if not isinstance(beam, FanBeam) or not beam.curved:
        return from_middle
    return np.tan(np.clip(from_middle * beam.pitch / beam.source_to_detector, -1, 1))


def _view_table(beam: Beam, grid: Grid) -> Floats:
    origin, middle, column, row = _cell_vectors(beam)
    table, pitch = np.zeros((beam.views, ViewEntry.VIEW_ENTRIES)), np.linalg.norm(column[:, :2], axis=1, keepdims=True)
    level = np.array([1.0, 1.0, 0.0])
    central = (middle - origin if beam.divergent else origin) * level
    if isinstance(beam, FanBeam) and beam.curved:
        turn = beam.offset / beam.source_to_detector
        toward_axis, across = (beam.origin - origin) * level / beam.source_to_axis, column / pitch
        central = math.cos(turn) * toward_axis + math.sin(turn) * across
        depth = _in_pixels(central, origin, grid)
        sideways = _in_pixels(math.cos(turn) * across - math.sin(turn) * toward_axis, origin, grid)
        table[:, ViewEntry.IS_CURVED], table[:, ViewEntry.COLUMN_SCALE] = 1, beam.source_to_detector / beam.pitch
        depth /= beam.source_to_detector
        sideways /= beam.source_to_detector
    else:
        # A point is so many column steps and so many central rays from the source, or from the detector's middle.
        duals = np.linalg.inv(np.stack([column[:, :2], central[:, :2]], axis=2))
        sideways = _in_pixels(duals[:, 0], origin if beam.divergent else middle, grid)
        depth = _in_pixels(duals[:, 1], origin, grid) if beam.divergent else np.tile([0.0, 0.0, 1.0], (beam.views, 1))
        table[:, ViewEntry.COLUMN_SCALE] = 1
    table[:, ViewEntry.SIDEWAYS : ViewEntry.SIDEWAYS + 3] = sideways
    table[:, ViewEntry.DEPTH_TERMS : ViewEntry.DEPTH_TERMS + 3] = depth
    table[:, ViewEntry.COLUMN_ZERO] = beam.columns / 2
    along_x = np.abs(central[:, 1]) >= np.abs(central[:, 0])
    table[:, ViewEntry.ALONG_X] = along_x
    table[:, ViewEntry.ORIENTATION] = np.sign(np.where(along_x, sideways[:, 0], sideways[:, 1]))
    table[:, ViewEntry.ROW_SCALE] = 1
    if beam.rows:
        level_z = origin[:, 2] if beam.divergent else middle[:, 2]
        table[:, ViewEntry.ROW_ZERO] = beam.rows / 2 + (level_z - middle[:, 2]) / row[:, 2]
        table[:, ViewEntry.ROW_SCALE] = grid.slice_thickness / row[:, 2]
        table[:, ViewEntry.SOURCE_Z] = (level_z - grid.center[2]) / grid.slice_thickness + grid.extent[2] / 2
    return table


def slab_lengths(beam: Beam, grid: Grid) -> Floats:
    """(views, columns): each ray's length within a slab, as seen from above."""
    table, tangents = _view_table(beam, grid)[..., None], _tangents(beam, np.arange(0.5, beam.columns, dtype=float))
    x_term, y_term = (table[:, ViewEntry.SIDEWAYS + k] - tangents * table[:, ViewEntry.DEPTH_TERMS + k] for k in (0, 1))
    return grid.pixel_size * np.hypot(x_term, y_term) / np.abs(np.where(table[:, ViewEntry.ALONG_X], x_term, y_term))


def _corner_values(table: Floats, first: int, grid: Grid) -> Floats:
    """(views, 4): sideways or depth at the grid's corners."""
    width, height, _ = grid.extent
    return table[:, first : first + 3] @ np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])


def _row_ratio(table: Floats, grid: Grid) -> float:
    """The most rows that a voxel covers, or voxels that a row does."""
    depth = _corner_values(table, ViewEntry.DEPTH_TERMS, grid)
    sideways = _corner_values(table, ViewEntry.SIDEWAYS, grid)
    furthest = np.hypot(depth, sideways * table[:, ViewEntry.IS_CURVED, None])
    scale = table[:, ViewEntry.ROW_SCALE, None]
    return float(max((scale / depth).max(), (furthest / scale).max()))


@functools.lru_cache(8)
def footprint_obstacle(beam: Beam, grid: Grid) -> str | None:
    """Why footprints cannot take this beam, if they cannot. A rolled ConeBeam must have been set upright."""
    origin, middle, column, row = _cell_vectors(beam)
    if beam.rows:
        pitch = np.linalg.norm(column, axis=1)
        leaning = np.linalg.norm(row[:, :2], axis=1) * beam.rows / 2 > UPRIGHT * pitch
        if (leaning | (np.abs(column[:, 2]) * beam.columns / 2 >= UPRIGHT * row[:, 2])).any():
            return "the detector's rows do not rise straight along z"
        if not beam.divergent and (np.abs(origin[:, 2]) > 1e-6 * np.linalg.norm(origin, axis=1)).any():
            return "the parallel rays are not level"
    table = _view_table(beam, grid)
    if not np.abs(table).max() < 1e7:
        return "the grid and the detector differ too much in scale"
    if not beam.divergent:
        return None
    if isinstance(beam, FanBeam) and _is_curved(beam):
        half_fan = beam.columns / 2 * beam.pitch / beam.source_to_detector
    else:
        central = (middle - origin)[:, :2] @ [1, 1j]
        edges = central[:, None] + (column[:, :2] @ [1, 1j])[:, None] * [-beam.columns / 2, beam.columns / 2]
        half_fan = float(np.abs(np.angle(edges / central[:, None])).max())
    if half_fan > WIDEST_HALF_FAN - 0.01:
        return f"the fan is {2 * math.degrees(half_fan):.0f} degrees wide"
    depth = _corner_values(table, ViewEntry.DEPTH_TERMS, grid)
    if (depth.min(axis=1) < NEAREST_SHARE * np.abs(depth).max(axis=1)).any():
        return "the source comes too near the grid's corners"
    if beam.rows and _row_ratio(table, grid) > LARGEST_RATIO:
        return "the slices and the detector's rows differ too much in height"
    return None


class ViewSet:
    """All channels' views of a space's grid, one after another, on its device."""

    def __init__(self, space: FootprintSpace, beams: Sequence[Beam]) -> None:
        self.space, self.beams, grid = space, tuple(beams), space.grid
        self.starts = np.cumsum([0, *(beam.views for beam in beams)]).tolist()
        self.count = self.starts[-1]
        table = np.concatenate([_view_table(beam, grid) for beam in beams])
        table[:, ViewEntry.CHANNEL] = np.repeat(np.arange(len(beams)), np.diff(self.starts))
        columns, is_slice = max(beam.columns for beam in beams), space.depth == Depth.SLICE
        rows = max(beam.rows or space.slices for beam in beams)
        self.lines, self.line_length = (1, space.padded(columns)) if is_slice else (columns, space.padded(rows))
        places = np.arange(columns + Size.WIDEST) + np.array([[0.0], [0.5]])
        # Cells that only pad a channel's detector get its last rays.
        tangents = [_tangents(beam, np.minimum(places, beam.columns)) for beam in beams]
        whole = space.whole
        corner = np.round(
            np.subtract(grid.center, whole.center) / grid.steps + np.subtract(whole.extent, grid.extent) / 2
        ).astype(int)
        self.arguments = Views(
            lattice=space.lattice,
            depth=space.depth,
            width=grid.extent[0],
            height=grid.extent[1],
            slices=grid.extent[2] * space.slices,
            count=self.count,
            channels=len(beams),
            columns=columns,
            rows=rows,
            lines=self.lines,
            line_length=self.line_length,
            order_size=self.count,
            pixel=grid.pixel_size,
            thickness=grid.slice_thickness,
            largest_ratio=_row_ratio(table, grid) if space.depth == Depth.VOLUME else 1.0,
            magnified=False,
            whole_x=corner[0],
            whole_y=corner[1],
            whole_width=whole.extent[0],
            whole_height=whole.extent[1],
            geometry=space.backend.upload(table, space.real),
            tangents=space.backend.upload(np.array(tangents), space.real),
            order=space.backend.upload(np.arange(self.count), np.int32),
        )

    def reorder(self, order: NDArray[np.intp]) -> None:
        self.arguments.order[...] = self.space.backend.upload(order, np.int32)

    def zeros(self, values: int = 1) -> Array:
        return self.space.backend.zeros((self.count, self.lines, values, self.line_length), self.space.real)

    def of_channel(self, packed: Array, channel: int) -> Array:
        """A view, (values, views, rows or slices, columns)."""
        beam, views = self.beams[channel], packed[self.starts[channel] : self.starts[channel + 1]]
        ordered = views.transpose(2, 0, 1, 3) if self.space.depth == Depth.SLICE else views.transpose(2, 0, 3, 1)
        return ordered[:, :, : beam.rows or self.space.count, : beam.columns]

    def _fill(self, packed: Array, beam: int, part: Array, padding: float) -> None:
        target, views = self.of_channel(packed, beam), packed[self.starts[beam] : self.starts[beam + 1]]
        if padding and target.size < views.size:
            views[...] = padding
        backend = self.space.backend
        copy_into(backend, target, backend.upload(part, self.space.real).reshape(target.shape), axis=1)

    def pack(self, parts: Sequence[Array], padding: float = 0.0) -> Array:
        """Joins the beams' arrays, which are shaped as by `of_channel` but for their last two axes being one."""
        packed = self.zeros(len(parts[0]))
        for beam, part in enumerate(parts):
            self._fill(packed, beam, part, padding)
        self.space.fill_spare(packed)
        return packed

    def pack_channels(self, of_channel: Callable[[int], Array], channels: int, padding: float = 0.0) -> Array:
        """One value for each ray and channel, made a channel at a time. A lone beam is shared by all channels."""
        packed = self.zeros(channels // len(self.beams))
        for channel in range(channels):
            value, beam = divmod(channel, len(self.beams))
            self._fill(packed[:, :, value : value + 1], beam, of_channel(channel), padding)
        self.space.fill_spare(packed)
        return packed

    def unpack(self, packed: Array, channel: int = 0) -> Array:
        source = self.of_channel(packed, channel)
        values = self.space.backend.zeros(source.shape, self.space.real)
        copy_into(self.space.backend, values, source, axis=1)
        return values

    def project(self, image: Array) -> Array:
        """From a packed image to packed line integrals."""
        paths = self.zeros(self.space.materials)
        self.space.run(ProjectViews(views=self.arguments, image=image, paths=paths))
        return paths

    def backproject(self, values: Array, *, magnified: bool = False) -> Array:
        """The adjoint of `project`, or in 2D that times each pixel's magnification. `values` are overwritten."""
        self.space.run(ScaleByLengths(views=self.arguments, values=values))
        return self.backproject_scaled(values, magnified=magnified)

    def backproject_scaled(self, values: Array, *, magnified: bool = False) -> Array:
        """For values that already hold their rays' lengths within a slab."""
        image = self.space.zeros()
        self.space.run(BackprojectViews(views=replace(self.arguments, magnified=magnified), values=values, image=image))
        return image
