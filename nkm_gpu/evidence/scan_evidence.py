"""What an inspection gets to look at."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import SAMPLED_ROWS, Channel, Scan, sampled_rows, view_sample
from nkm_gpu.evidence.noise import Readings
from nkm_gpu.evidence.outline import Outline
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

BYPASS = "If the data are right as they are, pass check_data=False (--no-check-data)."


@dataclass(frozen=True)
class ScanEvidence:
    """A scan before it is reconstructed. `samples` are a few views and rows of each channel, on the host."""

    scan: Scan
    model: SpectralModel

    @functools.cached_property
    def samples(self) -> list[Floats]:
        return [sample_of(channel) for channel in self.scan.channels]

    @functools.cached_property
    def outline(self) -> Outline:
        return Outline(self.scan.channels, self.model)

    @property
    def beams(self) -> list[Beam]:
        return [channel.geometry for channel in self.scan.channels]


@dataclass(frozen=True)
class Residuals:
    """What the final images leave of the data. `misfit` and `size` are sums of squares for each slice."""

    lines: Sequence[Floats]
    """Each channel's data less their prediction, as (sampled views, slices, cells); 0 for masked rays."""
    misfit: Floats
    size: Floats
    misses: Sequence[NDArray[np.bool_]] | None
    """Which of those views' rays pass by the grid, unless the grid was made to hold the object."""

    @property
    def relative(self) -> Floats:
        return np.sqrt(self.misfit / np.maximum(self.size, 1e-12))


@dataclass(frozen=True)
class ResultEvidence(ScanEvidence):
    """A scan, or a part of one, after it is reconstructed. `images` are a few slices, (materials, slices, y, x)."""

    readings: Sequence[Readings]
    residuals: Residuals
    images: Floats
    grid: Grid
    known_outline: Outline

    @functools.cached_property
    def outline(self) -> Outline:
        return self.known_outline

    @functools.cached_property
    def bin_shares(self) -> Floats:
        """(channels, bins) on a typical ray."""
        level = np.mean([part.level for part in self.readings])
        return self.model.bin_shares(self.model.typical_paths(np.array(level)))[1]

    @property
    def jacobian(self) -> Floats:
        """(channels, materials) on that ray."""
        return self.bin_shares @ self.model.attenuation.T

    @functools.cached_property
    def attenuations(self) -> Floats:
        """The images as each channel sees them, (channels, slices, y, x)."""
        return np.einsum("pd,dsyx->psyx", self.jacobian, self.images)

    @functools.cached_property
    def central_readings(self) -> list[Floats]:
        views = (part.sampled(view_sample(beam.views)) for part, beam in zip(self.readings, self.beams, strict=True))
        return list(map(_central, views, self.beams))

    @functools.cached_property
    def central_residuals(self) -> list[Floats]:
        return list(map(_central, self.residuals.lines, self.beams))


def _central(lines: Floats, beam: Beam) -> Floats:
    """(views, rows, columns). Of a cone, the rows nearest the source's plane, where FBP too is exact."""
    frames = lines.reshape(len(lines), -1, beam.columns)
    if not isinstance(beam, ConeBeam):
        return frames
    return frames[:, np.sort(np.argsort(np.abs(beam.row_positions()))[: max(2, min(SAMPLED_ROWS, beam.rows // 4))])]


def sample_of(channel: Channel) -> Floats:
    """(views, rows, columns), with 0 for NaN."""
    views = channel.sinogram[view_sample(channel.geometry.views)]
    lines = to_host(views[:, None] if views.ndim == 2 else views[:, sampled_rows(views.shape[1])]).astype(np.float64)
    usable = np.abs(lines) < 1e20
    # A ray that counted nothing is at least as dark as any other.
    return np.where(usable, lines, np.where(lines > 0, lines[usable].max(initial=0), 0.0))


def column_distances(beam: Beam) -> Floats:
    first, last = beam.axis_distances().mean(axis=0)
    return np.linspace(first, last, beam.columns)
