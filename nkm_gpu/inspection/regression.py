"""Robust statistics: the spread of noise, how much of some causes a misfit holds, and how sure that is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nkm_gpu.values import Floats

MAD_TO_SIGMA = 1.4826
# In standard errors. With a few dozen groups, Student's t passes it in one scan of some ten thousand.
SIGNIFICANT = 4.5


def robust_spread(values: Floats) -> float:
    """The standard deviation of values about zero, whatever a minority of them do."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values)))


def photon_noise(lines: Floats, level: float) -> float:
    """1 / photons in air, from fourth differences along the columns, where the object's own shape barely shows."""
    if lines.shape[-1] < 5:
        return 0.0
    lines = np.where(np.isfinite(lines), lines, np.nan)
    middle = (lines[..., 1:-3] + lines[..., 2:-2] + lines[..., 3:-1]) / 3
    scaled = np.diff(lines, 4) * np.exp(-np.clip(middle, -10, 40) / 2) / np.sqrt(70)
    scaled = scaled[np.isfinite(scaled) & (middle >= level / 2)]
    return robust_spread(scaled) ** 2 if scaled.size else 0.0


class Estimate(NamedTuple):
    size: float
    error: float

    @property
    def significance(self) -> float:
        return abs(self.size) / self.error

    def less(self, other: Estimate) -> Estimate:
        return Estimate(self.size - other.size, float(np.hypot(self.error, other.error)))

    def with_floor(self, error: float) -> Estimate:
        return Estimate(self.size, float(np.hypot(self.error, error)))


UNKNOWN = Estimate(0.0, 1e12)


def pooled(estimates: Iterable[Estimate]) -> Estimate:
    sizes, errors = np.transpose([*estimates, UNKNOWN])
    return Estimate(float(np.average(sizes, weights=errors**-2.0)), float(np.sum(errors**-2.0) ** -0.5))


def regress(misfit: Floats, signatures: Floats) -> list[Estimate]:
    """Least squares for a weighted misfit (groups, values) and each cause's effect on it, (causes, groups, values).

    Errors are shared within a group, as by a view's rays, so the standard errors are from how the groups differ.
    """
    by_group = signatures.swapaxes(0, 1)
    curvatures = (by_group @ by_group.swapaxes(1, 2)).astype(np.float64)
    slopes = (by_group @ misfit[..., None])[..., 0].astype(np.float64)
    curvature, groups = curvatures.sum(axis=0), np.count_nonzero(curvatures.any(axis=(1, 2)))
    is_seen = np.diag(curvature) > 1e-12 * np.trace(curvature)
    if groups < len(signatures) + 4 or not is_seen.any():
        return [UNKNOWN] * len(signatures)
    inverse = np.linalg.inv(curvature + np.diag(np.where(is_seen, 1e-9 * np.diag(curvature), np.trace(curvature))))
    sizes = inverse @ slopes.sum(axis=0)
    influences = (slopes - curvatures @ sizes) @ inverse
    errors = np.sqrt((influences**2).sum(axis=0) * groups / (groups - len(signatures))) + 1e-12
    return [
        Estimate(*map(float, pair)) if seen else UNKNOWN for *pair, seen in zip(sizes, errors, is_seen, strict=True)
    ]
