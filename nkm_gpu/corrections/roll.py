"""A scan whose rolled detectors are resampled to upright ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, Scan, view_sample
from nkm_gpu.evidence.noise import dead_cells
from nkm_gpu.geometry.beams import ConeBeam
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.projection.upright import UprightDetector, is_rolled


def _upright_channel(channel: Channel, beam: ConeBeam, masked: bool) -> tuple[Channel, int]:
    detector, frames = UprightDetector(beam), to_host(channel.sinogram)
    # A stuck cell could no longer be told once it is mixed with its neighbours.
    unusable = dead_cells(frames[view_sample(beam.views)]) | (
        False if channel.photons is None else channel.photons == 0
    )
    sinogram = detector.from_rolled(np.where(unusable, np.nan, frames) if unusable.any() else frames)
    unmeasured = ~detector.is_measured & masked
    sinogram[:, unmeasured] = np.nan

    def per_ray(values: Any) -> Any:
        if values is None or values.size == 1:
            return values
        return detector.from_rolled(np.broadcast_to(values, (*values.shape[:-2], beam.rows, beam.columns)))

    spectrum = channel.spectrum
    if spectrum.weights.ndim == 2 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies, spectrum.weights[detector.middle_columns()])
    upright = replace(
        channel,
        sinogram=sinogram,
        spectrum=spectrum,
        geometry=detector.beam,
        photons=per_ray(channel.photons),
        removed_scatter=per_ray(channel.removed_scatter),
    )
    return upright, beam.views * int(unmeasured.sum())


def upright_scan(scan: Scan, *, masked: bool) -> tuple[Scan, int]:
    """And how many of its rays are NaN for lying beyond the real detectors. Unless `masked`, those repeat the edge."""
    channels, unmeasured = zip(
        *(
            _upright_channel(channel, beam, masked)
            if isinstance(beam := channel.geometry, ConeBeam) and is_rolled(beam)
            else (channel, 0)
            for channel in scan.channels
        ),
        strict=True,
    )
    return replace(scan, channels=channels), sum(unmeasured)
