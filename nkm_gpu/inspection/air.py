"""Which rays crossed nothing but air. Every stage that needs to know asks here.

`Air` tells single rays by what they read, in a scan whose air reads about 0. `air_at_ends` is for scans in which that
is not yet known: it tells the detector's ends by their shape, whatever they read.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.inspection.regression import photon_noise, robust_spread
from nkm_gpu.inspection.sampling import filled
from nkm_gpu.values import Floats

# A ray is in shadow from this many standard deviations on. Chance passes that once in two million tries.
SHADOW_DEVIATIONS = 5.0
# Where a shadow must also be more than a holder's or the flat field's error: as a share of the deepest readings.
FAINTEST_SHADOW = 0.025
# Columns at each end of the detector that stand for air, as a share of all.
EDGE_SHARE = 0.03
# Air rises by less than this share of the steepest rise from the end. A body's shadow rises by all of it or more.
LEVEL_SHARE = 0.3
# In -ln(I/I0). Less than the first does not show, and more than the second is no flat field of this scan.
LEAST_OFFSET, LARGEST_OFFSET = 0.003, 2.0


class Air(NamedTuple):
    """What air and the deepest rays read, and the least reading that is a shadow."""

    level: float
    deepest: float
    threshold: float

    @classmethod
    def of(cls, frames: Floats) -> Air:
        readings = frames[np.isfinite(frames)]
        brightest, deepest = map(float, np.percentile(readings, [2, 99])) if readings.size else (0.0, 0.0)
        # An object that fills the field has no air to show.
        level, noise = float(np.clip(brightest, -0.1, 0.1)), math.sqrt(photon_noise(frames, -math.inf))
        return cls(level, deepest, level + FAINTEST_SHADOW * deepest + SHADOW_DEVIATIONS * noise + 1e-4)

    def rays(self, frames: Floats) -> NDArray[np.bool_]:
        """Those that read nothing within their noise, as their neighbours do. Even foam must not pass for air here."""
        from scipy.ndimage import maximum_filter1d

        faint = np.where(frames <= self.threshold, frames, np.nan)
        # Over two cells, since blur hides the noise between neighbours.
        bends = (faint[..., 4:] - 2 * faint[..., 2:-2] + faint[..., :-4]).ravel()
        noise = robust_spread(bends[~np.isnan(bends)]) / math.sqrt(6) if not np.isnan(bends).all() else 0.0
        return ~np.isnan(faint) & ~maximum_filter1d(frames > min(self.threshold, SHADOW_DEVIATIONS * noise), 3)


def end_readings(frames: Floats) -> Floats:
    """(views, 2): what the detector's two outermost columns read at each end, which is air if the object fits."""
    return np.stack([frames[..., :2].mean(axis=(1, 2)), frames[..., -2:].mean(axis=(1, 2))], axis=1)


class Ends(NamedTuple):
    """The detector's first and last columns, from the outside in. The first three are (2, views, ...)."""

    strips: Floats
    levels: Floats
    are_air: NDArray[np.bool_]
    noise: float
    """Of one column in air."""


def air_at_ends(frames: Floats, gain_uncertainty: float = 0.0) -> Ends | None:
    """Air is level up to the object's edge, and a shadow that the detector cuts off is steepest at the cut.

    None if there are too few views or columns to tell.
    """
    from scipy.ndimage import uniform_filter1d

    (views, _, columns), width = frames.shape, max(3, round(EDGE_SHARE * frames.shape[-1]))
    if columns < 24 or views < 8:
        return None
    # The logarithm of a mean count has hardly any bias.
    with np.errstate(all="ignore"):
        # Only the rows with the brightest ends can show the air. Another slice may hold foam, or reach past the field.
        by_row = np.median(filled(np.concatenate([frames[..., :width], frames[..., -width:]], axis=2)), axis=0).mean(
            axis=1
        )
        spread = np.hypot(math.sqrt(photon_noise(frames[..., :8], -math.inf) / views), gain_uncertainty)
        rows = by_row <= by_row.min() + LEAST_OFFSET + SHADOW_DEVIATIONS * spread
        shares = np.exp(-np.clip(frames[:, rows], -10, 30), dtype=np.float32)
        lines = -np.log(np.nansum(shares, axis=1) / np.isfinite(shares).sum(axis=1), dtype=np.float64)
    lines = filled(lines[:, None])[:, 0]
    sides = np.stack([lines, lines[:, ::-1]])[..., : columns // 2]
    strips = sides[..., :width]
    levels = -np.log(np.exp(-strips).mean(axis=-1))
    jitter = np.diff(np.diff(strips, axis=1), axis=2)[np.argmin(levels.mean(axis=1))]
    noise = robust_spread(jitter) / 2

    # Neighbouring views are averaged, so that a gentle slope shows through the noise.
    steady = uniform_filter1d(sides - levels[..., None], max(1, views // 16), axis=1, mode="nearest")
    steepest = (steady[..., width:] / (np.arange(width, sides.shape[-1]) - (width - 1) / 2)).max(axis=-1)
    slopes, own_slopes = ((each[..., width - 1] - each[..., 0]) / (width - 1) for each in (steady, strips))
    are_air = (np.abs(slopes) < LEVEL_SHARE * steepest) & (np.abs(own_slopes) < LEVEL_SHARE * steepest + 3 * noise)
    # A body that nearly fills the field may just reach into the strip.
    third = width // 3
    rise = strips[..., -third:].mean(axis=-1) - strips[..., :third].mean(axis=-1)
    are_air &= rise < 2 * LEAST_OFFSET + 4 * np.hypot(noise, gain_uncertainty) * np.sqrt(2 / third)
    are_air &= np.abs(levels) < LARGEST_OFFSET
    error = np.hypot(noise / np.sqrt(width), gain_uncertainty)
    are_air &= levels < levels.min(axis=0) + LEAST_OFFSET + SHADOW_DEVIATIONS * error
    return Ends(strips, levels, are_air, noise)
