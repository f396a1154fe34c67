"""Each channel's noise, from a sample of its rays: the terms of the variance in measurement/variance.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.scan import Channel, as_frames, repeating_photons
from nkm_gpu.data.settings import Settings
from nkm_gpu.inspection.blur import blurred_photon_noise
from nkm_gpu.inspection.sampling import ROW_GROUPS, as_shadows, sampled_rows
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.variance import Variance, Weighed
from nkm_gpu.values import Floats

# Square pixels cannot follow an outline. This is the error that they make on any ray, as a share of what a pixel of
# the object attenuates.
GRID_ERROR = 0.3
# Times the upper third's lightest reading. The longest chord of an ellipse twice as wide as high is within it.
DARKEST_TYPICAL = 1.5


class Allowances(NamedTuple):
    """What is added to a ray's photon noise."""

    edge_error: float
    """The pixels' error on a ray along an edge, as a share of the sinogram's change across a pixel."""
    noise_floor: float
    """In units of a typical ray's photon variance. Rays through air would otherwise far outweigh the prior."""


FOR_LINES = Allowances(edge_error=0.02, noise_floor=0.2)
# Footprints undo the blur of the cells, and would make dark dots of the errors on bright rays along an edge.
FOR_FOOTPRINTS = Allowances(edge_error=0.044, noise_floor=1.0)


class Noise(NamedTuple):
    """A channel's, with an entry for each slice of a stack."""

    terms: Variance
    level: Floats
    """A typical reading through the object."""
    variance: Floats
    """That reading's variance."""
    photon_variance: Floats
    """The photons' part of that."""
    measured: Floats
    """The share of the rays through the object that are measurements."""

    def of_slices(self, slices: range) -> Noise:
        own = slice(slices.start, slices.stop)
        return Noise(Variance(*(term[own] for term in self.terms)), *(values[own] for values in self[1:]))


def _with_half_counts(lines: Floats, air: Floats) -> Floats:
    """Where single photons are common, zeros are readings too."""
    half_count = np.log(np.maximum(2 * air, 1))
    with np.errstate(invalid="ignore"):
        are_zero, are_few = lines == np.inf, lines > half_count - 2
    return np.where(are_zero, half_count, lines) if are_zero.sum() < 0.95 * are_few.sum() else lines


def _slice_noise(
    frames: Floats, air: Floats | None, pixel_columns: float, stated: float | None, allowances: Allowances, added: float
) -> tuple[float, ...]:
    """The variance's terms and the other fields of `Noise`, for one slice or one volume. `air` are its photons."""
    rows = sampled_rows(frames.shape[1], (~np.isnan(frames)).mean(axis=(0, 2)), ROW_GROUPS)
    lines = frames[:, rows].astype(np.float64)
    counts = np.ones(lines.shape) if air is None else air[:, rows].astype(np.float64)
    is_measured, complete = ~np.isnan(lines) & (counts > 0), as_shadows(lines)
    lines = lines if air is None else _with_half_counts(lines, counts)
    lines[~(np.isfinite(lines) & is_measured)] = np.nan
    inside, level = lines > 0, 0.0
    g = np.minimum(lines[inside], 40)
    if g.size:
        # A few very dark rays, as through metal, must not pass for the typical ones.
        g = np.minimum(g, DARKEST_TYPICAL * np.quantile(g[g >= 0.1 * g.mean()], 0.7))
        level = float(np.average(g, weights=g))
    in_object = complete > 0.1 * level
    if stated is not None:
        photon_factor, floor, edge_factor = 0.0, stated**2, 0.0
    else:
        photon_factor = 1.0 if air is not None else blurred_photon_noise(frames, lines, level)
        # The level is about the attenuation along the object's diameter, which is this many pixels.
        width = max(1.0, in_object.mean() * lines.shape[-1] / pixel_columns)
        floor, edge_factor = (GRID_ERROR * max(level, 0.01) / width) ** 2, (allowances.edge_error * pixel_columns) ** 2
    typical = photon_factor * np.exp(np.average(g - np.log(counts[inside]), weights=g)) if g.size else 0.0
    floor += allowances.noise_floor * typical + added
    share = max(is_measured[in_object].mean(), 0.01) if in_object.any() else 1.0
    return photon_factor, floor, edge_factor, level, typical + floor, typical, share


def channel_noise(
    channel: Channel, pixel_size: float, stated: float | None, allowances: Allowances, gain_uncertainty: float
) -> Noise:
    """From a few whole views. `stated`, if given, is every ray's standard deviation."""
    beam, frames = channel.geometry, as_frames(channel.sinogram)
    air = None if channel.photons is None else as_frames(np.broadcast_to(channel.photons, channel.sinogram.shape))
    common = pixel_size / beam.ray_spacing if beam.ray_spacing > 0 else 1.0, stated, allowances, gain_uncertainty**2
    slices = [slice(None)] if beam.rows else [slice(row, row + 1) for row in range(frames.shape[1])]
    found = np.transpose(
        [_slice_noise(frames[:, own], None if air is None else air[:, own], *common) for own in slices]
    )
    return Noise(Variance(*found[:3]), *found[3:])


def noise_by_pixel_size(
    evidence: ScanEvidence, settings: Settings, pixel_sizes: Sequence[float], chain: Chain
) -> dict[float, tuple[Noise, ...]]:
    """The weigh stage. The pixels' own error is a part of the noise, so each size that is solved on has its own."""
    allowances = FOR_FOOTPRINTS if settings["projector"] == "footprint" else FOR_LINES
    return {
        pixel_size: tuple(
            channel_noise(channel, pixel_size, settings["noise"], allowances, chain.uncertainty(index))
            for index, channel in enumerate(evidence.views.channels)
        )
        for pixel_size in dict.fromkeys(pixel_sizes)
    }


def weighed_channel(
    backend: Backend, real: DTypeLike, channel: Channel, noise: Noise, counts: bool, *wanted: str
) -> Weighed:
    shape, scatter = channel.sinogram.shape, channel.removed_scatter
    photons = repeating_photons([1.0 if channel.photons is None else channel.photons], shape, is_part=True)
    scatter = None if scatter is None else np.broadcast_to(scatter, shape)
    return noise.terms.weighed(backend, real, as_frames(channel.sinogram), photons, scatter, counts, *wanted)
