"""A scan whose rolled detectors are resampled to upright ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, Scan
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.projection.upright import UprightDetector, is_rolled


def _upright_channel(channel: Channel, beam: ConeBeam, masked: bool) -> Channel:
    detector, frames = UprightDetector(beam), to_host(channel.sinogram)
    is_dead = channel.photons is not None and not channel.photons.all()
    sinogram = detector.from_rolled(np.where(channel.photons == 0, np.nan, frames) if is_dead else frames)
    sinogram[:, ~detector.is_measured & masked] = np.nan

    def per_ray(values: Any) -> Any:
        if values is None or values.size == 1:
            return values
        return detector.from_rolled(np.broadcast_to(values, (*values.shape[:-2], beam.rows, beam.columns)))

    spectrum = channel.spectrum
    if spectrum.weights.ndim == 2 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies, spectrum.weights[detector.middle_columns()])
    return replace(
        channel,
        sinogram=sinogram,
        spectrum=spectrum,
        geometry=detector.beam,
        photons=per_ray(channel.photons),
        removed_scatter=per_ray(channel.removed_scatter),
    )


def upright_scan(scan: Scan, *, masked: bool) -> Scan:
    """Cells beyond the real detectors are NaN if `masked`, and otherwise repeat the edge."""
    channels = [
        _upright_channel(channel, beam, masked)
        if isinstance(beam := channel.geometry, ConeBeam) and is_rolled(beam)
        else channel
        for channel in scan.channels
    ]
    return replace(scan, channels=tuple(channels))


def padding_rays(beam: Beam) -> int:
    if not (isinstance(beam, ConeBeam) and is_rolled(beam)):
        return 0
    return beam.views * int((~UprightDetector(beam).is_measured).sum())
