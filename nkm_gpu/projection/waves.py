"""Waves: rays of one view that share no pixel, and so can be stepped on at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.values import Floats

# In pixels: how far the rounding of a traced line may move it.
ROUNDING = 0.01
# Nearer to the source than this share of its orbit, rays crowd so much that tracing finds far fewer waves.
NEAREST_SOURCE = 0.25


@dataclass(frozen=True)
class Waves:
    """Wave w is order[spans[w, 0]:spans[w, 1]]; rays that miss are in none. `view_bounds` are each view's waves."""

    order: NDArray[np.int32]
    spans: NDArray[np.int32]
    view_bounds: NDArray[np.int64]

    @classmethod
    def of_sizes(cls, order: NDArray[np.int32], sizes: NDArray[Any], view_starts: NDArray[Any]) -> Waves:
        """`view_starts` index `sizes`, whose zeros are no waves."""
        places = np.flatnonzero(sizes)
        if not places.size:
            raise InputError("No ray meets the grid. Check the offsets, and that all lengths are in cm.")
        ends = np.cumsum(sizes[places])
        spans = np.stack([ends - sizes[places], ends], axis=1).astype(np.int32)
        return cls(order, spans, np.searchsorted(places, view_starts))

    def of_views(self, views: NDArray[Any]) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
        """The waves' spans with the views in this order, and where each view's waves end."""
        counts = np.diff(self.view_bounds)[views]
        ends = np.cumsum(counts)
        return self.spans[np.arange(ends[-1]) + np.repeat(self.view_bounds[views] - (ends - counts), counts)], ends


def _source_distances(beam: FanBeam, grid: Grid) -> Floats:
    """From each view's source to the nearest point of the grid, in the plane."""
    beyond = np.abs(beam.frames()[:, 0] - grid.center) - np.abs(grid.steps) * grid.extent / 2
    return np.linalg.norm(np.maximum(beyond[:, :2], 0), axis=1)


def is_regular(beam: Beam, grid: Grid) -> bool:
    if not isinstance(beam, CircularBeam) or beam.columns < 2 or (isinstance(beam, ConeBeam) and beam.roll):
        return False
    if any(beam.origin):
        return False
    return not isinstance(beam, FanBeam) or _source_distances(beam, grid).min() > NEAREST_SOURCE * beam.source_to_axis


def _column_strides(beam: CircularBeam, grid: Grid) -> Floats:
    """Two rays can meet one pixel only if they are within its width, as seen along them, of each other."""
    half_fan = np.abs(beam.fan_angles()).max() if isinstance(beam, FanBeam) else 0.0
    from_diagonal = np.maximum(np.abs(np.mod(beam.angles, math.pi / 2) - math.pi / 4) - half_fan, 0)
    width = (math.sqrt(2) * np.cos(from_diagonal) + ROUNDING) * grid.pixel_size
    if not isinstance(beam, FanBeam):
        return width / beam.pitch
    return np.arcsin(np.minimum(width / _source_distances(beam, grid), 1)) / np.abs(np.diff(beam.fan_angles())).min()


def _row_strides(beam: CircularBeam, grid: Grid) -> Floats:
    """The rays of one column lie in one upright plane, where each also climbs as it crosses a voxel."""
    if not isinstance(beam, ConeBeam):
        return np.zeros(beam.views)
    steepest = np.abs(beam.row_positions()).max() / beam.source_to_detector
    height = (1 + ROUNDING) * (grid.slice_thickness + math.sqrt(2) * grid.pixel_size * steepest)
    furthest = math.hypot(beam.source_to_detector, 0 if beam.curved else np.abs(beam.positions()).max())
    return height * furthest / (beam.row_pitch * _source_distances(beam, grid))


def _comb(rows: int, columns: int, row_stride: int, column_stride: int) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """A view's cells wave by wave, and where each wave starts."""
    wave_of_cell = (np.arange(rows)[:, None] % row_stride * column_stride + np.arange(columns) % column_stride).ravel()
    sizes = np.bincount(wave_of_cell)
    return np.argsort(wave_of_cell, kind="stable").astype(np.int32), np.cumsum(sizes) - sizes


def bounded_waves(beams: Sequence[Beam], grid: Grid, hits: NDArray[np.bool_]) -> Waves:
    """For regular beams, with no tracing: every so many columns and rows. `hits` marks the rays that meet the grid."""
    comb, orders, sizes, start = functools.cache(_comb), [], [], 0
    for beam in beams:
        assert isinstance(beam, CircularBeam)
        rows = beam.rows or 1
        for along, across in zip(_row_strides(beam, grid), _column_strides(beam, grid), strict=True):
            cells, firsts = comb(rows, beam.columns, min(int(along) + 1, rows), min(int(across) + 1, beam.columns))
            rays = start + cells
            orders.append(rays[hits[rays]])
            sizes.append(np.add.reduceat(hits[rays], firsts, dtype=np.int64))
            start += cells.size
    return Waves.of_sizes(np.concatenate(orders), np.concatenate(sizes), np.cumsum([0, *map(len, sizes)]))
