"""Many equal readings at an end of the range: a full counter, or data that were clipped or capped."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.inspection.noise import photon_noise
from nkm_gpu.values import Floats

# Equal readings count from this share of the rays on, and from so many times those that share the next value.
LEAST_SHARE, PILED_UP = 0.005, 8


class Saturation(NamedTuple):
    """Readings at or beyond these are no measurements."""

    lowest: float = -math.inf
    highest: float = math.inf
    share: float = 0.0


def _piled_up(ordered: Floats) -> tuple[float, float]:
    """The share of the readings that equal the first, if they stand out, and the gap to the next value."""
    fewest = math.ceil(max(20, LEAST_SHARE * ordered.size))
    if ordered.size < fewest or ordered[fewest - 1] != ordered[0]:
        return 0.0, 0.0
    changes = np.flatnonzero(np.diff(ordered[: ordered.size * 9 // 10]))[:2] + 1
    if changes.size < 2 or changes[0] < PILED_UP * (changes[1] - changes[0]):
        return 0.0, 0.0
    return changes[0] / ordered.size, float(abs(ordered[changes[0]] - ordered[0]))


def _is_as_noisy_as_stated(channel: Channel, frames: Floats, lowest: float) -> bool:
    if channel.photons is None:
        return False
    lines = np.where(frames > lowest, frames, np.nan)
    return 0.7 < photon_noise(lines, 0.0) * float(np.median(channel.photons)) < 1.4


def saturations(channels: Sequence[Channel]) -> list[Saturation]:
    """From a few whole views of each channel."""
    samples = [as_frames(to_host(channel.sinogram)) for channel in channels]
    ordered = [np.sort(frames[np.abs(frames) < 1e20]) for frames in samples]
    at_lowest = [_piled_up(values)[0] for values in ordered]
    # Air reads all alike in a simulation without noise too, so noise must show elsewhere.
    has_noisy_air = any(
        not share and values.size and values[values.size // 200] < -1e-4
        for share, values in zip(at_lowest, ordered, strict=True)
    )
    found = []
    for channel, frames, values, low_share in zip(channels, samples, ordered, at_lowest, strict=True):
        saturation = Saturation()
        high_share, gap = _piled_up(values[::-1])
        # Counts of a half, one and two are a factor of two apart, and may well be the commonest.
        if high_share and abs(gap - math.log(2)) > 0.01 and np.ptp(values) > 0:
            saturation = Saturation(highest=float(values[-1]), share=high_share)
        if low_share:
            is_tied = frames == values[0]
            # Noise that was clipped at the air level alternates with readings, and does no harm.
            is_solid = (is_tied[..., 1:] & is_tied[..., :-1]).sum() > 0.75 * is_tied.sum()
            if is_solid and (has_noisy_air or _is_as_noisy_as_stated(channel, frames, values[0])):
                saturation = saturation._replace(lowest=float(values[0]), share=saturation.share + low_share)
        found.append(saturation)
    return found
