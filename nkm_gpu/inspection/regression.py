"""How much of some causes a misfit holds, and how sure that is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nkm_gpu.values import Floats

# In standard errors. With a few dozen groups, Student's t passes it in one scan of some ten thousand.
SIGNIFICANT = 4.5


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
