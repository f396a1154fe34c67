"""The weigh stage: each channel's noise, decided for the whole scan, and the rays that cannot be used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.common import Size, Weigh
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, repeating_photons
from nkm_gpu.data.scan_source import view_blocks
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.noise import FOR_FOOTPRINTS, FOR_LINES, Noise, channel_noise
from nkm_gpu.inspection.scan_evidence import ScanEvidence


@dataclass(frozen=True)
class Weights:
    """Each channel's noise for each pixel size that is solved on, since the pixels' own error is a part of it."""

    noise: dict[float, tuple[Noise, ...]]
    findings: tuple[Finding, ...]


class Weighed(NamedTuple):
    """The arrays are (views, slices, cells), or None if they were not asked for."""

    readings: Any
    variances: Any
    photon_variances: Any
    tally: Array


def fits_counts(settings: Settings) -> bool:
    """Two steps decompose the logarithms, and a stated `noise` is theirs."""
    return settings["method"] == "one-step" and bool(settings["regularization"]) and settings["noise"] is None


def weighed_channel(
    backend: Backend, real: DTypeLike, channel: Channel, noise: Noise, counts: bool, *wanted: str
) -> Weighed:
    """The `wanted` fields. Masked readings are NaN. For a fit of the `counts`, the variances leave the photons' out."""
    sinogram, slices, scatter = channel.sinogram, len(noise.terms), channel.removed_scatter
    photons = repeating_photons([1.0 if channel.photons is None else channel.photons], sinogram.shape)
    data, variance, photon_variance = (
        backend.zeros((len(sinogram), slices, sinogram[0].size // slices), real) if name in wanted else None
        for name in Weighed._fields[:3]
    )
    kernel = Weigh(
        count=sinogram.size,
        counts=counts,
        photon_period=photons.size,
        columns=channel.geometry.columns,
        rows=slices,
        cone_rows=channel.geometry.rows or 1,
        photons=backend.upload(photons, real),
        noise=backend.upload(noise.terms, real),
        sinogram=backend.upload(sinogram, real),
        removed_scatter=None if scatter is None else backend.upload(np.broadcast_to(scatter, sinogram.shape), real),
        data=data,
        variance=variance,
        photon_variance=photon_variance,
        tally=backend.zeros((-(-sinogram.size // Size.CHUNK), 2), np.int32),
    )
    backend.bind(kernel, real)()
    return Weighed(data, variance, photon_variance, kernel.tally)


def _ray_findings(
    backend: Backend, evidence: ScanEvidence, noise: Sequence[Noise], settings: Settings, padding: int
) -> list[Finding]:
    source = evidence.source
    tallies = np.zeros((len(noise), 3), np.int64)
    for block in view_blocks(source):
        for tally, channel, its_noise in zip(tallies, source.read_windows(block).channels, noise, strict=True):
            weighed = weighed_channel(backend, np.float32, channel, its_noise, fits_counts(settings))
            tally += [*backend.download(weighed.tally).sum(axis=0), channel.sinogram.size]
    masked, starved, rays = tallies.T
    for index in np.flatnonzero(masked == rays):
        raise InputError(f"Channel {index} has no usable ray: all are NaN, infinite or dead. Check its flat field.")
    findings = []
    if (count := int(masked.sum()) - padding) > 0:
        cause = f"{count:,} rays are NaN, infinite or from dead cells, and were masked."
        findings.append(Finding(code="masked-rays", cause=cause, size=count, unit="rays"))
    if settings["regularization"] and (count := int(starved.sum())):
        cause = f"{count:,} rays are starved of photons, and were down-weighted."
        findings.append(Finding(code="starved-rays", cause=cause, size=count, unit="rays"))
    return findings


def weigh(
    backend: Backend,
    evidence: ScanEvidence,
    settings: Settings,
    pixel_sizes: Sequence[float],
    gain_uncertainties: Sequence[float],
    padding: int = 0,
) -> Weights:
    """`padding` counts rays that are NaN only because they pad a detector."""
    allowances = FOR_FOOTPRINTS if settings["projector"] == "footprint" else FOR_LINES
    noise = {
        pixel_size: tuple(
            channel_noise(channel, pixel_size, settings["noise"], allowances, uncertainty)
            for channel, uncertainty in zip(evidence.views.channels, gain_uncertainties, strict=True)
        )
        for pixel_size in dict.fromkeys(pixel_sizes)
    }
    return Weights(noise, tuple(_ray_findings(backend, evidence, noise[pixel_sizes[0]], settings, padding)))
