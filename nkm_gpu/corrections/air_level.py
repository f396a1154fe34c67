"""Readings in air that are not zero: a wrong flat field, or a source whose flux drifts."""

from __future__ import annotations

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, as_frames, sampled_rows, view_sample
from nkm_gpu.evidence.noise import MAD_TO_SIGMA
from nkm_gpu.values import Floats

# Columns at each end of the detector that stand for air, as a share of all.
EDGE_SHARE = 0.04
# In -ln(I/I0). More than the first is mended; more than the second, or than a share of the deepest, is not air.
LEAST_OFFSET, LARGEST_OFFSET, LARGEST_SHARE = 0.004, 0.4, 0.2


def air_offsets(channel: Channel, deepest: float) -> Floats | None:
    """What each view reads in air, if air is in view and that is not zero."""
    beam, width = channel.geometry, max(3, round(EDGE_SHARE * channel.geometry.columns))
    if beam.columns < 24 or beam.views < 8:
        return None
    frames = as_frames(channel.sinogram)[:, sampled_rows(as_frames(channel.sinogram).shape[1])]
    ends = np.stack([to_host(frames[..., :width]), to_host(frames[..., -width:])[..., ::-1]]).astype(np.float64)
    ends = np.where(np.abs(ends) < 1e20, ends, LARGEST_OFFSET * 10)
    few = view_sample(beam.views - 1)
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(ends[:, few], axis=2 if ends.shape[2] > 1 else 3))) / np.sqrt(2)
    noise = min(noise, MAD_TO_SIGMA * np.median(np.abs(np.diff(ends[:, 1:][:, few] - ends[:, :-1][:, few]))) / 2)
    levels = np.median(ends, axis=(2, 3))
    error = 1.25 * noise / np.sqrt(ends[0, 0].size)
    # An object's shadow deepens toward the middle, and air does not. Each cell's own gain is allowed for.
    slopes = np.median(ends[..., -1] - ends[..., 0], axis=2)
    is_level = np.abs(slopes - np.clip(np.median(slopes, axis=1, keepdims=True), -0.05, 0.05)) < 0.01 + 6 * noise
    is_air = is_level & (np.abs(levels) < min(LARGEST_OFFSET, LARGEST_SHARE * deepest))
    is_air &= levels < levels.min(axis=0) + 0.03 + 5 * error
    has_air = is_air.any(axis=0)
    if has_air.mean() < 0.5:
        return None
    views = np.flatnonzero(has_air)
    offsets = np.interp(np.arange(beam.views), views, (levels * is_air).sum(axis=0)[views] / is_air.sum(axis=0)[views])
    if offsets.std() < LEAST_OFFSET / 2 + 2 * error:
        # The edge cells' own gains would pass for an offset, so it must stand out from their spread.
        by_cell = ends[:, has_air].mean(axis=1)[is_air[:, has_air].mean(axis=1) > 0.5]
        uncertainty = 3 * by_cell.std() / np.sqrt(by_cell.size) if by_cell.size else np.inf
        # The median of a few counts can be off by one of them, which is the square of their relative noise.
        is_off = abs(offsets.mean()) > LEAST_OFFSET + uncertainty + noise**2
        return np.full(beam.views, offsets.mean()) if is_off else None
    return offsets
