"""Errors of a flat field, and a scan that is read without them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import beside, on_its_device
from nkm_gpu.data.scan import Channel, Scan, as_frames
from nkm_gpu.data.scan_source import ScanSource, Window
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.inspection.validity import Saturation
from nkm_gpu.values import Floats

# Fluxes within this of one another in -ln(I/I0) are weighted alike, which saves an array as large as the scan.
SAME_DOSE = 0.2


@dataclass(frozen=True)
class FlatFieldErrors:
    """One channel's, in -ln(I/I0). `by_cell` is (rows, columns), with NaN for dead cells."""

    by_cell: Floats | None = None
    by_view: Floats | None = None
    gain_uncertainty: float = 0.0
    """The standard deviation that is left in the readings."""
    saturation: Saturation | None = None

    def with_dead_cells(self, dead: NDArray[np.bool_]) -> FlatFieldErrors:
        return replace(self, by_cell=np.where(dead, np.nan, 0.0 if self.by_cell is None else self.by_cell))

    def removed_from(self, channel: Channel, window: Window) -> Channel:
        """`channel` is this window of the whole one."""
        frames, real = as_frames(channel.sinogram), np.result_type(channel.sinogram.dtype, np.float32)
        with on_its_device(frames):
            if self.saturation:
                is_saturated = (frames <= self.saturation.lowest) | (
                    (frames >= self.saturation.highest) & (frames < 1e20)
                )
                frames = frames.astype(real)
                frames[is_saturated] = np.nan
            if self.by_cell is not None:
                frames = frames - beside(frames, self.by_cell[window.rows or slice(None)].astype(real))
            if self.by_view is not None:
                frames = frames - beside(frames, self.by_view[window.views, None, None].astype(real))
        photons = channel.photons
        if self.by_view is not None and photons is not None:
            # The counts stay what they were.
            levels = self.by_view[window.views].reshape(-1, *[1] * (channel.sinogram.ndim - 1))
            photons = photons * np.exp(-(levels if np.ptp(self.by_view) > SAME_DOSE else self.by_view.mean())).astype(
                real
            )
        return replace(channel, sinogram=frames.reshape(channel.sinogram.shape), photons=photons)


@dataclass(frozen=True)
class WithoutErrors:
    source: ScanSource
    errors: Sequence[FlatFieldErrors]

    @property
    def beams(self) -> Sequence[Beam]:
        return self.source.beams

    @property
    def slices(self) -> int | None:
        return self.source.slices

    def read_windows(self, windows: Sequence[Window]) -> Scan:
        scan = self.source.read_windows(windows)
        return replace(scan, channels=tuple(map(FlatFieldErrors.removed_from, self.errors, scan.channels, windows)))
