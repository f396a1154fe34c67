"""What an inspection gets to look at."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, Scan, sampled_rows, view_sample
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.inspection.noise import Readings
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

    @property
    def beams(self) -> list[Beam]:
        return [channel.geometry for channel in self.scan.channels]


@dataclass(frozen=True)
class ResultEvidence(ScanEvidence):
    """A scan, or a part of a stack, after it is reconstructed."""

    readings: Sequence[Readings]
    misses: Sequence[NDArray[np.bool_]]
    """For each channel, which rays pass by the grid."""
    residuals: Floats
    """Each slice's misfit over its data; 0 for a slice with no data."""


def sample_of(channel: Channel) -> Floats:
    """(views, rows, columns), with 0 for what is not finite."""
    views = channel.sinogram[view_sample(channel.geometry.views)]
    lines = to_host(views[:, None] if views.ndim == 2 else views[:, sampled_rows(views.shape[1])]).astype(np.float64)
    return np.where(np.abs(lines) < 1e20, lines, 0.0)


def column_distances(beam: Beam) -> Floats:
    first, last = beam.axis_distances().mean(axis=0)
    return np.linspace(first, last, beam.columns)
