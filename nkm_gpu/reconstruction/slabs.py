"""Which rays a slab of a volume needs, and how far along z they may meet the object."""

from __future__ import annotations

import math

import numpy as np

from nkm_gpu.data.scan_source import Window
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.field_of_view import ray_heights, row_spacing
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.outline import Outline, Shadows

# Slices beyond a slab whose rays are still used, so that the prior and the cone's overlap can settle.
OVERLAP = 6


class _BeamHeights:
    def __init__(self, shadows: Shadows, grid: Grid, object_radius: float) -> None:
        beam, (x, y, self._z) = shadows.beam, grid.coordinates()
        self._shadows, self._spacing = shadows, row_spacing(beam)
        self._reach = (OVERLAP + 0.5) * max(grid.slice_thickness, self._spacing)
        low, high = ray_heights(beam, min(math.hypot(np.abs(x).max(), np.abs(y).max()), beam.field_radius))
        self._by_view, self._by_row = ((low.min(axis=axis), high.max(axis=axis)) for axis in (1, 0))
        self._on_axis, self._in_object = ray_heights(beam, 0), ray_heights(beam, object_radius)
        # A slice is measured if it lies within reach of the beam's lowest and highest rays.
        margin = (grid.slice_thickness + self._spacing) / 2
        self.measured = np.flatnonzero((self._z > low.min() - margin) & (self._z < high.max() + margin))

    def window(self, slices: range) -> Window:
        bottom, top = self._z[slices[0]] - self._reach, self._z[slices[-1]] + self._reach

        def near(low: np.ndarray, high: np.ndarray) -> slice:
            # A slab in a gap of this beam still gets its nearest rays.
            gaps = np.maximum(np.maximum(bottom - high, low - top), 0)
            found = np.flatnonzero(gaps == gaps.min())
            return slice(int(found[0]), int(found[-1]) + 1)

        return Window(near(*self._by_view), near(*self._by_row))

    def object_heights(self, window: Window) -> list[float]:
        rows = np.arange(self._shadows.rows.size)[window.rows]
        dark = rows[self._shadows.rows[rows]]
        if not dark.size:
            return []
        # An end that is in view looks furthest out when it is nearest to the source, so the axis bounds it.
        low = (self._in_object if dark[0] == rows[0] else self._on_axis)[0][window.views, dark[0]].min()
        high = (self._in_object if dark[-1] == rows[-1] else self._on_axis)[1][window.views, dark[-1]].max()
        return [low - self._spacing / 2, high + self._spacing / 2]


class Slabs:
    """`measured` are the grid's slices from the first to the last that any ray reaches."""

    def __init__(self, grid: Grid, outline: Outline) -> None:
        self._beams = [_BeamHeights(shadows, grid, outline.radius) for shadows in outline.shadows]
        if not all(beam.measured.size for beam in self._beams):
            raise InputError("No ray meets the grid. Check the offsets, and that all lengths are in cm.")
        measured = np.concatenate([beam.measured for beam in self._beams])
        self.measured = range(int(measured.min()), int(measured.max()) + 1)

    def windows(self, slices: range) -> tuple[Window, ...]:
        """For each beam, the views and rows whose rays come near these slices."""
        return tuple(beam.window(slices) for beam in self._beams)

    def object_heights(self, windows: tuple[Window, ...]) -> tuple[float, float] | None:
        """How low and how high those rays may meet the object."""
        ends = [end for beam, window in zip(self._beams, windows, strict=True) for end in beam.object_heights(window)]
        return (min(ends), max(ends)) if ends else None
