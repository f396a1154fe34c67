"""Readings in air that are not zero: a flat field at another exposure, or a source whose flux changes.

Air is told by its shape, whatever it reads: it is level up to the object's edge. A shadow that the detector cuts off is
steepest at the cut.
"""

from __future__ import annotations

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, as_frames, sampled_rows
from nkm_gpu.inspection.noise import MAD_TO_SIGMA
from nkm_gpu.inspection.regression import SIGNIFICANT
from nkm_gpu.values import Floats

# Columns at each end of the detector that stand for air, as a share of all.
EDGE_SHARE = 0.03
# Air rises by less than this share of the steepest rise from the end. A body's shadow rises by all of it or more.
LEVEL_SHARE = 0.3
# In -ln(I/I0). Less than the first does not show, and more than the second is no flat field of this scan.
LEAST_OFFSET, LARGEST_OFFSET = 0.003, 2.0


def _smoothed(levels: Floats, error: float) -> Floats:
    """Only the cosines that stand out from the noise are kept."""
    from scipy.fft import dct, idct

    amplitudes = dct(levels, norm="ortho")
    amplitudes[1:] *= np.abs(amplitudes[1:]) > 3.5 * error
    return np.asarray(idct(amplitudes, norm="ortho"))


def air_offsets(channel: Channel, gain_uncertainty: float = 0.0) -> Floats | None:
    """What each view reads in air, if air is in view and that is not zero."""
    from scipy.ndimage import uniform_filter1d

    beam, width = channel.geometry, max(3, round(EDGE_SHARE * channel.geometry.columns))
    if beam.columns < 24 or beam.views < 8:
        return None
    frames = to_host(as_frames(channel.sinogram)[:, sampled_rows(as_frames(channel.sinogram).shape[1])])
    # The logarithm of a mean count has hardly any bias.
    with np.errstate(all="ignore"):
        shares = np.exp(-np.clip(frames, -10, 30), dtype=np.float32)
        lines = -np.log(np.nansum(shares, axis=1) / np.isfinite(shares).sum(axis=1), dtype=np.float64)
    lines = np.nan_to_num(lines, nan=2 * LARGEST_OFFSET)
    sides = np.stack([lines, lines[:, ::-1]])[..., : beam.columns // 2]
    ends = sides[..., :width]
    levels = -np.log(np.exp(-ends).mean(axis=-1))
    jitter = np.diff(np.diff(ends, axis=1), axis=2)[np.argmin(levels.mean(axis=1))]
    noise = MAD_TO_SIGMA * float(np.median(np.abs(jitter))) / 2

    # Neighbouring views are averaged, so that a gentle slope shows through the noise.
    steady = uniform_filter1d(sides - levels[..., None], max(1, beam.views // 16), axis=1, mode="nearest")
    steepest = (steady[..., width:] / (np.arange(width, sides.shape[-1]) - (width - 1) / 2)).max(axis=-1)
    slopes = (steady[..., width - 1] - steady[..., 0]) / (width - 1)
    own_slopes = (ends[..., -1] - ends[..., 0]) / (width - 1)
    error = noise / np.sqrt(width)
    is_air = (np.abs(slopes) < LEVEL_SHARE * steepest) & (np.abs(own_slopes) < LEVEL_SHARE * steepest + 3 * noise)
    # A body that nearly fills the field may just reach into the strip.
    third = width // 3
    rise = ends[..., -third:].mean(axis=-1) - ends[..., :third].mean(axis=-1)
    is_air &= rise < 2 * LEAST_OFFSET + 4 * np.hypot(noise, gain_uncertainty) * np.sqrt(2 / third)
    is_air &= np.abs(levels) < LARGEST_OFFSET
    is_air &= levels < levels.min(axis=0) + LEAST_OFFSET + 5 * np.hypot(error, gain_uncertainty)
    views = np.flatnonzero(is_air.any(axis=0))
    if views.size < beam.views / 2:
        return None
    counts = is_air.sum(axis=0)[views]
    offsets = np.interp(np.arange(beam.views), views, (levels * is_air).sum(axis=0)[views] / counts)
    error *= np.sqrt(np.mean(1 / counts))
    offsets = _smoothed(offsets, error)
    # The edge elements' own gains would pass for an offset, so it must stand out from their spread.
    by_element = np.hstack(
        [
            (end - level[:, None])[air].mean(axis=0)
            for end, level, air in zip(ends, levels, is_air, strict=True)
            if air.any()
        ]
    )
    of_gains = max(by_element.std(), gain_uncertainty) / np.sqrt(by_element.size)
    if offsets.std() > LEAST_OFFSET + 2 * of_gains:
        return offsets
    is_off = abs(offsets.mean()) > LEAST_OFFSET + 3 * of_gains + SIGNIFICANT * error / np.sqrt(views.size)
    return np.full(beam.views, offsets.mean()) if is_off else None
