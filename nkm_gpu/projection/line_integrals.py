"""Projection and its adjoint for one beam, by whichever projector."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.images import FootprintSpace, TracedSpace
from nkm_gpu.projection.rows import ROW_PROJECTORS, RowSet
from nkm_gpu.projection.traced import backproject, project
from nkm_gpu.projection.upright import UprightDetector, is_rolled, upright_beam
from nkm_gpu.projection.views import ViewSet, footprint_obstacle

PROJECTORS = ("footprint", *ROW_PROJECTORS)


def footprint_obstacles(beams: Sequence[Beam], grid: Grid) -> str | None:
    """Why these beams need the tracer, if they do."""
    return next(filter(None, (footprint_obstacle(upright_beam(beam), grid) for beam in beams)), None)


class LineIntegrals:
    """Images are (materials, slices, *grid.shape), and sinograms (materials, views, slices or rows, columns)."""

    def __init__(self, beam: Beam, grid: Grid, projector: str, real: DTypeLike, threads: int | None = None) -> None:
        self.beam, self.grid, self.real = beam, grid, np.dtype(real)
        self.obstacle = footprint_obstacles([beam], grid) if projector == "footprint" else None
        projector = "exact" if self.obstacle else projector
        self._rows = None if projector == "footprint" else RowSet([beam], grid, projector, real, threads)
        self._upright = UprightDetector(beam) if isinstance(beam, ConeBeam) and is_rolled(beam) else None

    def _view_set(self, backend: Backend, materials: int, slices: int) -> ViewSet:
        space = FootprintSpace(backend, self.real, self.grid, materials, slices)
        return ViewSet(space, [self._upright.beam if self._upright else self.beam])

    def forward(self, backend: Backend, images: Array) -> Array:
        materials, slices = images.shape[:2]
        if self._rows:
            paths = project(TracedSpace(backend, self.real, self.grid, materials, slices), self._rows, images)
            return paths.reshape(materials, self.beam.views, -1, self.beam.columns)
        view_set = self._view_set(backend, materials, slices)
        paths = view_set.unpack(view_set.project(view_set.space.pack(images)))
        return backend.upload(self._upright.to_rolled(backend.download(paths)), self.real) if self._upright else paths

    def adjoint(self, backend: Backend, sinograms: Array) -> Array:
        materials, slices = len(sinograms), 1 if self.beam.rows else sinograms.shape[2]
        if self._rows:
            space = TracedSpace(backend, self.real, self.grid, materials, slices)
            return backproject(space, self._rows, sinograms.reshape(materials, self.beam.views, slices, -1))
        if self._upright:
            sinograms = self._upright.to_rolled_adjoint(backend.download(sinograms))
        view_set = self._view_set(backend, materials, slices)
        return view_set.space.unpack(view_set.backproject(view_set.pack([sinograms])))
