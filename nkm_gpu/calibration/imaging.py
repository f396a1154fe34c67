"""Plain single-energy images and their projections, which the fits to a scan work with. Images are (z, y, x)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.fbp import fbp_obstacle, filtered_backprojection
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import by_ray, project
from nkm_gpu.solvers.iteration import unreported
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.row_action.equations import LinearEquations
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz, KaczmarzOptions
from nkm_gpu.values import Floats


class Imager:
    """For one beam on one grid, on the CPU. `slices` counts a stack's; sinograms are (views, rows, columns)."""

    def __init__(self, beam: Beam, grid: Grid, slices: int = 1, threads: int | None = None) -> None:
        self.beam, self.grid, self.slices = beam, grid, slices
        self._backend, self._rows = CpuBackend(threads), RowSet([beam], grid, "exact", np.float32, threads)

    def _space(self, images: int) -> TracedSpace:
        return TracedSpace(self._backend, np.float32, self.grid, images, self.slices)

    def project(self, images: NDArray[Any]) -> Floats:
        """Line integrals (images, views, rows, columns)."""
        groups = [images[first : first + 4] for first in range(0, len(images), 4)]
        paths = [
            project(self._space(len(group)), self._rows, group.reshape(len(group), self.slices, *self.grid.shape))
            for group in groups
        ]
        return np.concatenate(paths).reshape(len(images), self.beam.views, -1, self.beam.columns).astype(np.float64)

    def iterated(self, sinogram: NDArray[Any], epochs: int = 6) -> Floats:
        """By linear Kaczmarz, which takes any rays."""
        space = self._space(1)
        data = by_ray(space, [sinogram.astype(np.float32).reshape(1, self.beam.views, self.slices, -1)])
        options = KaczmarzOptions(relaxation=0.3, tolerance=0)
        solver = Kaczmarz(
            LinearEquations(space, self._rows, data),
            space.zeros(),
            np.ones((space.slices, 1, 1)),
            options,
            Constraints(),
        )
        for _ in range(epochs):
            solver.step(unreported)
        return solver.images().reshape(-1, *self.grid.shape[-2:]).astype(np.float64)

    def image(self, sinogram: NDArray[Any]) -> Floats:
        """By FBP where the beam allows it."""
        if fbp_obstacle(self.beam):
            return self.iterated(sinogram)
        lines = np.ascontiguousarray(sinogram[None], np.float32)
        return filtered_backprojection(self._backend, np.float32, lines, self.beam, self.grid)[0].astype(np.float64)
