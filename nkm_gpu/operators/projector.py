"""A beam's projection as a linear operator."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from nkm_gpu.backends.arrays import Array, accept, cuda_index, reshaped
from nkm_gpu.backends.kernels.common import MostMaterials
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.backends.selection import check_device, open_backend
from nkm_gpu.data.arguments import plane_or_volume, require_finite
from nkm_gpu.data.scan import PART_SLICES
from nkm_gpu.data.settings import PRECISIONS, check_threads
from nkm_gpu.errors import InputError, one_of, warn_idle
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.line_integrals import PROJECTORS, LineIntegrals, footprint_obstacles
from nkm_gpu.reconstruction.memory import Workload
from nkm_gpu.reconstruction.method import Method

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Fewer 2D images than this go through the kernels as materials, and more as the slices of a stack.
LEAST_STACK = 6


class Projector:
    """Line integrals of images along a beam's rays, and the exact adjoint.

    Parameters
    ----------
    beam, grid
        The rays, and the images' grid: (y, x) for a 2D beam and (z, y, x) for a 3D one.
    projector
        "footprint", "exact", or ASTRA's rows, as in `reconstruct`. "auto" is "footprint" where it can be, and the
        attribute of this name says which it was.
    precision, device, threads
        As in `reconstruct`.

    Examples
    --------
    >>> a = nkm.Projector(nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.1), nkm.Grid(32, 0.1))
    >>> sinograms = a(np.ones((5, 32, 32)))
    >>> sinograms.shape, round(float(sinograms[0, 0, 24]), 3), a.T(sinograms).shape
    ((5, 60, 48), 3.2, (5, 32, 32))
    """

    def __init__(
        self,
        beam: Beam,
        grid: Grid,
        *,
        projector: str = "auto",
        precision: str = "float32",
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.beam = as_beam(beam)
        self.grid = plane_or_volume(grid, self.beam, None)
        self._real = np.dtype(one_of("precision", precision, PRECISIONS))
        self._device, self._threads = check_device(device), check_threads(threads)
        wanted = "footprint" if one_of("projector", projector, ("auto", *PROJECTORS)) == "auto" else projector
        obstacle = footprint_obstacles([self.beam], self.grid) if wanted == "footprint" else None
        if obstacle and projector == "footprint":
            warn_idle("projector='footprint'", f"{obstacle}, so lines are traced")
        self.projector = "exact" if obstacle else wanted
        need = Workload([self.beam.shape], self.grid, 1, self._real, self.projector, Method()).arrays(slices=0)
        require_memory("This projector", need, "Use fewer rays, or projector='footprint'.")
        self._integrals = LineIntegrals(self.beam, self.grid, self.projector, self._real, self._threads)

    def __repr__(self) -> str:
        return f"Projector({self.beam!r}, {self.grid!r}, projector={self.projector!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        options: dict[str, Any] = {"projector": self.projector, "precision": self._real.name, "device": self._device}
        return functools.partial(Projector, **options, threads=self._threads), (self.beam, self.grid)

    def __call__(self, images: Any) -> Array:
        """From (..., *grid.shape) in 1/cm to (..., *beam.shape). The result is CuPy's if the input is on a GPU."""
        return self._batched("images", images, self.grid.shape, self.beam.shape, self._forward)

    def T(self, sinograms: Any) -> Array:
        """The adjoint: from (..., *beam.shape) to (..., *grid.shape)."""
        return self._batched("sinograms", sinograms, self.beam.shape, self.grid.shape, self._adjoint)

    def as_linear_operator(self) -> LinearOperator:
        """For SciPy's solvers, on flat images and flat sinograms on the host."""
        from scipy.sparse.linalg import LinearOperator

        def on_columns(apply: Callable[[Any], Array], shape: tuple[int, ...]) -> Callable[[Any], Array]:
            return lambda x: apply(np.asarray(x).T.reshape(-1, *shape)).reshape(*np.shape(x)[1:], -1).T

        forward, adjoint = on_columns(self, self.grid.shape), on_columns(self.T, self.beam.shape)
        shape = math.prod(self.beam.shape), math.prod(self.grid.shape)
        return LinearOperator(shape, matvec=forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=self._real)

    def _is_stack(self, count: int) -> bool:
        return self.beam.rows is None and count >= LEAST_STACK

    def _forward(self, backend: Backend, images: Array) -> Array:
        if self._is_stack(len(images)):
            return self._integrals.forward(backend, images[None])[0].transpose(1, 0, 2)
        return self._integrals.forward(backend, images[:, None]).reshape(-1, *self.beam.shape)

    def _adjoint(self, backend: Backend, sinograms: Array) -> Array:
        if self._is_stack(len(sinograms)):
            return self._integrals.adjoint(backend, sinograms.transpose(1, 0, 2)[None])[0]
        frames = sinograms.reshape(len(sinograms), self.beam.views, -1, self.beam.columns)
        return self._integrals.adjoint(backend, frames)[:, 0]

    def _batched(
        self,
        name: str,
        given: Any,
        shape: tuple[int, ...],
        result_shape: tuple[int, ...],
        apply: Callable[[Backend, Array], Array],
    ) -> Array:
        array = accept(name, given)
        if array.shape[-len(shape) :] != shape:
            raise InputError(f"{name} has shape {array.shape}, but must end in {shape}.")
        require_finite(name, array)
        leading, flat = array.shape[: -len(shape)], reshaped(array, -1, *shape)
        needed = (len(flat) + 2) * math.prod(result_shape) * self._real.itemsize
        require_memory("The result", needed, "Pass fewer arrays at a time.")
        with open_backend(self._device, self._threads, near=array) as backend:
            stays = cuda_index(array) is not None and backend.name != "cpu"
            result = (backend.zeros if stays else np.empty)((len(flat), *result_shape), self._real)
            size = PART_SLICES if self._is_stack(len(flat)) else MostMaterials.TUNED_MATERIALS
            for first, end in pieces(0, len(flat), size):
                part = apply(backend, backend.upload(flat[first:end], self._real))
                result[first:end] = part if stays else backend.download(part)
        return result.reshape(*leading, *result_shape)
