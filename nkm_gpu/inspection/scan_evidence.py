"""Samples of a scan. They are the same whether it is in memory or in a file, and however it is later cut up."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, Scan, as_frames, sampled_rows, view_sample
from nkm_gpu.data.scan_source import ScanSource, Window
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

BYPASS = "If the data are right as they are, pass check_data=False (--no-check-data)."
CENTRAL_ROWS = 4


@dataclass(frozen=True)
class ScanEvidence:
    source: ScanSource
    materials: Sequence[Material]
    grid: Grid | None = None

    @property
    def beams(self) -> Sequence[Beam]:
        return self.source.beams

    def of(self, source: ScanSource) -> ScanEvidence:
        return self if source is self.source else ScanEvidence(source, self.materials, self.grid)

    @functools.cached_property
    def views(self) -> Scan:
        """A few whole views."""
        return self.source.read_windows([Window(view_sample(beam.views)) for beam in self.beams])

    @functools.cached_property
    def rows(self) -> Scan:
        """A few rows from across the detector or the stack, in all views."""
        return self._some_rows(lambda beam, rows: sampled_rows(rows))

    @functools.cached_property
    def central_rows(self) -> Scan:
        """Of a cone, the rows nearest the source's plane. Otherwise as `rows`."""

        def central(beam: Beam, rows: int) -> slice:
            if not isinstance(beam, ConeBeam):
                return sampled_rows(rows)
            first = max(0, int(np.abs(beam.row_positions()).argmin()) - CENTRAL_ROWS // 2)
            return slice(first, first + CENTRAL_ROWS)

        return self._some_rows(central)

    def _some_rows(self, choose: Callable[[Beam, int], slice]) -> Scan:
        counts = [(beam, beam.rows or self.source.slices) for beam in self.beams]
        return self.source.read_windows([Window(slice(None), choose(beam, n) if n else None) for beam, n in counts])

    @functools.cached_property
    def model(self) -> SpectralModel:
        return SpectralModel.of([channel.spectrum for channel in self.views.channels], self.materials)

    @functools.cached_property
    def samples(self) -> list[Floats]:
        """A few views and rows of each channel, on the host."""
        return [sample_of(channel) for channel in self.views.channels]

    @functools.cached_property
    def outline(self) -> Outline:
        return Outline([channel.sinogram for channel in self.views.channels], self.beams, self.model)


def sample_of(channel: Channel) -> Floats:
    """(views, rows, columns), with 0 for NaN."""
    views = as_frames(channel.sinogram[view_sample(channel.geometry.views)])
    lines = to_host(views[:, sampled_rows(views.shape[1])]).astype(np.float64)
    usable = np.abs(lines) < 1e20
    # A ray that counted nothing is at least as dark as any other.
    return np.where(usable, lines, np.where(lines > 0, lines[usable].max(initial=0), 0.0))


def column_distances(beam: Beam) -> Floats:
    first, last = beam.axis_distances().mean(axis=0)
    return np.linspace(first, last, beam.columns)
