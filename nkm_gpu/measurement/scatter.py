"""Scatter as blurred copies of the primary beam."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.values import Floats

# Scatter is smooth, so it is worked out on at most this many points along each side of the detector.
COARSE_POINTS = 80
FIXED_POINT_STEPS = 8
RAYS_AT_ONCE = 2**22


class _Axis(NamedTuple):
    """Matrices that average cells onto the coarse points, blur those by each width, and interpolate back."""

    down: Floats
    blurs: Floats
    up: Floats

    @classmethod
    def of(cls, count: int, pitch: float, widths: Floats) -> _Axis:
        """A pitch of 0 leaves the axis unblurred."""
        if not pitch:
            return cls(np.eye(count), np.broadcast_to(np.eye(count), (widths.size, count, count)), np.eye(count))
        cells, points = np.arange(count) * pitch, np.linspace(0, (count - 1) * pitch, min(count, COARSE_POINTS))
        up = np.stack([np.interp(cells, points, unit) for unit in np.eye(points.size)], axis=1)
        sigma = widths[:, None, None]
        gaussian = np.exp(-(((points[:, None] - points) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
        return cls(up.T * pitch, gaussian, up)


class ScatterBlur:
    """Each ray scatters in proportion to air T (-ln T), with T its primary transmission: what it loses, times the
    chance of getting out. That source is spread over the detector by Gaussians of the given `widths` (cm).

    Arrays are (views, rows, columns), and scatter is a share of each cell's signal in `air`. A cell height of 0 makes
    every row a slice of its own.
    """

    def __init__(self, shape: tuple[int, int], cell_size: tuple[float, float], widths: Floats, air: Floats) -> None:
        self._rows = _Axis.of(shape[0], cell_size[0], widths) if cell_size[0] else None
        self._columns = _Axis.of(shape[1], cell_size[1], widths)
        self._air = np.broadcast_to(air / air.max(), shape)

    def _coarse_fields(self, primary: NDArray[Any]) -> Floats:
        primary = np.clip(primary, 1e-30, 1)
        source = (self._air * primary * -np.log(primary)) @ self._columns.down.T
        if self._rows is None:
            return source @ self._columns.blurs[:, None]
        return self._rows.blurs[:, None] @ (self._rows.down @ source) @ self._columns.blurs[:, None]

    def _on_cells(self, coarse: Floats) -> Floats:
        on_rows = coarse if self._rows is None else self._rows.up @ coarse
        return (on_rows @ self._columns.up.T) / self._air

    def fields(self, primary: NDArray[Any]) -> Floats:
        """(widths, views, rows, columns): the scatter from each Gaussian at unit amplitude."""
        return self._on_cells(self._coarse_fields(primary))

    def scatter(self, primary: NDArray[Any], amplitudes: Floats) -> Floats:
        return self._on_cells(np.tensordot(amplitudes, self._coarse_fields(primary), 1))

    def scatter_within(self, total: NDArray[Any], amplitudes: Floats) -> NDArray[Any]:
        """The part of a measured transmission that is scatter. Values that are not finite count as opaque."""
        scatter = np.zeros(total.shape, total.dtype)
        step = max(1, RAYS_AT_ONCE // total[0].size)
        for first in range(0, len(total) if amplitudes.any() else 0, step):
            measured, found = np.nan_to_num(total[first : first + step], posinf=0), scatter[first : first + step]
            for _ in range(FIXED_POINT_STEPS):
                # Heavy scatter would make a plain iteration swing about its fixed point.
                update = self.scatter(measured - found, amplitudes)
                converged = np.abs(update - found).max() < 1e-3 * update.max()
                found += (update - found) * (0.8 if found.any() else 1)
                if converged:
                    break
        return scatter
