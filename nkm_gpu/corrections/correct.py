"""Flaws of the flat field that the data themselves show, and the scan without them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import cuda_index
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.corrections.air_level import air_offsets
from nkm_gpu.corrections.gains import gain_errors, gain_spread
from nkm_gpu.corrections.rings import can_fit_rings, refined_errors
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, Scan, as_frames
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.values import Floats

# What mending leaves of the gains' errors counts as noise, for the prior: this many times their spread.
LEFT_BY_SMOOTHING, LEFT_BY_FIT = 1.5, 0.75
UNMENDED = "The default projector and prior correct this; or take new flat fields."


class Mending(NamedTuple):
    scan: Scan
    findings: list[Finding]
    doubts: list[float]
    """For each channel, the standard deviation that mending leaves in the readings."""


def _less(backend: Backend, channel: Channel, offsets: Floats) -> Channel:
    """`offsets` broadcasts to (views, rows, columns). Data from the host go back there, to leave the device room."""
    real = np.result_type(channel.sinogram.dtype, np.float32)
    frames = as_frames(backend.upload(channel.sinogram, real)) - backend.upload(offsets, real)
    frames = backend.download(frames) if cuda_index(channel.sinogram) is None else frames
    return replace(channel, sinogram=frames.reshape(channel.sinogram.shape))


def mended(backend: Backend, evidence: ScanEvidence, *, apply: bool) -> Mending:
    """Unless `apply`, the flaws are only named."""
    scan, channels, findings, doubts = evidence.scan, [], [], []

    def note(code: str, cause: str, size: float) -> None:
        remedy, severity = ("This was corrected.", "mended") if apply else (UNMENDED, "warning")
        findings.append(
            Finding(code=code, cause=cause, size=size, unit="of the flux", remedy=remedy, severity=severity)
        )

    for index, (channel, shadows) in enumerate(zip(scan.channels, evidence.outline.shadows, strict=True)):
        if spread := gain_spread(backend, channel):
            note("rings", f"The gains of channel {index}'s cells are off by {spread:.1%}, which makes rings.", spread)
        doubt = 0.0
        if spread and apply:
            errors, doubt = gain_errors(backend, channel, spread), LEFT_BY_SMOOTHING * spread
            if can_fit_rings(channel.geometry):
                errors = refined_errors(backend, channel, evidence.model.channel(index), errors, spread)
                doubt = LEFT_BY_FIT * spread
            channel = _less(backend, channel, errors)
        offsets = air_offsets(channel, shadows.deepest)
        # What is left of the gains' errors at the detector's ends is no error of the air level.
        if offsets is not None and np.abs(offsets).max() > 1.5 * spread:
            if drift := float(np.ptp(offsets)):
                note("flux-drift", f"The flux of channel {index} changes by {drift:.1%} over the scan.", drift)
            else:
                note("air-level", f"Channel {index} reads {offsets[0]:+.3f} in air, and not 0.", offsets[0])
            channel = _less(backend, channel, offsets[:, None, None]) if apply else channel
        channels.append(channel)
        doubts.append(doubt)
    return Mending(replace(scan, channels=tuple(channels)) if apply and findings else scan, findings, doubts)
