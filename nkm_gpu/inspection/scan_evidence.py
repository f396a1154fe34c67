"""Samples of a scan, on the host. They are the same whether it is in memory or in a file, and however it is cut up."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.scan import Scan, altered, as_frames, host_floats
from nkm_gpu.data.scan_source import ScanSource, Window, first_with_same_rays, frames_shape
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.inspection.sampling import CENTRAL_ROWS, as_shadows, sampled_rows, sampled_views
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

BYPASS = "If the data are right as they are, pass check_data=False (--no-check-data)."


@dataclass(frozen=True)
class ScanEvidence:
    """`measured` is, for each channel, the share of each line's rays that are measurements, as (views, rows)."""

    source: ScanSource
    measured: Sequence[Floats]
    materials: Sequence[Material]
    grid: Grid | None = None

    @property
    def beams(self) -> Sequence[Beam]:
        return self.source.beams

    @functools.cached_property
    def _shares(self) -> list[Floats]:
        """`measured`, as a mean over the channels that share their rays, so that those are sampled alike."""
        groups = np.array(first_with_same_rays(self.beams))
        means = {
            first: np.mean([self.measured[k] for k in np.flatnonzero(groups == first).tolist()], axis=0)
            for first in set(groups)
        }
        return [means[first] for first in groups]

    def views_within(self, channel: int, views: slice = slice(None)) -> NDArray[np.intp]:
        beam = self.beams[channel]
        return np.arange(beam.views)[views][
            sampled_views(some_views(beam, views), self._shares[channel][views].mean(axis=1))
        ]

    @functools.cached_property
    def row_sample(self) -> list[slice]:
        counts = [frames_shape(self.source, index)[1] for index in range(len(self.beams))]
        # A detector that was made upright has rows of its own.
        shares = [own.mean(axis=0) if own.shape[1] == n else None for own, n in zip(self._shares, counts, strict=True)]
        return list(map(sampled_rows, counts, shares))

    def _read(self, windows: Iterable[Window]) -> Scan:
        scan = self.source.read_windows(list(windows))
        channels = (altered(channel, sinogram=host_floats(channel.sinogram)) for channel in scan.channels)
        return replace(scan, channels=tuple(channels))

    @functools.cached_property
    def views(self) -> Scan:
        """A few whole views."""
        return self._read(Window(self.views_within(index)) for index in range(len(self.beams)))

    @functools.cached_property
    def rows(self) -> Scan:
        """A few rows from across the detector or the stack, in all views."""
        return self._read(
            Window(slice(None), rows if self.beams[0].rows or self.source.slices else None) for rows in self.row_sample
        )

    @functools.cached_property
    def central_rows(self) -> Scan:
        """Of a cone, the rows nearest the source's plane. Otherwise as `rows`."""
        if not self.beams[0].rows:
            return self.rows
        windows = []
        for beam, rows in zip(self.beams, self.row_sample, strict=True):
            if isinstance(beam, ConeBeam):
                first = max(0, int(np.abs(beam.row_positions()).argmin()) - CENTRAL_ROWS // 2)
                rows = slice(first, first + CENTRAL_ROWS)
            windows.append(Window(slice(None), rows))
        return self._read(windows)

    @functools.cached_property
    def model(self) -> SpectralModel:
        return SpectralModel.of([channel.spectrum for channel in self.views.channels], self.materials)

    @functools.cached_property
    def lines(self) -> list[Floats]:
        """A few rows of the sampled views of each channel, as (views, rows, columns)."""
        pairs = zip(self.views.channels, self.row_sample, strict=True)
        return [as_frames(channel.sinogram)[:, rows].astype(np.float64) for channel, rows in pairs]

    @functools.cached_property
    def samples(self) -> list[Floats]:
        """The same, with a number on every ray."""
        return list(map(as_shadows, self.lines))

    @functools.cached_property
    def outline(self) -> Outline:
        return Outline(self.views.channels, self.beams, self.model)


def column_distances(beam: Beam) -> Floats:
    first, last = beam.axis_distances().mean(axis=0)
    return np.linspace(first, last, beam.columns)
