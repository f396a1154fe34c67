"""Scatter as blurred copies of the primary beam.

    T_measured = T + S,  S = sum_w amplitude_w Gaussian_w * (air T (-ln T)) / air

A ray scatters what it loses, times the chance of getting out, and Gaussians of a few widths spread that over the
detector. S is found from the measured view by a fixed-point iteration, and subtracted. Its photons' noise remains, so
a ray's variance grows by the factor 1 + S / T. A ray that was not measured scatters nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import MatrixProduct, RelaxFields, RemoveScatter, ScatterSource
from nkm_gpu.measurement.signal import Signal
from nkm_gpu.values import Floats

# Scatter is smooth, so it is worked out on at most this many points along each side of the detector.
COARSE_POINTS = 80
# Heavy scatter would make a plain iteration swing about its fixed point, so later steps are shortened to this share.
DAMPING, MOST_STEPS = 0.8, 8


class _Axis(NamedTuple):
    """Matrices that sum cells onto the coarse points, blur those by each width, and interpolate back."""

    down: Floats
    blurs: Floats
    up: Floats

    @classmethod
    def of(cls, count: int, pitch: float, widths: Floats) -> _Axis:
        cells, points = np.arange(count) * pitch, np.linspace(0, (count - 1) * pitch, min(count, COARSE_POINTS))
        up = np.stack([np.interp(cells, points, unit) for unit in np.eye(points.size)], axis=1)
        sigma = widths[:, None, None]
        gaussian = np.exp(-(((points[:, None] - points) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
        return cls(up.T * pitch, gaussian, up)


class _Products:
    """Multiplies each view of an array by matrices in turn, on a signal's device. Calling it does so once more."""

    def __init__(self, signal: Signal, source: Array) -> None:
        self._signal, self.result, self._launches = signal, source, list[Callable[[], None]]()

    def _multiply(self, left: Array, right: Array, extents: Array | None = None) -> _Products:
        backend, real, views = self._signal.backend, self.result.dtype, len(self.result)
        self.result = backend.zeros((views, left.shape[1], right.shape[2]), real)
        sizes = {"rows": left.shape[1], "inner": left.shape[2], "columns": right.shape[2]}
        counts = {"views": views, "left_count": len(left), "right_count": len(right)}
        kernel = MatrixProduct(extents=extents, left=left, right=right, product=self.result, **sizes, **counts)
        self._launches.append(backend.bind(kernel, real))
        return self

    def along_columns(self, matrix: Floats) -> _Products:
        return self._multiply(self.result, self._signal.table(matrix.T[None]))

    def along_rows(self, matrix: Floats) -> _Products:
        is_used = np.abs(matrix) > 1e-12 * np.abs(matrix).max()
        ends = np.stack([is_used.argmax(axis=1), matrix.shape[1] - is_used[:, ::-1].argmax(axis=1)], axis=1)
        lines = self.result.reshape(len(self.result), matrix.shape[1], -1)
        return self._multiply(self._signal.table(matrix[None]), lines, self._signal.backend.upload(ends, np.int32))

    def __call__(self) -> Array:
        for launch in self._launches:
            launch()
        return self.result


@dataclass(frozen=True)
class Scatter:
    """One channel's. `air` is (rows, columns), and `widths` are the Gaussians' standard deviations in cm.

    A cell height of 0 makes every row a slice of its own. Otherwise a correction needs whole views, or their `known`
    coarse fields, which let it work on any rows.
    """

    air: Floats
    cell_size: tuple[float, float]
    widths: Floats
    amplitudes: Floats
    known: NDArray[Any] | None = None

    @functools.cached_property
    def _axes(self) -> tuple[_Axis | None, _Axis]:
        (rows, columns), (height, width) = self.air.shape, self.cell_size
        return _Axis.of(rows, height, self.widths) if height else None, _Axis.of(columns, width, self.widths)

    def by_width(self, primary: Floats) -> Floats:
        """(widths, views, rows, columns): S from each Gaussian at unit amplitude."""
        (rows, columns), primary = self._axes, np.clip(primary, 1e-30, 1)
        coarse = (self.air * primary * -np.log(primary)) @ columns.down.T
        coarse = coarse if rows is None else rows.blurs[:, None] @ (rows.down @ coarse)
        coarse = coarse @ columns.blurs[:, None]
        return (coarse if rows is None else rows.up @ coarse) @ columns.up.T / self.air

    def forward(self, true: Floats) -> Floats:
        return true + np.tensordot(self.amplitudes, self.by_width(true), 1)

    def _on_cells(self, signal: Signal, fields: Array) -> _Products:
        rows, columns = self._axes
        products = _Products(signal, fields).along_columns(columns.up[signal.at.columns])
        return products if rows is None else products.along_rows(rows.up[signal.at.rows])

    def _blurred(self, signal: Signal, source: Array) -> _Products:
        (rows, columns), products, used = self._axes, _Products(signal, source), self.amplitudes != 0
        blurs, down = self.amplitudes[used, None, None] * columns.blurs[used], columns.down[:, signal.at.columns]
        if rows is None:
            return products.along_columns(blurs.sum(axis=0) @ down)
        # Each coarse row is blurred by every width, and the blur along the rows adds those up.
        products.along_rows(rows.down[:, signal.at.rows]).along_columns(down).along_columns(np.concatenate(blurs))
        return products.along_rows(np.moveaxis(rows.blurs[used], 0, -1).reshape(len(rows.down), -1))

    def fields(self, signal: Signal) -> Array:
        """S times air on the coarse points, for each view. A view, or a line of a stack, owes nothing to any other."""
        backend, real, air = signal.backend, signal.readings.dtype, signal.of_cells(self.air)
        source = backend.zeros(signal.readings.shape[1:], real)
        blurred = self._blurred(signal, source)
        fields = backend.zeros(blurred.result.shape, real)
        on_cells, count = self._on_cells(signal, fields), len(fields) * (1 if self.cell_size[0] else fields.shape[1])
        running = backend.upload(np.ones(count), np.int32)
        arrays: dict[str, Any] = {"updates": blurred.result, "fields": fields, "running": running}
        for step in range(MOST_STEPS):
            signal.run(ScatterSource, air=air, scatter=on_cells() if step else on_cells.result, source=source)
            blurred()
            share, size = DAMPING if step else 1.0, fields.size // count
            backend.bind(RelaxFields(count=count, size=size, share=share, tolerance=1e-3, **arrays), real)()
            if not backend.download(running).any():
                break
        return fields

    def correct(self, signal: Signal) -> None:
        fields = self.fields(signal) if self.known is None else signal.table(self.known[signal.at.views])
        scatter = signal.removed[signal.channels[0]] = self._on_cells(signal, fields)()
        signal.run(RemoveScatter, air=signal.of_cells(self.air), scatter=scatter)


@dataclass(frozen=True)
class KnownScatter:
    """S itself, where it was measured or simulated, or is being fitted. It has the shape of the frames."""

    share: Any

    def forward(self, true: Floats) -> Floats:
        return true + self.share

    def correct(self, signal: Signal) -> None:
        scatter = signal.removed[signal.channels[0]] = signal.of_cells(self.share[signal.at.views])
        signal.run(RemoveScatter, air=signal.of_cells(1.0), scatter=scatter)
