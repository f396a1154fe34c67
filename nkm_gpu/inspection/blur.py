"""The noise that a scintillator hides by spreading each photon's light over neighbouring cells.

Blur takes noise out of the differences between cells, from which the photons are estimated, and leaves all of it at the
low frequencies that images are made of. Behind the object its own texture looks just like blurred noise, so the blur is
measured in air, where dust can look so too. It must show in both.
"""

from __future__ import annotations

import numpy as np

from nkm_gpu.inspection.air import Air
from nkm_gpu.inspection.regression import SIGNIFICANT, photon_noise, robust_spread
from nkm_gpu.values import Floats

# Cells this far apart are taken to share no light. That holds for a Gaussian of up to 1.2 cells.
REACH = 4
FEWEST_PAIRS = 100
# Every second cell of white noise gives the same estimate as all do, and a blur of 0.4 cells over this many times it.
LEAST_HIDDEN = 1.2


def _covariances(noise: Floats, axis: int) -> Floats | None:
    """At lags of 0 to REACH - 1, from how differences grow with the lag. None unless neighbours clearly share it."""
    lines, halves = np.moveaxis(noise, axis, -1), []
    for lag in range(1, REACH + 1):
        differences = lines[..., lag:] - lines[..., :-lag]
        differences = differences[np.isfinite(differences)]
        if differences.size < FEWEST_PAIRS:
            return None
        # Strays are clipped, which wastes far less of a few samples than a median would.
        halves.append(np.mean(np.minimum(differences**2, (4 * robust_spread(differences)) ** 2)) / 2)
    is_correlated = halves[0] < halves[-1] * (1 - SIGNIFICANT / np.sqrt(differences.size))
    return halves[-1] - np.array([0, *halves[:-1]]) if is_correlated else None


def blurred_photon_noise(frames: Floats, lines: Floats, level: float) -> float:
    """`photon_noise` of some `lines` of the `frames`, which are a few whole views of one slice or of a cone."""
    estimate = photon_noise(lines, level)
    if not photon_noise(lines[..., ::2], level) > LEAST_HIDDEN * estimate:
        return estimate
    frames = frames[:, max(0, frames.shape[1] // 2 - 16) :][:, :32].astype(np.float64)
    in_air = np.ma.masked_array(frames, ~Air.of(frames).rays(frames))
    # Less what each element reads in all views, which is its gain.
    views = np.ma.masked_less(in_air.count(axis=0), 8)
    noise = np.ma.filled((in_air - in_air.mean(axis=0)) * np.ma.sqrt(views / (views - 1)), np.nan)
    along_columns, along_rows = _covariances(noise, 2), _covariances(noise, 1)
    if along_columns is None:
        return estimate
    power = 2 * along_columns.sum() - along_columns[0]
    power *= 1 if along_rows is None else 2 * along_rows.sum() / along_rows[0] - 1
    # Behind a bowtie the air has fewer photons than the object's rays, and electronic noise is not blurred.
    return max(estimate, min(power, estimate * power / max(photon_noise(noise, -np.inf), 1e-30)))
