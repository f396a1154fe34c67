"""A rolled flat detector, and the upright one in its plane that footprints and FBP work on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import InterpolateCells
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.resampling import changed
from nkm_gpu.values import Floats


def is_rolled(beam: Beam) -> bool:
    return isinstance(beam, ConeBeam) and beam.roll != 0 and not beam.curved


class UprightDetector:
    """`beam` has the same pitches and no roll, and covers the rolled detector. Arrays end in (rows, columns)."""

    def __init__(self, rolled: ConeBeam) -> None:
        self._rolled, cosine, sine = rolled, math.cos(rolled.roll), math.sin(rolled.roll)
        width, height = rolled.columns * rolled.pitch, rolled.rows * rolled.row_pitch
        # As many cells are added on each side, so that the middle ones keep their places.
        more_columns = math.ceil(((width * abs(cosine) + height * abs(sine)) - width) / rolled.pitch / 2 - 0.1)
        more_rows = math.ceil(((height * abs(cosine) + width * abs(sine)) - height) / rolled.row_pitch / 2 - 0.1)
        self.beam = changed(
            rolled,
            roll=0.0,
            columns=rolled.columns + 2 * more_columns,
            rows=rolled.rows + 2 * more_rows,
            offset=cosine * rolled.offset - sine * rolled.row_offset,
            row_offset=cosine * rolled.row_offset + sine * rolled.offset,
        )
        self._places = _places(self.beam, rolled)
        rows, columns = self._places
        self.is_measured = (np.abs(rows - (rolled.rows - 1) / 2) <= rolled.rows / 2) & (
            np.abs(columns - (rolled.columns - 1) / 2) <= rolled.columns / 2
        )

    def from_rolled(self, frames: NDArray[Any]) -> NDArray[Any]:
        """Beyond the rolled detector its edge is repeated."""
        return _applied(_bilinear(*self._places, self._rolled), frames, self.beam)

    def rolled_rows(self, rows: slice) -> slice:
        """Those that these upright rows are interpolated from."""
        places = np.clip(self._places[0][rows], 0, self._rolled.rows - 1)
        return slice(int(places.min()), min(int(places.max()) + 2, self._rolled.rows))

    def rows_from_rolled(self, backend: Backend, frames: Array, rows: slice, *, pads: bool) -> Array:
        """`from_rolled` on a device, from (views, `rolled_rows`, columns). With `pads` the added cells are masked."""
        matrix = _bilinear(self._places[0][rows], self._places[1][rows], self._rolled)
        real = np.result_type(frames.dtype, np.float32)
        shares = np.where(self.is_measured[rows].reshape(-1, 1) | (not pads), matrix.data.reshape(-1, 4), np.nan)
        views, height, width = len(frames), *self.is_measured[rows].shape
        kernel = InterpolateCells(
            views=views,
            rows=height,
            columns=width,
            source_cells=frames[0].size,
            cells=backend.upload(matrix.indices - self.rolled_rows(rows).start * self._rolled.columns, np.int32),
            shares=backend.upload(shares, real),
            source=backend.upload(frames, real),
            target=backend.zeros((views, height, width), real),
        )
        backend.bind(kernel, real)()
        return kernel.target

    def to_rolled(self, frames: NDArray[Any]) -> NDArray[Any]:
        return _applied(_bilinear(*_places(self._rolled, self.beam), self.beam), frames, self._rolled)

    def to_rolled_adjoint(self, frames: NDArray[Any]) -> NDArray[Any]:
        return _applied(_bilinear(*_places(self._rolled, self.beam), self.beam).T, frames, self.beam)

    def middle_columns(self) -> NDArray[np.intp]:
        """The rolled column that each upright one crosses in the middle row."""
        return np.clip(self._places[1][self.beam.rows // 2].round().astype(np.intp), 0, self._rolled.columns - 1)


def _places(cells: ConeBeam, on: ConeBeam) -> tuple[Floats, Floats]:
    """Where one detector's cells lie on another, in its rows and columns."""
    points = (cells.positions() + 1j * cells.row_positions()[:, None]) * np.exp(1j * (cells.roll - on.roll))
    return (points.imag - on.row_positions()[0]) / on.row_pitch, (points.real - on.positions()[0]) / on.pitch


def _bilinear(rows: Floats, columns: Floats, source: ConeBeam) -> Any:
    """The sparse matrix that interpolates a flattened frame at these places."""
    from scipy.sparse import csr_array

    def neighbours(places: Floats, count: int) -> tuple[NDArray[np.intp], Floats]:
        places = np.clip(places.ravel(), 0, count - 1)
        low = places.astype(np.intp)
        return np.stack([low, np.minimum(low + 1, count - 1)], 1), np.stack([1 - places + low, places - low], 1)

    (row, row_share), (column, column_share) = neighbours(rows, source.rows), neighbours(columns, source.columns)
    cells, shares = row[:, :, None] * source.columns + column[:, None], row_share[:, :, None] * column_share[:, None]
    shape = rows.size, source.rows * source.columns
    return csr_array((shares.ravel(), cells.ravel(), 4 * np.arange(rows.size + 1)), shape=shape)


def _applied(matrix: Any, frames: NDArray[Any], target: ConeBeam) -> NDArray[Any]:
    real = np.result_type(frames.dtype, np.float32)
    matrix, result = matrix.astype(real), np.empty((*frames.shape[:-2], target.rows, target.columns), real)
    for index in np.ndindex(frames.shape[:-2]):
        result[index] = (matrix @ frames[index].ravel()).reshape(target.rows, target.columns)
    return result


def upright_beam(beam: Beam) -> Beam:
    return UprightDetector(beam).beam if isinstance(beam, ConeBeam) and is_rolled(beam) else beam
